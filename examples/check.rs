//! Says what a layout of meters determines on a grid, and how well.

mod common;

use std::{io::Write, path::PathBuf, process::ExitCode};

use feederscope::{Accuracy, Id, Metering, Observability, Phase, Place, Sensor, Site, formats};
use lexopt::prelude::*;

const HELP: &str = "\
Says what a layout of meters determines on a grid, and how well, before any reading is taken.

Usage: check GRID --metered IDS --unmetered IDS [OPTIONS]

GRID is a MATPOWER case or a power-grid-model JSON file. IDS are comma-separated bus ids; on a
three-phase grid 70:a is phase a of bus 70. The voltage of each source is read, and so is the power of
each load that is in neither list.

  --metered IDS         buses whose voltage, active and reactive power are read
  --unmetered IDS       buses whose load is not read, and is constant over the snapshots
  --snapshots T         the number of snapshots [default: 2]
  --voltage IDS         further sensors of voltage alone
  --flow BUS,TOWARD     a sensor of active and reactive power on a branch; may be repeated
  --readings FILE       take the sensors from a table of readings, in place of the defaults
  --loads FILE          a table of unmetered loads, with drifts, power factors and forecasts
  --three-phase         treat each phase on its own; implied by a place with a phase

  --fewest LIMIT        search for the fewest snapshots that make it observable, up to LIMIT
  --critical            list the sensors whose loss would raise the deficiency
  --voltage-error PCT   sigma of a voltage reading in percent, for the precision [default: 0.1]
  --power-error PCT     the same for power and current [default: 0.5]
  --no-precision        leave the expected precision out
  --full                do not cut long lists short
  --plot FILE           write a picture of the feeder, as SVG
  -h, --help            show this text

The exit code is 0 whatever the verdict, 1 for bad input and 2 for a wrong command line.
";

#[derive(Default)]
struct Request {
    grid: Option<PathBuf>,
    metered: Vec<Id>,
    unmetered: Vec<Id>,
    voltages: Vec<Id>,
    flows: Vec<Site>,
    readings: Option<PathBuf>,
    loads: Option<PathBuf>,
    snapshots: Option<usize>,
    three_phase: bool,
    fewest: Option<usize>,
    critical: bool,
    accuracy: Option<Accuracy>,
    no_precision: bool,
    full: bool,
    plot: Option<PathBuf>,
}

fn main() -> ExitCode {
    common::run(|arguments, out| match parse(arguments)? {
        Some(request) => check(&request, out),
        None => Ok(out.write_all(HELP.as_bytes())?),
    })
}

/// `None` if help is asked for.
fn parse(arguments: &mut lexopt::Parser) -> common::Result<Option<Request>> {
    let mut request = Request::default();
    while let Some(argument) = arguments.next()? {
        let accuracy = request.accuracy.unwrap_or(Accuracy::TYPICAL);
        match argument {
            Long("metered") => request.metered.extend(common::ids(arguments, "--metered")?),
            Long("unmetered") => request.unmetered.extend(common::ids(arguments, "--unmetered")?),
            Long("voltage") => request.voltages.extend(common::ids(arguments, "--voltage")?),
            Long("flow") => match &common::ids(arguments, "--flow")?[..] {
                [bus, toward] => request.flows.push(Site::flow(bus, toward)),
                _ => return Err(common::usage("--flow takes two bus ids, as in 800,802")),
            },
            Long("readings") => request.readings = Some(arguments.value()?.into()),
            Long("loads") => request.loads = Some(arguments.value()?.into()),
            Long("snapshots") => request.snapshots = Some(common::value(arguments, "--snapshots")?),
            Long("three-phase") => request.three_phase = true,
            Long("fewest") => request.fewest = Some(common::value(arguments, "--fewest")?),
            Long("critical") => request.critical = true,
            Long("voltage-error") => {
                let percent = common::value(arguments, "--voltage-error")?;
                request.accuracy = Some(accuracy.voltage_percent(percent));
            }
            Long("power-error") => {
                let percent = common::value(arguments, "--power-error")?;
                request.accuracy = Some(accuracy.power_percent(percent).current_percent(percent));
            }
            Long("no-precision") => request.no_precision = true,
            Long("full") => request.full = true,
            Long("plot") => request.plot = Some(arguments.value()?.into()),
            Short('h') | Long("help") => return Ok(None),
            Value(path) if request.grid.is_none() => request.grid = Some(path.into()),
            _ => return Err(argument.unexpected().into()),
        }
    }
    Ok(Some(request))
}

/// Splits `70:a` into a bus and a phase.
fn with_phase(id: &Id) -> Option<Place> {
    let text = id.to_string();
    let (bus, phase) = text.rsplit_once(':')?;
    let mut phases = Phase::WYE.into_iter().chain(Phase::DELTA);
    Some((bus, phases.find(|known| known.to_string().eq_ignore_ascii_case(phase))?).into())
}

fn metering(request: &Request) -> common::Result<Metering> {
    let path = request.grid.as_ref().ok_or_else(|| common::usage("GRID is missing"))?;
    let readings = match &request.readings {
        Some(path) => {
            Some(formats::read_readings(common::read(path)?).map_err(common::in_file(path))?)
        }
        None => None,
    };
    let loads = match &request.loads {
        Some(path) => {
            formats::read_unmetered(common::read(path)?).map_err(common::in_file(path))?
        }
        None => Vec::new(),
    };

    // An id that the grid has is never split, whatever it looks like.
    let mut grid = common::read_grid(path, request.three_phase)?;
    let places = |ids: &[Id]| -> Vec<Place> {
        let place = |id| with_phase(id).filter(|_| grid.bus(id).is_none()).unwrap_or(id.into());
        ids.iter().map(place).collect()
    };
    let lists = [&request.metered, &request.unmetered, &request.voltages].map(|ids| places(ids));
    let mut read = readings.iter().flatten().flat_map(|snapshot| &snapshot.readings);
    let has_phases = lists.iter().flatten().any(|place| place.phase.is_some())
        || loads.iter().any(|load| load.place().phase.is_some())
        || read.any(|reading| reading.sensor.site.phase().is_some());
    if has_phases && !grid.is_three_phase() {
        grid = common::read_grid(path, true)?;
    }

    let [metered, unmetered, voltages] = lists;
    let phases = |site: &Site| match grid.is_three_phase() {
        true => Phase::WYE.map(|phase| site.clone().on(phase)).to_vec(),
        false => vec![site.clone()],
    };
    // A branch is read on each phase that it has.
    let exists = |site: &Site| {
        Metering::builder(&grid).only_listed().sensor(Sensor::voltage(site)).build().is_ok()
    };
    let flows = request.flows.iter().flat_map(|site| {
        let present: Vec<Site> = phases(site).into_iter().filter(exists).collect();
        if present.is_empty() { vec![site.clone()] } else { present }
    });
    let mut builder = Metering::builder(&grid)
        .metered(metered)
        .unmetered(unmetered)
        .loads(loads)
        .sensors(voltages.into_iter().map(Sensor::voltage))
        .sensors(flows.flat_map(Sensor::power));
    if let Some(snapshots) = &readings {
        builder = builder.read_in(snapshots);
    }
    Ok(builder.build()?)
}

fn check(request: &Request, out: &mut dyn Write) -> common::Result {
    let metering = metering(request)?;
    let mut options = Observability::options().snapshots(request.snapshots.unwrap_or(2));
    if let Some(accuracy) = request.accuracy {
        options = options.accuracy(accuracy);
    }
    if request.no_precision {
        options = options.skip_precision(true);
    }
    let report = options.check(metering.grid(), &metering)?;
    let fewest = request.fewest.map(|limit| report.fewest_snapshots(limit)).transpose()?;
    if let Some(path) = &request.plot {
        common::write(path, report.to_svg())?;
    }

    if request.full { write!(out, "{report:#}") } else { write!(out, "{report}") }?;
    match request.fewest.zip(fewest) {
        Some((_, Some(snapshots))) => writeln!(out, "\nfewest snapshots: {snapshots}")?,
        Some((limit, None)) => writeln!(out, "\nfewest snapshots: none up to {limit}")?,
        None => {}
    }
    if request.critical {
        let critical = report.critical_sensors();
        writeln!(out, "\ncritical sensors: {} of {}", critical.len(), metering.sensors().count())?;
        for each in critical {
            let when = if each.in_each_snapshot { "in each snapshot" } else { "in some snapshots" };
            writeln!(out, "  {}, needed {when}", each.sensor)?;
        }
    }
    Ok(())
}
