//! What `place` and `probe` share: the options that describe a grid with its meters, and small tables.

use std::path::{Path, PathBuf};

use feederscope::{
    Accuracy, Grid, Id, Metering, Phase, Place, Sensor, Site,
    feeders::{self, Scenario},
    formats,
    planning::Target,
};

use crate::common::{self, Result};

pub const HELP: &str = "\
The grid and its meters:
  GRID                  a MATPOWER case or a power-grid-model JSON file. The voltage of each source
                        is read, and so is the power of each load that is in no list.
  --metered IDS         buses whose voltage, active and reactive power are read
  --unmetered IDS       buses whose load is not read, and is constant over the snapshots
  --voltage IDS         further sensors of voltage alone
  --flow BUS,TOWARD     a sensor of active and reactive power on a branch; may be repeated
  --readings FILE       take the sensors from a table of readings, in place of the defaults
  --loads FILE          a table of unmetered loads, with drifts, power factors and forecasts
  --three-phase         treat each phase on its own
IDS are comma-separated bus ids; with --three-phase, 70:a is phase a of bus 70.

What counts:
  --for-loads IDS       the error of these loads [default: all unmetered loads]
  --for-voltages IDS    the error of these voltages, or with `all` of every one
  --snapshots T         the number of snapshots [default: 2]
  --voltage-error PCT   sigma of a voltage reading in percent [default: 0.1]
  --power-error PCT     the same for power and current [default: 0.5]

  --full                do not cut long lists short
  --csv                 print only the result, as a table
  -h, --help            show this text
";

#[derive(Default)]
pub struct Layout {
    pub grid: Option<PathBuf>,
    metered: Vec<Id>,
    unmetered: Vec<Id>,
    voltages: Vec<Id>,
    flows: Vec<Site>,
    readings: Option<PathBuf>,
    loads: Option<PathBuf>,
    three_phase: bool,
    for_loads: Option<Vec<Id>>,
    for_voltages: Option<Vec<Id>>,
    snapshots: Option<usize>,
    accuracy: Option<Accuracy>,
    pub full: bool,
    pub csv: bool,
}

impl Layout {
    /// Takes in the long option that was just read.
    pub fn option(&mut self, name: &str, arguments: &mut lexopt::Parser) -> Result {
        let option = &format!("--{name}");
        match name {
            "metered" => self.metered.extend(common::ids(arguments, option)?),
            "unmetered" => self.unmetered.extend(common::ids(arguments, option)?),
            "voltage" => self.voltages.extend(common::ids(arguments, option)?),
            "flow" => match &common::ids(arguments, option)?[..] {
                [bus, toward] => self.flows.push(Site::flow(bus, toward)),
                _ => return Err(common::usage("--flow takes two bus ids, as in 800,802")),
            },
            "readings" => self.readings = Some(arguments.value()?.into()),
            "loads" => self.loads = Some(arguments.value()?.into()),
            "three-phase" => self.three_phase = true,
            "for-loads" => self.for_loads = Some(common::ids(arguments, option)?),
            "for-voltages" => self.for_voltages = Some(common::ids(arguments, option)?),
            "snapshots" => self.snapshots = Some(common::value(arguments, option)?),
            "voltage-error" => {
                let percent = common::value(arguments, option)?;
                self.accuracy = Some(self.accuracy().voltage_percent(percent));
            }
            "power-error" => {
                let percent = common::value(arguments, option)?;
                let accuracy = self.accuracy().power_percent(percent).current_percent(percent);
                self.accuracy = Some(accuracy);
            }
            "full" => self.full = true,
            "csv" => self.csv = true,
            _ => return Err(common::usage(format!("invalid option '{option}'"))),
        }
        Ok(())
    }

    pub fn snapshots(&self) -> usize {
        self.snapshots.unwrap_or(2)
    }

    pub fn accuracy(&self) -> Accuracy {
        self.accuracy.unwrap_or(Accuracy::TYPICAL)
    }

    pub fn target(&self, grid: &Grid) -> Result<Target> {
        Ok(match (&self.for_loads, &self.for_voltages) {
            (Some(_), Some(_)) => {
                return Err(common::usage("give --for-loads or --for-voltages, not both"));
            }
            (Some(ids), None) => Target::loads(places(grid, ids)),
            (None, Some(ids)) if *ids == ["all".into()] => Target::all_voltages(),
            (None, Some(ids)) => Target::voltages(places(grid, ids)),
            (None, None) => Target::default(),
        })
    }

    /// Whether the command line gives neither a grid nor the roles of its buses, so that a scenario stands in.
    pub fn is_demonstration(&self) -> bool {
        let has_files = self.grid.is_some() || self.readings.is_some() || self.loads.is_some();
        !has_files && self.metered.is_empty() && self.unmetered.is_empty()
    }

    /// The metering, by default on IEEE 34.
    pub fn metering(&self, scenario: Scenario) -> Result<Metering> {
        let grid = match &self.grid {
            Some(path) => common::read_grid(path, self.three_phase)?,
            None if self.three_phase => return Err(common::usage("--three-phase needs a GRID")),
            None => feeders::ieee34(),
        };
        // On a three-phase grid a branch is read on each phase that it has.
        let flows = self.flows.iter().flat_map(|site| {
            let has = |phase: &Phase| {
                let mut ends = site.bus().into_iter().chain(site.toward());
                ends.all(|bus| grid.places().any(|place| place == (bus, *phase).into()))
            };
            let phases = Phase::WYE.into_iter().filter(has).map(|phase| site.clone().on(phase));
            let phases: Vec<Site> = phases.collect();
            if phases.is_empty() { vec![site.clone()] } else { phases }
        });
        let mut builder = Metering::builder(&grid)
            .metered(places(&grid, &self.metered))
            .unmetered(places(&grid, &self.unmetered))
            .sensors(places(&grid, &self.voltages).into_iter().map(Sensor::voltage))
            .sensors(flows.flat_map(Sensor::power));
        if self.is_demonstration() {
            builder = builder.metered(scenario.metered()).unmetered(scenario.unmetered());
        }
        if let Some(path) = &self.loads {
            let loads = formats::read_unmetered(common::read(path)?);
            builder = builder.loads(loads.map_err(common::in_file(path))?);
        }
        if let Some(path) = &self.readings {
            let snapshots = formats::read_readings(common::read(path)?);
            builder = builder.read_in(&snapshots.map_err(common::in_file(path))?);
        }
        Ok(builder.build()?)
    }
}

fn phase(text: &str) -> Option<Phase> {
    let mut phases = Phase::WYE.into_iter().chain(Phase::DELTA);
    phases.find(|phase| phase.to_string().eq_ignore_ascii_case(text))
}

/// Splits `70:a` into a bus and a phase, unless the grid has a bus of that name.
pub fn places(grid: &Grid, ids: &[Id]) -> Vec<Place> {
    let split = |id: &Id| {
        let text = id.to_string();
        let (bus, suffix) = text.rsplit_once(':').filter(|_| grid.bus(id).is_none())?;
        Some(Place::from((bus, phase(suffix)?)))
    };
    ids.iter().map(|id| split(id).unwrap_or(id.into())).collect()
}

/// One row of a table.
pub struct Row<'a> {
    names: &'a [String],
    cells: csv::StringRecord,
    has_decimal_comma: bool,
}

impl Row<'_> {
    /// A cell, unless it is empty or its column is missing.
    pub fn text(&self, column: &str) -> Option<&str> {
        let position = self.names.iter().position(|name| name == column)?;
        self.cells.get(position).filter(|cell| !cell.is_empty())
    }

    pub fn number(&self, column: &str) -> Result<Option<f64>> {
        let parse = |text: &str| {
            let plain = if self.has_decimal_comma { text.replace(',', ".") } else { text.into() };
            plain.parse().map_err(|_| format!("{column} is {text:?}, which is not a number").into())
        };
        self.text(column).map(parse).transpose()
    }

    /// The columns `bus` and `phase`.
    pub fn place(&self) -> Result<Place> {
        let known =
            |text| phase(text).ok_or(format!("phase is {text:?}, not a, b, c, ab, bc or ca"));
        let phase = self.text("phase").map(known).transpose()?;
        Ok(Place::new(self.text("bus").ok_or("bus is missing")?, phase))
    }
}

/// Reads a table whose header has some of `columns` and no others. Commas, semicolons or tabs divide its cells.
pub fn read_table<T>(
    path: &Path,
    columns: &[&str],
    item: impl Fn(&Row) -> Result<T>,
) -> Result<Vec<T>> {
    let bytes = common::read(path)?;
    // A byte-order mark overrides the encoding.
    let legacy = std::str::from_utf8(&bytes).is_err();
    let text = if legacy { encoding_rs::WINDOWS_1252 } else { encoding_rs::UTF_8 }.decode(&bytes).0;
    let header = text.lines().find(|line| !line.trim().is_empty()).unwrap_or_default();
    let delimiter = header.bytes().find(|byte| b",;\t".contains(byte)).unwrap_or(b',');
    let mut reader = csv::ReaderBuilder::new()
        .delimiter(delimiter)
        .trim(csv::Trim::All)
        .from_reader(text.as_bytes());
    let header = reader.headers().map_err(common::in_file(path))?;
    let names: Vec<String> = header.iter().map(str::to_lowercase).collect();
    for (k, name) in names.iter().enumerate() {
        if !columns.contains(&name.as_str()) || names[..k].contains(name) {
            let (name, known): (String, _) = (name.chars().take(40).collect(), columns.join(", "));
            let cause =
                format!("the column {name:?} is unknown or repeated; the columns are {known}");
            return Err(common::in_file(path)(cause));
        }
    }
    let mut items = Vec::new();
    for cells in reader.records() {
        let cells = cells.map_err(common::in_file(path))?;
        let line = cells.position().map_or(0, csv::Position::line);
        if cells.iter().any(|cell| !cell.is_empty()) {
            let row = Row { names: &names, cells, has_decimal_comma: delimiter == b';' };
            items.push(
                item(&row).map_err(|cause| format!("{}, line {line}: {cause}", path.display()))?,
            );
        }
    }
    if items.is_empty() {
        return Err(common::in_file(path)("the table has no rows"));
    }
    Ok(items)
}

/// Writes a table.
pub fn write_table<const N: usize>(
    out: &mut dyn std::io::Write,
    header: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> Result {
    let mut writer = csv::Writer::from_writer(Vec::new());
    writer.write_record(header)?;
    rows.into_iter().try_for_each(|row| writer.write_record(row))?;
    Ok(out.write_all(&writer.into_inner()?)?)
}

/// The cell of a value that may be absent.
pub fn cell(value: Option<impl ToString>) -> String {
    value.map_or_else(String::new, |value| value.to_string())
}
