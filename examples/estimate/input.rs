//! From the files to series of snapshots.

use std::path::Path;

use feederscope::{
    Grid, Snapshot, UnmeteredLoad,
    formats::{self, MeterData, MeterExport, PgmModel},
};

use crate::{
    common::{self, Result, in_file, note, usage},
    options::Options,
};

/// What there is to solve.
pub struct Input {
    /// A window never spans two of them.
    pub series: Vec<Series>,
    pub unmetered: Vec<UnmeteredLoad>,
    pub default_window: usize,
}

impl Input {
    pub fn snapshots(&self) -> usize {
        self.series.iter().map(|series| series.snapshots.len()).sum()
    }
}

/// Consecutive snapshots of one grid.
pub struct Series {
    pub grid: Grid,
    pub snapshots: Vec<Snapshot>,
}

/// A grid file, which the readings may ask to have in one phase or in three.
struct GridFile<'a> {
    path: &'a Path,
    bytes: Vec<u8>,
    model: Option<PgmModel>,
}

pub fn read(grid_path: &Path, options: &Options) -> Result<Input> {
    let file = GridFile::open(grid_path, options)?;
    let unmetered = match &options.unmetered {
        Some(path) => {
            options.dialect.read_unmetered(common::read(path)?).map_err(with_flags(path))?
        }
        None => Vec::new(),
    };
    let second = options
        .readings
        .as_deref()
        .map(|path| common::read(path).map(|bytes| (path, bytes)))
        .transpose()?;
    match second {
        Some((path, bytes)) if !formats::is_pgm(&bytes) => {
            let series = vec![with_readings(&file, path, &bytes, options)?];
            if options.three_phase && !has_phases(&series[0].snapshots) {
                note(
                    "note: no reading has a phase, so each is a sum or a mean over the phases, \
                     whose shares stay open",
                );
            }
            Ok(Input { series, unmetered, default_window: 2 })
        }
        // The entries of a batch need not follow each other in time.
        updates => {
            Ok(Input { series: own_sensors(file, updates, options)?, unmetered, default_window: 1 })
        }
    }
}

impl<'a> GridFile<'a> {
    fn open(path: &'a Path, options: &Options) -> Result<Self> {
        let bytes = common::read(path)?;
        if !formats::is_pgm(&bytes) {
            return match options.frequency_hz {
                Some(_) => Err(usage("--frequency applies only to power-grid-model files")),
                None => Ok(Self { path, bytes, model: None }),
            };
        }
        let model = formats::read_pgm(&bytes).map_err(in_file(path))?;
        common::note_pgm(&model, false);
        Ok(Self {
            path,
            bytes,
            model: Some(model.frequency_hz(options.frequency_hz.unwrap_or(50.0))),
        })
    }

    fn grid(&self, three_phase: bool) -> Result<Grid> {
        let grid = match &self.model {
            Some(model) => model.clone().three_phase(three_phase).grid(),
            None if three_phase => formats::read_three_phase_grid(&self.bytes),
            None => formats::read_grid(&self.bytes),
        };
        grid.map_err(in_file(self.path))
    }
}

fn own_sensors(
    file: GridFile<'_>,
    updates: Option<(&Path, Vec<u8>)>,
    options: &Options,
) -> Result<Vec<Series>> {
    let Some(mut model) = file.model.clone().filter(PgmModel::has_sensors) else {
        // A file that is no grid at all should be told so first.
        file.grid(options.three_phase)?;
        return Err(usage(format!(
            "{} has no sensors of its own, so give a table of readings after it",
            file.path.display()
        )));
    };
    if options.export.is_given() {
        return Err(usage(
            "the options for meter exports do not apply to power-grid-model's sensors",
        ));
    }
    if let Some((path, bytes)) = updates {
        model = model.with_updates(bytes).map_err(in_file(path))?;
    }
    let runs = model.three_phase(options.three_phase).runs().map_err(in_file(file.path))?;
    for unused in runs.iter().flat_map(|run| &run.unused) {
        note(format_args!("note: {unused}"));
    }
    Ok(runs.into_iter().map(|run| Series { grid: run.grid, snapshots: run.snapshots }).collect())
}

fn with_readings(
    file: &GridFile<'_>,
    path: &Path,
    bytes: &[u8],
    options: &Options,
) -> Result<Series> {
    if file.model.as_ref().is_some_and(PgmModel::has_sensors) {
        note(format_args!(
            "note: the sensors in {} are not used, as readings are given",
            file.path.display()
        ));
    }
    if !MeterExport::recognises(bytes) && options.export.columns.is_empty() {
        let snapshots = options.dialect.read_readings(bytes).map_err(with_flags(path))?;
        if options.export.is_given() {
            return Err(usage(format!(
                "the options for meter exports do not apply to {}, which has its own quantities and sigmas",
                path.display()
            )));
        }
        return Ok(Series {
            grid: file.grid(options.three_phase || has_phases(&snapshots))?,
            snapshots,
        });
    }
    // Some grids have no balanced form.
    let mut grid = file.grid(options.three_phase).or_else(|_| file.grid(true))?;
    let MeterData { snapshots, notes, .. } =
        export(&grid, options)?.read(bytes).map_err(with_flags(path))?;
    notes.iter().for_each(|text| note(format_args!("note: {text}")));
    if options.export.accuracy_is_assumed() {
        note(
            "note: sigmas are taken as 0.2 % of a voltage and 1 % of a power; see --accuracy-class",
        );
    }
    if has_phases(&snapshots) && !grid.is_three_phase() {
        grid = file.grid(true)?;
    }
    Ok(Series { grid, snapshots })
}

fn has_phases(snapshots: &[Snapshot]) -> bool {
    snapshots
        .iter()
        .flat_map(|snapshot| &snapshot.readings)
        .any(|reading| reading.sensor.site.phase().is_some())
}

fn export(grid: &Grid, options: &Options) -> Result<MeterExport> {
    let given = &options.export;
    let mut export = MeterExport::new(grid, given.accuracy()).dialect(options.dialect.clone());
    if let Some(path) = &given.meter_table {
        export = export.meter_table(common::read(path)?);
    }
    export = given.sign.into_iter().fold(export, MeterExport::sign);
    export = given.volts.into_iter().fold(export, MeterExport::volts);
    export = given.interval_s.into_iter().fold(export, MeterExport::interval_s);
    Ok(given.columns.iter().fold(export, |export, (name, read_as)| export.column(name, read_as)))
}

/// Puts the path before an error, and spells the library's options as flags: `time_zone` is --time-zone.
fn with_flags(path: &Path) -> impl Fn(feederscope::Error) -> Box<dyn std::error::Error> {
    move |error| {
        let message = error.to_string();
        let mut parts = message.split("the option `");
        let start = parts.next().unwrap_or_default();
        let flags = parts.map(|part| match part.split_once('`') {
            Some((option, rest)) => {
                let flag = option
                    .strip_suffix("_s")
                    .map_or(option.into(), |stem| format!("{stem}-seconds"));
                format!("--{}{rest}", flag.replace('_', "-"))
            }
            None => part.to_owned(),
        });
        in_file(path)(format!("{start}{}", flags.collect::<String>()))
    }
}
