//! The long table of readings: a row for each value.

use rustc_hash::{FxHashMap, FxHashSet};

use super::{
    DecimalMark, Dialect, MeterData,
    cell::{key, quote},
    clock::{Clock, DATE, TIME, TimeColumns, Times},
    site::{BUS, PhaseChooser, SiteColumns, note_on_unknown_phases},
    table::{Row, Table, is_named},
};
use crate::{
    error::{Error, Result},
    grid::Grid,
    metering::{Quantity, Reading, Sensor, Site, Snapshot},
};

pub(super) const FORMAT: &str = "readings";
pub(super) const QUANTITY: [&str; 1] = ["quantity"];
pub(super) const VALUE: [&str; 1] = ["value"];
pub(super) const SIGMA: [&str; 4] = ["sigma", "std", "std_dev", "standard_deviation"];

/// Stands for a current's angle until it has been joined with the magnitude. No row gives it otherwise.
const CURRENT_ANGLE: Quantity = Quantity::CurrentAcrossA;

/// Each name, what it reads, and the factor to that quantity's unit.
const QUANTITIES: [(&str, Quantity, f64); 16] = [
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
    ("position", Quantity::Position, 1.0),
    ("tap", Quantity::Position, 1.0),
    ("state", Quantity::Position, 1.0),
];

/// The words for the position of a switch or a capacitor.
const STATES: [(&str, f64); 6] =
    [("closed", 1.0), ("on", 1.0), ("true", 1.0), ("open", 0.0), ("off", 0.0), ("false", 0.0)];

/// Reads a table with the columns `time,bus,[phase,][to_bus,]quantity,value,sigma` into snapshots in order
/// of time.
///
/// The quantities are `v_pu`, `p_kw`, `q_kvar`, `i_a`, and for phasors `angle_deg` and `i_angle_deg`. Power at
/// a bus is consumption; with `to_bus` it is the flow into that branch. A sigma of 0 means exact. An empty
/// value or an infinite sigma gives an [absent](Reading::is_absent) reading. `position` is that of the branch's
/// tap or switch, or without a branch that of the bus's shunt.
///
/// The file may be delimited text or an `.xlsx` workbook. Encoding, separator, decimal mark and the spelling of times are taken from the file; see [`Dialect`] for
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
        Ok(self.read_long_tables(None, &[("", bytes.as_ref())])?.snapshots)
    }

    /// Reads one or more tables of readings, each with its name for messages, into one series.
    ///
    /// A reading that several files repeat counts once. A `phase` of `?` or `unknown` puts the reading on a
    /// phase that the grid has a load on at that bus, and lists the site in [`MeterData::unknown_phases`].
    ///
    /// # Errors
    /// Those of [`read_readings`](Self::read_readings).
    pub fn read_readings_for(
        &self,
        grid: &Grid,
        files: impl IntoIterator<Item = (impl AsRef<str>, impl AsRef<[u8]>)>,
    ) -> Result<MeterData> {
        let files: Vec<_> = files.into_iter().collect();
        let files: Vec<_> =
            files.iter().map(|(name, bytes)| (name.as_ref(), bytes.as_ref())).collect();
        self.read_long_tables(Some(grid), &files)
    }

    fn read_long_tables(&self, grid: Option<&Grid>, files: &[(&str, &[u8])]) -> Result<MeterData> {
        let mut long = LongTables::new(self, grid)?;
        let notes = self.each_table(files, FORMAT, has_table, |origin, text| {
            long.add(&find_table(text, &origin.format)?, self.decimal_mark).map(drop)
        })?;
        let (rows, times) = long.finish()?;
        let mut data = rows.into_snapshots(times, &mut FxHashMap::default())?;
        data.notes.splice(0..0, notes);
        Ok(data)
    }
}

pub(super) fn find_table<'a>(text: &'a str, format: &'a str) -> Result<Table<'a>> {
    let names = [&TIME[..], &DATE, &BUS, &QUANTITY, &VALUE, &SIGMA].concat();
    Table::find(text, format, "time, bus, quantity, value and sigma", |name| is_named(name, &names))
}

/// Whether a sheet is a table of readings.
pub(super) fn has_table(text: &str) -> bool {
    find_table(text, FORMAT)
        .is_ok_and(|table| [&VALUE[..], &SIGMA].iter().all(|names| table.required(names).is_ok()))
}

/// Collects the rows of tables of readings.
pub(super) struct LongTables<'a> {
    clock: Clock<'a>,
    series: u32,
    rows: LongRows<'a>,
}

/// The readings in the order of their rows.
pub(super) struct LongRows<'a> {
    grid: Option<&'a Grid>,
    readings: Vec<Reading>,
    /// Each file's name in messages, and where its readings end.
    files: Vec<(String, usize)>,
    /// The readings whose phase is not known.
    open_phases: Vec<usize>,
    has_current_angles: bool,
}

impl<'a> LongTables<'a> {
    pub fn new(dialect: &'a Dialect, grid: Option<&'a Grid>) -> Result<Self> {
        let (readings, files, open_phases) = Default::default();
        let rows = LongRows { grid, readings, files, open_phases, has_current_angles: false };
        Ok(Self { clock: Clock::new(dialect)?, series: 0, rows })
    }

    /// Adds a table, and returns its decimal mark if it is given or some number shows it.
    pub fn add(
        &mut self,
        table: &Table<'_>,
        mark: Option<DecimalMark>,
    ) -> Result<Option<DecimalMark>> {
        let (times, mut sites) = (TimeColumns::new(table, false)?, SiteColumns::new(table)?);
        let (quantity, value, sigma) =
            (table.required(&QUANTITY)?, table.required(&VALUE)?, table.required(&SIGMA)?);
        let (mark, is_shown) = table.shown_decimal_mark(&[value, sigma], mark)?;
        self.clock.open(table.format);

        let mut series = FxHashMap::<Sensor, u32>::default();
        let mut rows = table.rows();
        while let Some(row) = rows.next()? {
            let (quantity, scale) = read_quantity(&row, quantity)?;
            let (site, is_open) = sites.read(&row)?;
            if is_open && self.rows.grid.is_none() {
                return Err(row.error("a phase that is not known takes the grid; read the table with `read_readings_for`"));
            }
            self.rows.open_phases.extend(is_open.then_some(self.rows.readings.len()));
            let reading = if quantity == Quantity::Position {
                read_position(&row, site, [value, sigma], mark)?
            } else {
                let sensor = Sensor::new(quantity, site);
                Reading::new(
                    sensor,
                    row.number(value, mark)? * scale,
                    row.number(sigma, mark)? * scale,
                )
            };
            let next = self.series + series.len() as u32;
            let known = series.get(&reading.sensor).copied();
            let index =
                known.unwrap_or_else(|| *series.entry(reading.sensor.clone()).or_insert(next));
            let time = times.read(&mut self.clock, &row)?;
            self.clock.push(index, time);
            self.rows.readings.push(checked(reading.at_row(row.line))?);
        }
        if series.is_empty() {
            return Err(table.empty());
        }
        self.series += series.len() as u32;
        self.rows.has_current_angles |=
            series.keys().any(|sensor| sensor.quantity == CURRENT_ANGLE);
        self.rows.files.push((table.format.to_owned(), self.rows.readings.len()));
        Ok(is_shown.then_some(mark))
    }

    pub fn finish(self) -> Result<(LongRows<'a>, Times)> {
        Ok((self.rows, self.clock.finish()?))
    }
}

impl LongRows<'_> {
    /// `chosen` keeps the phase that each site without a known one is put on.
    pub fn into_snapshots(
        mut self,
        times: Times,
        chosen: &mut FxHashMap<Site, Site>,
    ) -> Result<MeterData> {
        let unknown_phases = self.choose_phases(chosen);
        let mut notes: Vec<_> = note_on_unknown_phases(&unknown_phases).into_iter().collect();
        let timeline = times.into_timeline();
        let mut snapshots = timeline.snapshots;
        let mut counts = vec![0; snapshots.len()];
        for &snapshot in &timeline.snapshot_of {
            counts[snapshot as usize] += 1;
        }
        for (snapshot, count) in snapshots.iter_mut().zip(counts) {
            snapshot.readings.reserve_exact(count);
        }
        let (mut rows, mut start, mut repeats) =
            (self.readings.into_iter().zip(&timeline.snapshot_of), 0, 0);
        for (format, end) in &self.files {
            let earlier: Vec<_> =
                snapshots.iter().map(|snapshot| snapshot.readings.len()).collect();
            for (reading, &snapshot) in
                rows.by_ref().take(end - std::mem::replace(&mut start, *end))
            {
                snapshots[snapshot as usize].readings.push(reading);
            }
            for (Snapshot { readings, .. }, earlier) in snapshots.iter_mut().zip(earlier) {
                if self.has_current_angles {
                    join_current_phasors(&mut readings[earlier..]).map_err(|line| {
                        let cause = "i_angle_deg needs a row with i_a at the same place and time";
                        Error::parse(format, Some(line as usize), cause)
                    })?;
                }
                repeats += drop_repeats(readings, earlier);
            }
        }
        notes.extend(
            (repeats > 0)
                .then(|| format!("rows that repeat another file's, and count once: {repeats}")),
        );
        Ok(MeterData { unknown_phases, ..MeterData::new(snapshots, notes) })
    }

    /// Puts the readings whose phase is not known on one, and returns their sites.
    fn choose_phases(&mut self, chosen: &mut FxHashMap<Site, Site>) -> Vec<Site> {
        let Some(grid) = self.grid.filter(|_| !self.open_phases.is_empty()) else {
            return Vec::new();
        };
        let known: FxHashSet<_> =
            self.readings.iter().map(|reading| &reading.sensor.site).collect();
        let mut chooser = PhaseChooser::new(grid, known.into_iter().cloned());
        let mut sites = Vec::new();
        for &index in &self.open_phases {
            let site = &mut self.readings[index].sensor.site;
            let choose = || {
                sites.push(chooser.choose(site));
                sites[sites.len() - 1].clone()
            };
            *site = chosen.entry(site.clone()).or_insert_with(choose).clone();
        }
        sites
    }
}

/// Drops the readings that equal one of the first `earlier`, and returns their number.
fn drop_repeats(readings: &mut Vec<Reading>, earlier: usize) -> usize {
    let count = readings.len();
    if earlier > 0 && earlier < count {
        let identity = |reading: &Reading| {
            (reading.sensor.clone(), reading.value.to_bits(), reading.sigma.to_bits())
        };
        let seen: FxHashSet<_> = readings[..earlier].iter().map(identity).collect();
        readings.extract_if(earlier.., |reading| seen.contains(&identity(reading))).for_each(drop);
    }
    count - readings.len()
}

/// A position is exact unless it has a sigma. At a bus it is that of the shunt.
fn read_position(
    row: &Row<'_>,
    site: Site,
    [value, sigma]: [usize; 2],
    mark: DecimalMark,
) -> Result<Reading> {
    let site = match (site.bus(), site.toward()) {
        (Some(bus), None) => Site::shunt(bus).on(site.phase()),
        _ => site,
    };
    let state = STATES.iter().find(|state| state.0.eq_ignore_ascii_case(row.cell(value)));
    let value = state.map_or_else(|| row.number(value, mark), |state| Ok(state.1))?;
    let sigma = Some(row.number(sigma, mark)?).filter(|sigma| !sigma.is_nan());
    Ok(Reading::new(Sensor::position(site), value, sigma.unwrap_or(0.0)))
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
