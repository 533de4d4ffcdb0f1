//! From the files to series of snapshots.

use super::{
    error::{Result, in_file, usage},
    grid_file::{Content, GridFile},
};
use crate::{
    formats::{self, Dialect, MeterData, MeterExport, Sign, VoltageBasis},
    grid::Grid,
    id::Id,
    metering::{Accuracy, Site, Snapshot},
};

/// The sigmas of a meter export that nobody has described, in percent: those of a common smart meter.
const USUAL_VOLTAGE_PERCENT: f64 = 0.2;
const USUAL_POWER_PERCENT: f64 = 1.0;

/// The least sigmas of a power and a current from a meter export, which keep a reading of zero from being exact.
const POWER_FLOOR_KW: f64 = 0.01;
const CURRENT_FLOOR_A: f64 = 0.05;

/// An export's snapshot joins the nearest one of a table of readings, unless that is further away than this.
const JOINED_WITHIN_S: f64 = 30.0;

/// A file's name and its bytes.
type Named<'a> = (&'a str, &'a [u8]);

/// What files of readings may leave open. Most need none of it; where one does, the error names the option.
///
/// All but the first two apply to [meter exports](MeterExport) alone.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct ReadOptions {
    /// Whether to solve each phase, even if no reading has one.
    pub three_phase: bool,
    /// How the tables are written.
    pub dialect: Dialect,
    /// The table that says where each meter is.
    pub meter_table: Option<Vec<u8>>,
    /// Whose a file without a column of meters is, where its name or title does not say.
    pub meter: Option<Id>,
    /// Whether to leave out, and count, the meters that the meter table lacks.
    pub skip_unknown_meters: bool,
    /// What is positive, where a column's name does not say.
    pub sign: Option<Sign>,
    /// What volts are measured between, where a column's name does not say.
    pub volts: Option<VoltageBasis>,
    /// The time that energy is counted over.
    pub interval_s: Option<f64>,
    /// Columns to read under another name.
    pub columns: Vec<(String, String)>,
    /// The sigma of a voltage in percent. The default is 0.2.
    pub voltage_percent: Option<f64>,
    /// The sigma of a power or a current in percent. The default is 1.
    pub power_percent: Option<f64>,
    /// The meters' [class](Accuracy::class), which gives both.
    pub accuracy_class: Option<f64>,
    /// The least sigma of a power. The default is 0.01 kW.
    pub power_floor_kw: Option<f64>,
}

impl ReadOptions {
    /// Whether any option for meter exports is set.
    pub fn describes_export(&self) -> bool {
        self.meter_table.is_some()
            || self.meter.is_some()
            || self.skip_unknown_meters
            || self.sign.is_some()
            || self.volts.is_some()
            || !self.columns.is_empty()
            || self.interval_s.or(self.power_floor_kw).is_some()
            || self.states_accuracy()
    }

    fn states_accuracy(&self) -> bool {
        self.accuracy_class.or(self.voltage_percent).or(self.power_percent).is_some()
    }

    fn accuracy(&self) -> Accuracy {
        let usual = Accuracy::exact()
            .voltage_percent(USUAL_VOLTAGE_PERCENT)
            .power_percent(USUAL_POWER_PERCENT)
            .current_percent(USUAL_POWER_PERCENT);
        let mut accuracy = self.accuracy_class.map_or(usual, Accuracy::class);
        if let Some(percent) = self.voltage_percent {
            accuracy = accuracy.voltage_percent(percent);
        }
        if let Some(percent) = self.power_percent {
            accuracy = accuracy.power_percent(percent).current_percent(percent);
        }
        accuracy
            .power_floor_kw(self.power_floor_kw.unwrap_or(POWER_FLOOR_KW))
            .current_floor_a(CURRENT_FLOOR_A)
    }

    fn export(&self, grid: &Grid) -> MeterExport {
        let mut export = MeterExport::new(grid, self.accuracy()).dialect(self.dialect.clone());
        export = self.meter_table.iter().fold(export, MeterExport::meter_table);
        export = self.meter.iter().fold(export, MeterExport::meter);
        export = export.skip_unknown_meters(self.skip_unknown_meters);
        export = self.sign.into_iter().fold(export, MeterExport::sign);
        export = self.volts.into_iter().fold(export, MeterExport::volts);
        export = self.interval_s.into_iter().fold(export, MeterExport::interval_s);
        self.columns.iter().fold(export, |export, (name, read_as)| export.column(name, read_as))
    }

    /// Reads meter exports and tables of readings into one series.
    fn read(&self, grid: &Grid, files: &[Named<'_>]) -> Result<MeterData> {
        let (mut exports, mut tables): (Vec<Named<'_>>, Vec<_>) =
            files.iter().partition(|file| MeterExport::recognises(file.1));
        // Renamed columns can make an export of a file that does not look like one.
        if exports.is_empty() && !self.columns.is_empty() {
            std::mem::swap(&mut exports, &mut tables);
        }
        // Among several files, the readers name the one at fault.
        let named = |files: &[Named<'_>], data: crate::error::Result<MeterData>| match files {
            [(name, _)] => data.map_err(in_file(name)),
            _ => Ok(data?),
        };
        let read_tables = || named(&tables, self.dialect.read_readings_for(grid, tables.clone()));
        if exports.is_empty() {
            let data = read_tables()?;
            if self.describes_export() {
                return usage(format!(
                    "the options for meter exports do not apply to {}, which has its own quantities and sigmas",
                    tables[0].0
                ));
            }
            return Ok(data);
        }
        let mut data = named(&exports, self.export(grid).read_all(exports.clone()))?;
        if !self.states_accuracy() {
            data.notes.push(format!(
                "sigmas are taken as {USUAL_VOLTAGE_PERCENT} % of a voltage and {USUAL_POWER_PERCENT} % of a \
                 power; see the option `accuracy_class`"
            ));
        }
        if tables.is_empty() { Ok(data) } else { joined(read_tables()?, data) }
    }
}

/// The readings of tables and of exports as one series.
fn joined(mut tables: MeterData, exports: MeterData) -> Result<MeterData> {
    let times = |data: &MeterData| data.snapshots.iter().map(|one| one.time_s).collect();
    let (Some::<Vec<f64>>(own), Some::<Vec<f64>>(others)) = (times(&tables), times(&exports))
    else {
        return usage("a table of readings goes with a meter export only if both have times");
    };
    let mut matches = 0;
    for (snapshot, time_s) in exports.snapshots.into_iter().zip(others) {
        let (next, apart) =
            (own.partition_point(|own| *own < time_s), |k: &usize| (own[*k] - time_s).abs());
        let around = next.saturating_sub(1)..own.len().min(next + 1);
        match around.min_by(|a, b| apart(a).total_cmp(&apart(b))) {
            Some(nearest) if apart(&nearest) <= JOINED_WITHIN_S => {
                tables.snapshots[nearest].readings.extend(snapshot.readings);
                matches += 1;
            }
            _ => tables.snapshots.push(snapshot),
        }
    }
    tables.snapshots.sort_by(|a, b| a.time_s.unwrap_or(0.0).total_cmp(&b.time_s.unwrap_or(0.0)));
    tables.notes.extend(exports.notes);
    tables.notes.push(format!(
        "{matches} of {} snapshots have readings from both a table and a meter export",
        tables.snapshots.len()
    ));
    tables.unknown_phases.extend(exports.unknown_phases);
    Ok(tables)
}

/// What there is to solve: a grid with its snapshots, or several where a batch changes the grid.
#[derive(Debug, Clone)]
pub struct Input {
    /// A window never spans two of them.
    pub(super) series: Vec<Series>,
    pub(super) notes: Vec<String>,
    /// Whether the snapshots are a grid file's own, which need not follow each other in time.
    pub(super) is_batch: bool,
    pub(super) unknown_phases: Vec<Site>,
}

/// Consecutive snapshots of one grid.
#[derive(Debug, Clone)]
pub(super) struct Series {
    pub grid: Grid,
    pub snapshots: Vec<Snapshot>,
}

impl Input {
    /// Snapshots that are at hand, in order of time.
    pub fn new(grid: &Grid, snapshots: Vec<Snapshot>) -> Self {
        let series = vec![Series { grid: grid.clone(), snapshots }];
        Self { series, notes: Vec::new(), is_batch: false, unknown_phases: Vec::new() }.labelled()
    }

    /// The same for a grid file, which is taken in three phases if `three_phase` is set or a reading has a phase.
    ///
    /// # Errors
    /// Those of [`GridFile::grid`].
    pub fn with_snapshots(
        file: &GridFile,
        snapshots: Vec<Snapshot>,
        three_phase: bool,
    ) -> Result<Self> {
        let grid = file.grid(three_phase || has_phases(&snapshots))?;
        Ok(Self::beside(file, grid, snapshots, three_phase, Vec::new()))
    }

    /// Reads files, each given by its name and its bytes: tables of readings and meter exports, as text
    /// or workbooks, or a power-grid-model batch. With none, it takes the grid file's own sensors.
    ///
    /// # Errors
    /// Those of the readers, after the file's name, and options that do not apply to these files.
    pub fn read(
        file: &GridFile,
        readings: &[(impl AsRef<str>, impl AsRef<[u8]>)],
        options: &ReadOptions,
    ) -> Result<Self> {
        let files: Vec<_> =
            readings.iter().map(|(name, bytes)| (name.as_ref(), bytes.as_ref())).collect();
        match files[..] {
            [] => Self::own_sensors(file, None, options),
            [updates] if formats::is_pgm(updates.1) => {
                Self::own_sensors(file, Some(updates), options)
            }
            _ => Self::tables(file, &files, options),
        }
    }

    /// The grid, and each further one where a batch changes it.
    pub fn grids(&self) -> impl Iterator<Item = &Grid> {
        self.series.iter().map(|series| &series.grid)
    }

    /// The snapshots, in the order in which they are solved.
    pub fn snapshots(&self) -> impl Iterator<Item = &Snapshot> {
        self.series.iter().flat_map(|series| &series.snapshots)
    }

    /// What the readers passed over or assumed.
    pub fn notes(&self) -> &[String] {
        &self.notes
    }

    /// Numbers the snapshots that have no label, so that each keeps its name whatever window it is in.
    fn labelled(mut self) -> Self {
        let snapshots = self.series.iter_mut().flat_map(|series| &mut series.snapshots);
        for (index, snapshot) in snapshots.enumerate().filter(|one| one.1.label.is_empty()) {
            snapshot.label = index.to_string();
        }
        self
    }

    /// Readings that do not come from the grid file.
    pub(super) fn beside(
        file: &GridFile,
        grid: Grid,
        snapshots: Vec<Snapshot>,
        three_phase: bool,
        of_readings: Vec<String>,
    ) -> Self {
        let mut notes = file.notes(&grid, false);
        if file.has_sensors() {
            notes.push(format!("the sensors in {} are not used, as readings are given", file.name));
        }
        notes.extend(of_readings);
        if three_phase && !has_phases(&snapshots) {
            notes.push(
                "no reading has a phase, so each is a sum or a mean over the phases, whose shares stay open"
                    .into(),
            );
        }
        Self { notes, ..Self::new(&grid, snapshots) }
    }

    fn tables(file: &GridFile, files: &[Named<'_>], options: &ReadOptions) -> Result<Self> {
        let mut grid = file.any_grid(options.three_phase)?;
        let mut data = options.read(&grid, files)?;
        if has_phases(&data.snapshots) && !grid.is_three_phase() {
            grid = file.grid(true)?;
            // A meter of unknown phase starts on one that has a load, which only this grid shows.
            if !data.unknown_phases.is_empty() {
                data = options.read(&grid, files)?;
            }
        }
        let input = Self::beside(file, grid, data.snapshots, options.three_phase, data.notes);
        Ok(Self { unknown_phases: data.unknown_phases, ..input })
    }

    fn own_sensors(
        file: &GridFile,
        updates: Option<(&str, &[u8])>,
        options: &ReadOptions,
    ) -> Result<Self> {
        let mut model = match &file.content {
            Content::Pgm(model) if model.has_sensors() => (**model).clone(),
            Content::Pandapower(net) if net.has_measurements() && updates.is_none() => {
                let net = net.clone().three_phase(options.three_phase);
                let (grid, data) = (
                    file.grid(options.three_phase)?,
                    net.measurements().map_err(in_file(&file.name))?,
                );
                let notes = [file.notes(&grid, false), data.notes].concat();
                return Ok(Self { notes, is_batch: true, ..Self::new(&grid, data.snapshots) });
            }
            _ => {
                // A file that is no grid at all should be told so first.
                file.grid(options.three_phase)?;
                return usage(format!(
                    "{} has no sensors of its own, so give a table of readings after it",
                    file.name
                ));
            }
        };
        if options.describes_export() {
            return usage(
                "the options for meter exports do not apply to power-grid-model's sensors",
            );
        }
        if let Some((name, bytes)) = updates {
            model = model.with_updates(bytes).map_err(in_file(name))?;
        }
        let runs = model.three_phase(options.three_phase).runs().map_err(in_file(&file.name))?;
        let Some(first) = runs.first() else {
            return Ok(Self::new(&file.grid(options.three_phase)?, Vec::new()));
        };
        let mut notes = file.notes(&first.grid, false);
        notes.extend(runs.iter().flat_map(|run| &run.unused).map(ToString::to_string));
        let series =
            runs.into_iter().map(|run| Series { grid: run.grid, snapshots: run.snapshots });
        // The entries of a batch need not follow each other in time.
        Ok(Self { series: series.collect(), notes, is_batch: true, unknown_phases: Vec::new() }
            .labelled())
    }
}

pub(super) fn has_phases(snapshots: &[Snapshot]) -> bool {
    let mut readings = snapshots.iter().flat_map(|snapshot| &snapshot.readings);
    readings.any(|reading| reading.sensor.site.phase().is_some())
}
