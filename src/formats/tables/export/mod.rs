//! What utilities export from their meters, in whichever layout.
//!
//! The reader of a layout hands rows to the collector. These become a track for each register of each meter,
//! then per unit and power, then the meter's net readings, and last the readings of its bus.

mod collect;
mod convert;
mod gather;
mod header;
mod intervals;
mod layouts;
mod meters;
mod net;
mod tracks;

use rustc_hash::FxHashSet;

use self::{collect::Collector, convert::Converter, tracks::Rows};
use super::{Dialect, cell::quote, site::note_on_unknown_phases, workbook};
use crate::{
    error::{Error, Result},
    grid::Grid,
    id::{Id, list},
    metering::{Accuracy, Quantity, Site, Snapshot},
};

const FORMAT: &str = "meter export";

/// The name by which the caller describes all the values whose own columns do not say what they are.
const ANY_COLUMN: &str = "*";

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

/// A reader of meter exports, as delimited text or `.xlsx`, with columns such as `Import kWh` or `V L1`.
///
/// It finds the layout: a row for each meter and time, for each register, or for each day; a column for each
/// meter; a single meter's file, such as Green Button's; or NEM12.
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
    meter: Option<Id>,
    skips_unknown_meters: bool,
    sign: Option<Sign>,
    volts: Option<VoltageBasis>,
    interval_s: Option<f64>,
    /// A column's name, and the name to read it by.
    renamed: Vec<(String, String)>,
}

/// What a meter export, or another source of readings, holds.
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

impl MeterExport {
    /// For the meters of a grid, whose nominal voltages turn volts into per unit. An export has no sigmas,
    /// so they come from `accuracy`. Give it floors, or a reading of zero counts as exact.
    pub fn new(grid: &Grid, accuracy: Accuracy) -> Self {
        Self {
            grid: grid.clone(),
            accuracy,
            dialect: Dialect::new(),
            meter_table: None,
            meter: None,
            skips_unknown_meters: false,
            sign: None,
            volts: None,
            interval_s: None,
            renamed: Vec::new(),
        }
    }

    /// Whether a file is a meter export, and no table for [`read_readings`](super::read_readings).
    pub fn recognises(bytes: impl AsRef<[u8]>) -> bool {
        match workbook::sheets(bytes.as_ref(), FORMAT) {
            Ok(Some(sheets)) => {
                !sheets.iter().any(|sheet| super::readings::has_table(&sheet.1))
                    && sheets.iter().any(|sheet| layouts::recognises(&sheet.1))
            }
            Ok(None) => Dialect::new()
                .decode(bytes.as_ref(), FORMAT)
                .is_ok_and(|text| layouts::recognises(&text)),
            Err(_) => false,
        }
    }

    /// Gives the table from meter to bus: `meter,bus[,phase][,to_bus][,multiplier][,nominal_v]`.
    ///
    /// `multiplier` is a current transformer's ratio, and scales power, energy and current. `nominal_v` is
    /// what the meter reads at 1 pu, if it sits behind a transformer that the grid does not hold. An export
    /// with these columns of its own needs no table. A `phase` of `?` or `unknown` is [listed](MeterData::unknown_phases).
    pub fn meter_table(mut self, bytes: impl AsRef<[u8]>) -> Self {
        self.meter_table = Some(bytes.as_ref().to_vec());
        self
    }

    /// Says whose a file without a column of meters is: a meter of the table, or without a table a bus.
    ///
    /// By default it is the meter that the file's title, sheet or name gives, or the only one in the table.
    pub fn meter(mut self, id: impl Into<Id>) -> Self {
        self.meter = Some(id.into());
        self
    }

    /// Sets whether the meters that the meter table lacks are left out and [listed](MeterData::skipped_meters).
    /// By default they are an error.
    pub fn skip_unknown_meters(mut self, skip: bool) -> Self {
        self.skips_unknown_meters = skip;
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

    /// Sets the time that energy is counted over in rows that do not say. The default is the time between a
    /// meter's rows.
    pub fn interval_s(mut self, seconds: f64) -> Self {
        self.interval_s = Some(seconds);
        self
    }

    /// Reads a column as if it had another name, such as `time`, `meter` or `import kWh register`. With an
    /// empty one it is left out, and columns that get the same name add up.
    ///
    /// `name` may also be a register as a row names it, or `*` for values in columns that are named only by
    /// their meter or their time of day.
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
        self.read_files(&[("", bytes.as_ref())])
    }

    /// Reads several exports, each with its name, into one series. They may differ in layout, and may overlap.
    ///
    /// A name serves for messages, and to tell whose a file without a column of meters is.
    ///
    /// # Errors
    /// Those of [`read`](Self::read), and two files with different values for one register and time.
    pub fn read_all(
        &self,
        files: impl IntoIterator<Item = (impl AsRef<str>, impl AsRef<[u8]>)>,
    ) -> Result<MeterData> {
        let files: Vec<_> = files.into_iter().collect();
        self.read_files(
            &files.iter().map(|(name, bytes)| (name.as_ref(), bytes.as_ref())).collect::<Vec<_>>(),
        )
    }

    fn read_files(&self, files: &[(&str, &[u8])]) -> Result<MeterData> {
        self.accuracy.check()?;
        if let Some(seconds) =
            self.interval_s.filter(|seconds| !(seconds.is_finite() && *seconds > 0.0))
        {
            return Err(Error::option(
                "interval_s",
                format!("it is {seconds}, and must be positive"),
            ));
        }
        let mut collector = Collector::new(self)?;
        let has_table = |text: &str| layouts::has_readings(text, self);
        let read = self.dialect.each_table(files, FORMAT, has_table, |origin, text| {
            layouts::read(&mut collector, origin, text)
        });
        let Collector { clock, mut roster, mut collected, notes: remarks, is_name_met, .. } =
            collector;
        // A name that is misspelt is the likelier cause of any other fault in the header.
        let unmet = self
            .renamed
            .iter()
            .zip(is_name_met)
            .find(|(_, is_met)| !is_met)
            .map(|(names, _)| quote(&names.0));
        let mut notes = match (read, unmet) {
            (Err(Error::Parse { format, line, cause }), Some(name))
                if collected.lines.is_empty() =>
            {
                return Err(Error::parse(
                    format,
                    line,
                    format!("{cause}; and no column is named {name}"),
                ));
            }
            (Ok(_), Some(name)) => {
                return Err(Error::parse(
                    FORMAT,
                    None,
                    format!("expected a column named {name}, or a register"),
                ));
            }
            (read, _) => read?,
        };
        notes.extend(remarks.into_lines());
        let mut skipped_meters: Vec<_> = roster.skipped.drain().collect();
        skipped_meters.sort();
        if !skipped_meters.is_empty() {
            let (count, ids) = (skipped_meters.len(), list(&skipped_meters));
            notes.push(format!(
                "meters that the meter table lacks, and that are skipped ({count}): {ids}"
            ));
        }
        if collected.lines.is_empty() {
            return Err(Error::parse(
                FORMAT,
                None,
                ["it has no value that is read".into(), notes.join("; ")]
                    .join("; ")
                    .trim_end_matches("; "),
            ));
        }
        let (unknown_phases, silent) = roster.finish();

        let mut times = clock.finish()?;
        let is_at_ends = intervals::settle(&mut collected, &mut times)?;
        notes.extend(is_at_ends.then(|| {
            "rows that give the start of their interval are placed at its end, like the others"
                .into()
        }));
        let mut timeline = times.into_timeline();
        let mut snapshots = std::mem::take(&mut timeline.snapshots);
        let rows = Rows { collected: &collected, timeline: &timeline };
        let mut tracks = rows.tracks(&roster.meters, &mut notes)?;
        let consumers: Vec<_> = (roster.meters.iter().zip(&mut tracks))
            .filter_map(|(meter, tracks)| net::drop_empty_exports(tracks).then_some(&meter.id))
            .collect();
        notes.extend((!consumers.is_empty()).then(|| {
            format!("meters whose export is empty throughout, and counts as 0: {}", list(consumers))
        }));
        Converter { export: self, rows, is_at_ends }.run(
            &roster.meters,
            &mut tracks,
            &mut notes,
        )?;
        let channels = roster
            .meters
            .iter()
            .zip(tracks)
            .map(|(meter, tracks)| Ok((meter, net::channels(&tracks, self, rows)?)));
        let channels = channels.collect::<Result<Vec<_>>>()?;

        let lopsided = channels
            .iter()
            .filter(|(_, channels)| channels.iter().any(|channel| channel.is_lopsided));
        for (remark, ids) in [
            (
                "meters whose power is absent where import or export has no row",
                list(lopsided.map(|(meter, _)| &meter.id)),
            ),
            (
                "meters without rows, which leave the power at their buses unread",
                list(silent.iter().map(|meter| &meter.id)),
            ),
        ] {
            notes.extend((!ids.is_empty()).then(|| format!("{remark}: {ids}")));
        }
        gather::gather(&mut snapshots, channels, &silent, rows, &mut notes)?;
        notes.extend(self.note_on_sources(&snapshots));
        notes.extend(note_on_unknown_phases(&unknown_phases));
        Ok(MeterData { snapshots, notes, unknown_phases, skipped_meters })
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

    /// Which of the caller's names a column or a register has. The last one given holds.
    fn renaming(&self, name: &str) -> Option<usize> {
        self.renamed
            .iter()
            .rposition(|(old, _)| old.trim().to_lowercase() == name.trim().to_lowercase())
    }
}
