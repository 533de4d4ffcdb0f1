//! The long table of readings: a row for each value.

use rustc_hash::FxHashMap;

use super::{
    Dialect,
    cell::{key, quote},
    clock::{Clock, DATE, TIME},
    site::{BUS, SiteColumns},
    table::{Row, Table, is_named},
};
use crate::{
    error::{Error, Result},
    metering::{Quantity, Reading, Sensor, Snapshot},
};

const FORMAT: &str = "readings";
pub(super) const QUANTITY: [&str; 1] = ["quantity"];
pub(super) const VALUE: [&str; 1] = ["value"];
const SIGMA: [&str; 4] = ["sigma", "std", "std_dev", "standard_deviation"];

/// Stands for a current's angle until it has been joined with the magnitude. No row gives it otherwise.
const CURRENT_ANGLE: Quantity = Quantity::CurrentAcrossA;

/// Each name, what it reads, and the factor to that quantity's unit.
const QUANTITIES: [(&str, Quantity, f64); 13] = [
    ("v_pu", Quantity::VoltagePu, 1.0),
    ("p_kw", Quantity::ActivePowerKw, 1.0),
    ("q_kvar", Quantity::ReactivePowerKvar, 1.0),
    ("i_a", Quantity::CurrentA, 1.0),
    ("angle_deg", Quantity::VoltageAngleDeg, 1.0),
    ("v_angle_deg", Quantity::VoltageAngleDeg, 1.0),
    ("i_angle_deg", CURRENT_ANGLE, 1.0),
    ("i_active_a", Quantity::ActiveCurrentA, 1.0),
    ("i_reactive_a", Quantity::ReactiveCurrentA, 1.0),
    ("p_w", Quantity::ActivePowerKw, 1e-3),
    ("p_mw", Quantity::ActivePowerKw, 1e3),
    ("q_var", Quantity::ReactivePowerKvar, 1e-3),
    ("q_mvar", Quantity::ReactivePowerKvar, 1e3),
];

/// Reads a table with the columns `time,bus,[phase,][to_bus,]quantity,value,sigma` into snapshots in order
/// of time.
///
/// The quantities are `v_pu`, `p_kw`, `q_kvar`, `i_a`, and for phasors `angle_deg` and `i_angle_deg`. Power at
/// a bus is consumption; with `to_bus` it is the flow into that branch. A sigma of 0 means exact. An empty
/// value or an infinite sigma gives an [absent](Reading::is_absent) reading.
///
/// Encoding, separator, decimal mark and the spelling of times are taken from the file; see [`Dialect`] for
/// what it may leave open. A snapshot's label is its time as written.
///
/// # Errors
/// Names the line and the column of a cell that cannot be read, and the row of a negative sigma.
///
/// # Example
/// ```
/// let csv = "time,bus,to_bus,quantity,value,sigma
/// 2026-06-01T10:01:00Z,800,,v_pu,1.049,0.002
/// 2026-06-01T10:00:00Z,800,,v_pu,1.05,0.002
/// 2026-06-01T10:00:00Z,800,802,p_kw,1091.9,11";
/// let snapshots = feederscope::formats::read_readings(csv.as_bytes())?;
/// assert_eq!(snapshots[0].label, "2026-06-01T10:00:00Z");
/// assert_eq!(snapshots[0].readings.len(), 2);
/// # Ok::<(), feederscope::Error>(())
/// ```
pub fn read_readings(bytes: impl AsRef<[u8]>) -> Result<Vec<Snapshot>> {
    Dialect::new().read_readings(bytes)
}

impl Dialect {
    /// [`read_readings`] in this dialect.
    ///
    /// # Errors
    /// As there, and names an option that is out of range.
    pub fn read_readings(&self, bytes: impl AsRef<[u8]>) -> Result<Vec<Snapshot>> {
        let text = self.decode(bytes.as_ref(), FORMAT)?;
        let names = [&TIME[..], &DATE, &BUS, &QUANTITY, &VALUE, &SIGMA].concat();
        let table = Table::find(&text, FORMAT, "time, bus, quantity, value and sigma", |name| {
            is_named(name, &names)
        })?;
        let mut clock = Clock::new(&table, self)?;
        let mut sites = SiteColumns::new(&table)?;
        let (quantity, value, sigma) =
            (table.required(&QUANTITY)?, table.required(&VALUE)?, table.required(&SIGMA)?);
        let mark = table.decimal_mark(&[value, sigma], self.decimal_mark)?;

        let mut series = FxHashMap::<Sensor, u32>::default();
        let mut readings = Vec::new();
        let mut rows = table.rows();
        while let Some(row) = rows.next()? {
            let (quantity, scale) = read_quantity(&row, quantity)?;
            let sensor = Sensor::new(quantity, sites.read(&row)?);
            let next = series.len() as u32;
            let index = series
                .get(&sensor)
                .copied()
                .unwrap_or_else(|| *series.entry(sensor.clone()).or_insert(next));
            clock.push(&row, index)?;
            let reading = Reading::new(
                sensor,
                row.number(value, mark)? * scale,
                row.number(sigma, mark)? * scale,
            );
            readings.push(checked(reading.at_row(row.line))?);
        }

        let timeline = clock.finish()?;
        let mut snapshots = timeline.snapshots;
        let mut counts = vec![0; snapshots.len()];
        for &snapshot in &timeline.snapshot_of {
            counts[snapshot as usize] += 1;
        }
        for (snapshot, count) in snapshots.iter_mut().zip(counts) {
            snapshot.readings.reserve_exact(count);
        }
        for (reading, &snapshot) in readings.into_iter().zip(&timeline.snapshot_of) {
            snapshots[snapshot as usize].readings.push(reading);
        }
        if series.keys().any(|sensor| sensor.quantity == CURRENT_ANGLE) {
            for snapshot in &mut snapshots {
                join_current_phasors(&mut snapshot.readings).map_err(|line| {
                    table.error(line, "i_angle_deg needs a row with i_a at the same place and time")
                })?;
            }
        }
        Ok(snapshots)
    }
}

fn read_quantity(row: &Row<'_>, column: usize) -> Result<(Quantity, f64)> {
    let cell = row.filled(column)?;
    let found = QUANTITIES.iter().find(|known| known.0 == cell).or_else(|| {
        let key = key(cell);
        QUANTITIES.iter().find(|known| known.0.chars().filter(|&c| c != '_').eq(key.chars()))
    });
    found.map(|&(_, quantity, scale)| (quantity, scale)).ok_or_else(|| {
        let known = QUANTITIES.map(|known| known.0).join(", ");
        row.cell_error(column, format!("expected one of {known}, and found {}", quote(cell)))
    })
}

fn checked(mut reading: Reading) -> Result<Reading> {
    if reading.value.is_nan() && reading.sigma.is_nan() {
        reading.sigma = f64::INFINITY;
    }
    let cause = if reading.sigma < 0.0 {
        format!("its sigma is {}, and must not be negative", reading.sigma)
    } else if reading.sigma.is_nan() {
        "it has no sigma; write 0 if it is exact".to_owned()
    } else if reading.value.is_infinite() && !reading.is_absent() {
        "its value is infinite; leave it empty if it is missing".to_owned()
    } else {
        return Ok(reading);
    };
    Err(Error::reading(reading, cause))
}

/// Makes a phasor of each current angle and its magnitude. The error is the line of an angle that has none.
fn join_current_phasors(readings: &mut [Reading]) -> Result<(), u32> {
    let mut magnitudes = FxHashMap::<_, Vec<usize>>::default();
    for (index, reading) in readings.iter().enumerate().rev() {
        if reading.sensor.quantity == Quantity::CurrentA {
            magnitudes.entry(reading.sensor.site.clone()).or_default().push(index);
        }
    }
    for index in 0..readings.len() {
        if readings[index].sensor.quantity != CURRENT_ANGLE {
            continue;
        }
        let angle = &readings[index];
        let partner = magnitudes
            .get_mut(&angle.sensor.site)
            .and_then(Vec::pop)
            .ok_or(angle.row.unwrap_or(0))?;
        let magnitude = &readings[partner];
        // The magnitude is of use without the angle, but not the angle without the magnitude.
        if angle.is_absent() || magnitude.is_absent() {
            readings[index].value = f64::NAN;
            continue;
        }
        let rows = [magnitude.row, angle.row];
        let [along, across] = Reading::current_phasor(
            &angle.sensor.site,
            (magnitude.value, magnitude.sigma),
            (angle.value, angle.sigma),
        );
        readings[partner] = Reading { row: rows[0], ..along };
        readings[index] = Reading { row: rows[1], ..across };
    }
    Ok(())
}
