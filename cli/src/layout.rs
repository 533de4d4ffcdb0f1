//! What `check`, `place` and `probe` share: the options that describe a grid with its meters.

use clap::Command;
use feederscope::{
    Accuracy, Grid, Id, Metering, Place, Site,
    feeders::{self, Scenario},
    planning::Target,
    study::{Input, MeterLayout},
};

use crate::{
    Result,
    arguments::{Arguments, flag, option, positional, usage},
    files, reading, terminal,
};

pub const GRID_HELP: &str = "An OpenDSS, pandapower, MATPOWER or power-grid-model file";

pub const IDS_HELP: &str = "\
IDS are comma-separated bus ids; 70:a is phase a of bus 70. Without --readings, the voltage of each source is
read, and so is the power of each load that is in no list.

The exit code is 1 for bad input and 2 for a wrong command line.";

#[rustfmt::skip]
pub fn declare(command: Command) -> Command {
    let command = command
        .arg(positional("GRID", GRID_HELP))
        .next_help_heading("The meters")
        .args([
            option("metered", "IDS", "Buses whose voltage, active and reactive power are read"),
            option("unmetered", "IDS", "Buses whose load is not read, and is constant over the snapshots"),
            option("voltage", "IDS", "Further sensors of voltage alone"),
            option("flow", "BUS,TOWARD", "A sensor of active and reactive power on a branch; may be repeated"),
            option("readings", "FILE", "Take the sensors from readings or a meter export; may be repeated"),
            option("loads", "FILE", "A table of unmetered loads, with drifts, power factors and forecasts"),
            flag("three-phase", "Treat each phase on its own; implied by a place with a phase"),
            option("snapshots", "T", "The number of snapshots [default: 2]"),
            option("voltage-error", "PCT", "Sigma of a voltage reading in percent [default: 0.1]"),
            option("power-error", "PCT", "The same for power and current [default: 0.5]"),
        ]);
    reading::declare(command, []).after_help(IDS_HELP)
}

/// The options of `place` and `probe` that say what counts, and how to print it.
#[rustfmt::skip]
pub fn declare_aim(command: Command) -> Command {
    command.args([
        option("for-loads", "IDS", "Lower the error of these loads [default: all unmetered loads]"),
        option("for-voltages", "IDS", "Lower the error of these voltages, or with `all` of every one"),
        flag("full", "Do not cut long lists short"),
        flag("csv", "Print only the result, as a table"),
    ])
}

pub fn snapshots(arguments: &Arguments) -> Result<usize> {
    Ok(arguments.value("snapshots")?.unwrap_or(2))
}

pub fn accuracy(arguments: &Arguments) -> Result<Accuracy> {
    let mut accuracy = Accuracy::TYPICAL;
    if let Some(percent) = arguments.value("voltage-error")? {
        accuracy = accuracy.voltage_percent(percent);
    }
    if let Some(percent) = arguments.value("power-error")? {
        accuracy = accuracy.power_percent(percent).current_percent(percent);
    }
    Ok(accuracy)
}

pub fn places(grid: &Grid, ids: &[Id]) -> Vec<Place> {
    ids.iter().map(|id| MeterLayout::place(grid, id)).collect()
}

pub fn target(arguments: &Arguments, grid: &Grid) -> Result<Target> {
    Ok(match (arguments.id_lists("for-loads")?.pop(), arguments.id_lists("for-voltages")?.pop()) {
        (Some(_), Some(_)) => return Err(usage("give --for-loads or --for-voltages, not both")),
        (Some(ids), None) => Target::loads(places(grid, &ids)),
        (None, Some(ids)) if ids == ["all".into()] => Target::all_voltages(),
        (None, Some(ids)) => Target::voltages(places(grid, &ids)),
        (None, None) => Target::default(),
    })
}

/// Whether the command line gives neither a grid nor the roles of its buses, so that a scenario stands in.
pub fn is_demonstration(arguments: &Arguments) -> bool {
    !["GRID", "readings", "loads", "metered", "unmetered"].iter().any(|name| arguments.has(name))
}

/// The metering, by default that of a scenario on IEEE 34.
pub fn metering(arguments: &Arguments, scenario: Scenario) -> Result<Metering> {
    let mut layout = MeterLayout::default();
    layout.metered = arguments.id_lists("metered")?.concat();
    layout.unmetered = arguments.id_lists("unmetered")?.concat();
    layout.voltages = arguments.id_lists("voltage")?.concat();
    for ids in arguments.id_lists("flow")? {
        let [bus, toward] = &ids[..] else {
            return Err(usage("--flow takes two bus ids, as in 800,802"));
        };
        layout.flows.push(Site::flow(bus, toward));
    }
    if is_demonstration(arguments) {
        layout.metered.extend(scenario.metered().iter().map(Id::from));
        layout.unmetered.extend(scenario.unmetered().iter().map(Id::from));
    }
    let options = reading::options(arguments)?;
    if let Some(path) = arguments.path("loads") {
        let loads = options.dialect.read_unmetered(files::read(path)?);
        layout.loads = loads.map_err(files::in_file(path))?;
    }
    let readings = arguments.paths("readings");
    if readings.is_empty() && options.describes_export() {
        return Err(usage("the options for meter exports need --readings"));
    }

    let Some(path) = arguments.path("GRID") else {
        if options.three_phase {
            return Err(usage("--three-phase needs a GRID"));
        }
        let grid = feeders::ieee34();
        let mut snapshots = Vec::new();
        for path in &readings {
            let read = options.dialect.read_readings(files::read(path)?);
            snapshots.extend(read.map_err(files::in_file(path))?);
        }
        layout.readings = (!readings.is_empty()).then(|| Input::new(&grid, snapshots));
        return Ok(layout.metering(&grid)?);
    };
    let file = files::grid_file(path, None)?;
    if !readings.is_empty() {
        layout.readings = Some(Input::read(&file, &files::read_all(&readings)?, &options)?);
    }
    let grid = layout.grid(&file, options.three_phase)?;
    match &layout.readings {
        // The sigmas of the readings play no part here.
        Some(input) => {
            terminal::notes(input.notes().iter().filter(|note| !note.starts_with("sigmas")))
        }
        None => terminal::notes(file.notes(&grid, false)),
    }
    Ok(layout.metering(&grid)?)
}
