//! The wide tables that utilities export: a row for each meter and time, and a column for each quantity.

mod channels;
mod convert;
mod gather;
mod header;
mod meters;

use rustc_hash::{FxHashMap, FxHashSet};

use self::{
    channels::Channels,
    header::Meaning,
    meters::{METER, Meter, MeterColumns},
};
use super::{
    Dialect,
    cell::quote,
    clock::{Clock, DATE, TIME},
    readings::{QUANTITY, VALUE},
    site::{self, BUS, PHASE},
    table::{Table, is_named},
};
use crate::{
    error::{Error, Result},
    grid::Grid,
    id::{Id, list},
    metering::{Accuracy, Quantity, Site, Snapshot},
};

const FORMAT: &str = "meter export";

/// What a positive power means.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Sign {
    /// The customer takes it from the grid. At a branch, it flows from the bus into the branch.
    Consumption,
    /// The customer feeds it in.
    Generation,
}

/// Between which conductors a meter's volts are taken.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum VoltageBasis {
    /// Between two phases: 400 V on a 0.4 kV grid.
    LineToLine,
    /// Between a phase and neutral: 231 V on a 0.4 kV grid.
    LineToNeutral,
}

/// A reader of meter exports: a row for each meter and time, with columns such as `Import kWh` or `V L1`.
///
/// Units, signs and phases come from the columns' names. What a name leaves open comes from the options
/// here, and is never guessed. The powers of several meters at one bus are added up.
///
/// ```
/// use feederscope::{Accuracy, feeders, formats::{MeterExport, Sign, VoltageBasis}};
///
/// let meters = "meter,bus\nM-17,822\n";
/// let export = "Meter,Time,Import kWh,Export kWh,kvar,kV
/// M-17,2026-06-01 10:00:02,0.5,50,12,14.5
/// M-17,2026-06-01 10:15:01,0.0,52,11,14.6";
///
/// let data = MeterExport::new(&feeders::ieee34(), Accuracy::class(1.0).power_floor_kw(0.01))
///     .meter_table(meters.as_bytes())
///     .sign(Sign::Consumption)
///     .volts(VoltageBasis::LineToNeutral)
///     .read(export.as_bytes())?;
/// assert_eq!(data.snapshots[0].readings[0].to_string(), "row 2, active power at bus 822 = -198 kW");
/// # Ok::<(), feederscope::Error>(())
/// ```
#[derive(Debug, Clone)]
#[must_use]
pub struct MeterExport {
    grid: Grid,
    accuracy: Accuracy,
    dialect: Dialect,
    meter_table: Option<Vec<u8>>,
    sign: Option<Sign>,
    volts: Option<VoltageBasis>,
    interval_s: Option<f64>,
    /// A column's name, and the name to read it by.
    renamed: Vec<(String, String)>,
}

/// What a meter export holds.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct MeterData {
    /// The readings, in order of time.
    pub snapshots: Vec<Snapshot>,
    /// What was left out or worked out, for the user to see: unused columns, silent meters, the interval.
    pub notes: Vec<String>,
    /// The sites of the meters whose phase is not known, each on the phase that it was put on.
    pub unknown_phases: Vec<Site>,
    /// The meters that were left out because the meter table lacks them.
    pub skipped_meters: Vec<Id>,
}

impl MeterData {
    pub(crate) fn new(snapshots: Vec<Snapshot>, notes: Vec<String>) -> Self {
        Self { snapshots, notes, unknown_phases: Vec::new(), skipped_meters: Vec::new() }
    }
}

/// An export's rows, as numbers.
struct Rows {
    meters: Vec<Meter>,
    lines: Vec<u32>,
    /// For each row, a value for each of the channels' columns.
    values: Vec<f64>,
    /// Each row's interval if the table has a column for it.
    intervals_s: Vec<f64>,
}

impl MeterExport {
    /// For the meters of a grid, whose nominal voltages turn volts into per unit. An export has no sigmas,
    /// so they come from `accuracy`. Give it floors, or a reading of zero counts as exact.
    pub fn new(grid: &Grid, accuracy: Accuracy) -> Self {
        Self {
            grid: grid.clone(),
            accuracy,
            dialect: Dialect::new(),
            meter_table: None,
            sign: None,
            volts: None,
            interval_s: None,
            renamed: Vec::new(),
        }
    }

    /// Whether a file's header is that of a meter export, and not that of [`read_readings`](super::read_readings).
    pub fn recognises(bytes: impl AsRef<[u8]>) -> bool {
        let is_long = |name: &str| is_named(name, &QUANTITY) || is_named(name, &VALUE);
        let Ok(text) = Dialect::new().decode(bytes.as_ref(), FORMAT) else { return false };
        Table::find(&text, FORMAT, "", |name| is_long(name) || is_known(name)).is_ok_and(|table| {
            !table.names.iter().any(|name| is_long(name) || is_named(name, &["sigma"]))
        })
    }

    /// Gives the table from meter to bus: `meter,bus[,phase][,to_bus][,multiplier][,nominal_v]`.
    ///
    /// `multiplier` is a current transformer's ratio, and scales power, energy and current. `nominal_v` is
    /// what the meter reads at 1 pu, if it sits behind a transformer that the grid does not hold. An export
    /// with these columns of its own needs no table.
    pub fn meter_table(mut self, bytes: impl AsRef<[u8]>) -> Self {
        self.meter_table = Some(bytes.as_ref().to_vec());
        self
    }

    /// Says what a positive value means in a column of power or energy whose name does not.
    pub fn sign(mut self, sign: Sign) -> Self {
        self.sign = Some(sign);
        self
    }

    /// Says how volts are taken in a column whose name does not.
    pub fn volts(mut self, basis: VoltageBasis) -> Self {
        self.volts = Some(basis);
        self
    }

    /// Sets the time that an interval's energy is counted over. The default is the time between a meter's rows.
    pub fn interval_s(mut self, seconds: f64) -> Self {
        self.interval_s = Some(seconds);
        self
    }

    /// Reads a column as if it had another name, such as `time`, `meter` or `import kWh register`. With an
    /// empty one it is left out.
    pub fn column(mut self, name: impl Into<String>, read_as: impl Into<String>) -> Self {
        self.renamed.push((name.into(), read_as.into()));
        self
    }

    /// Says how the export and the meter table are written, and how clocks are aligned.
    pub fn dialect(mut self, dialect: Dialect) -> Self {
        self.dialect = dialect;
        self
    }

    /// Reads an export.
    ///
    /// # Errors
    /// Names a column whose unit, sign or voltage basis is open, and the option that settles it; a meter that
    /// is not in the table, or whose volts do not fit its bus; and the line of a cell that cannot be read.
    pub fn read(&self, bytes: impl AsRef<[u8]>) -> Result<MeterData> {
        self.accuracy.check()?;
        if let Some(seconds) =
            self.interval_s.filter(|seconds| !(seconds.is_finite() && *seconds > 0.0))
        {
            return Err(Error::option(
                "interval_s",
                format!("it is {seconds}, and must be positive"),
            ));
        }
        let text = self.dialect.decode(bytes.as_ref(), FORMAT)?;
        let table = self.find_table(&text)?;
        let mut clock = Clock::new(&table, &self.dialect)?;
        let listed = self
            .meter_table
            .as_ref()
            .map(|bytes| meters::read_table(bytes, &self.dialect, &self.grid))
            .transpose()?;
        let mut columns = MeterColumns::new(&table, listed.as_deref())?;
        let phase = table.column(&PHASE)?;
        let taken: Vec<_> = clock.columns().chain(columns.columns()).chain(phase).collect();
        let mut notes = Vec::new();
        let channels = Channels::new(&table, &taken, self, &mut notes)?;
        let numeric: Vec<_> =
            channels.columns.iter().map(|column| column.0).chain(columns.figures()).collect();
        let mark = table.decimal_mark(&numeric, self.dialect.decimal_mark)?;

        let mut data = Rows {
            meters: Vec::new(),
            lines: Vec::new(),
            values: Vec::new(),
            intervals_s: Vec::new(),
        };
        let mut series = FxHashMap::default();
        let mut rows = table.rows();
        while let Some(row) = rows.next()? {
            let meter = columns.read(&row, mark, site::phase(&row, phase)?)?;
            let index =
                *series.entry((meter.id.clone(), meter.site.clone())).or_insert(data.meters.len());
            clock.push(&row, index as u32)?;
            for &(column, kind) in &channels.columns {
                let value = row.number(column, mark)? * kind.scale * meter.factor(kind.quantity);
                if value.is_infinite() {
                    return Err(
                        row.cell_error(column, "it is infinite; leave it empty if it is missing")
                    );
                }
                data.values.push(value);
            }
            if let Some((column, unit_s)) = channels.interval {
                let seconds = row.number(column, mark)? * unit_s;
                if seconds <= 0.0 || seconds.is_infinite() {
                    return Err(row.cell_error(column, "an interval must be positive"));
                }
                data.intervals_s.push(seconds);
            }
            data.lines.push(row.line);
            if index == data.meters.len() {
                meter.check(&self.grid, FORMAT, row.line)?;
                data.meters.push(meter);
            }
        }

        let timeline = clock.finish()?;
        let order = convert::Converter {
            export: self,
            table: &table,
            channels: &channels,
            timeline: &timeline,
        }
        .run(&mut data, &mut notes)?;
        let silent = meters::silent(listed.as_deref().unwrap_or_default(), &data.meters);
        if !silent.is_empty() {
            let ids = list(silent.iter().map(|meter| &meter.id));
            notes.push(format!(
                "meters without rows, which leave the power at their buses unread: {ids}"
            ));
        }
        let gatherer = gather::Gatherer {
            accuracy: self.accuracy,
            table: &table,
            channels: &channels,
            data: &data,
        };
        let snapshots = gatherer.run(timeline, order, &silent, &mut notes)?;
        notes.extend(self.note_on_sources(&snapshots));
        Ok(MeterData::new(snapshots, notes))
    }

    /// A meter at the feeder's head calls the supply an import, while at a source's bus that is an export.
    fn note_on_sources(&self, snapshots: &[Snapshot]) -> Option<String> {
        let sources: FxHashSet<_> = self.grid.sources().iter().map(|source| &source.bus).collect();
        let readings = snapshots.iter().flat_map(|snapshot| &snapshot.readings);
        let mut consumed = readings.filter(|reading| {
            reading.sensor.quantity == Quantity::ActivePowerKw
                && reading.value > 0.0
                && reading.sensor.site.toward().is_none()
        });
        let reading = consumed
            .find(|reading| reading.sensor.site.bus().is_some_and(|bus| sources.contains(bus)))?;
        Some(format!(
            "{reading} says that the source takes power from the feeder; if its meter reads the \
             flow into the feeder, give it a to_bus"
        ))
    }

    fn find_table<'a>(&self, text: &'a str) -> Result<Table<'a>> {
        let is_same = |a: &str, b: &str| a.trim().to_lowercase() == b.trim().to_lowercase();
        let is_renamed = |name: &str| self.renamed.iter().any(|(old, _)| is_same(old, name));
        let mut table =
            Table::find(text, FORMAT, "a meter, a time and readings such as kW", |name| {
                is_renamed(name) || is_known(name)
            })?;
        let names = table.names.clone();
        for (old, new) in &self.renamed {
            let column = names
                .iter()
                .position(|name| is_same(old, name))
                .ok_or_else(|| table.missing(&quote(old)))?;
            (table.names[column], table.units[column]) = (new.clone(), String::new());
        }
        Ok(table)
    }
}

fn is_known(name: &str) -> bool {
    [&METER[..], &BUS, &TIME, &DATE].iter().any(|names| is_named(name, names))
        || matches!(header::meaning(name, true), Meaning::Reads(_))
}
