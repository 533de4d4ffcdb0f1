//! Designs inverter set-points that reveal the unmetered loads.

mod common;
mod layout;

use std::{io::Write, path::PathBuf, process::ExitCode};

use feederscope::{
    Grid, Place,
    feeders::Scenario,
    planning::{Inverter, Probing},
};
use layout::{Layout, Row, cell};
use lexopt::prelude::*;

const HELP: &str = "\
Designs inverter set-points, for a few snapshots, that reveal the unmetered loads.

Usage: probe [GRID --metered IDS --unmetered IDS --inverters FILE] [OPTIONS]

Without GRID it takes IEEE 34 within 0.88 and 1.10 pu, with solar of four times the load at nine buses,
and without meters Scenario C on it.

The inverters and the limits:
  --inverters FILE      a table with the columns bus and available_kw, and optionally phase,
                        rating_kva, min_power_factor [0.9], and max_curtailment [1] or min_output_kw
  --limits LOW,HIGH     the voltage limits in pu [default: 0.9,1.1]
  --range LOW,HIGH      the multiples of its nominal power between which each unmetered load may be
                        while the limits still hold [default: 1,1]
  --ranges FILE         the ranges of single loads: a table with the columns bus, min_kw, max_kw,
                        min_kvar and max_kvar, and optionally phase

";

const SUNNY_BUSES: [u32; 9] = [806, 822, 824, 832, 836, 846, 854, 864, 888];

#[derive(Default)]
struct Request {
    layout: Layout,
    inverters: Option<PathBuf>,
    limits: Option<(f64, f64)>,
    range: Option<(f64, f64)>,
    ranges: Option<PathBuf>,
}

fn main() -> ExitCode {
    common::run(|arguments, out| match parse(arguments)? {
        Some(request) => probe(&request, out),
        None => Ok(write!(out, "{HELP}{}", layout::HELP)?),
    })
}

fn pair(arguments: &mut lexopt::Parser, option: &str) -> common::Result<(f64, f64)> {
    let text: String = common::value(arguments, option)?;
    let numbers =
        text.split_once(',').and_then(|(a, b)| a.trim().parse().ok().zip(b.trim().parse().ok()));
    numbers.ok_or_else(|| {
        common::usage(format!("{option} takes two numbers, as in 0.9,1.1, not {text:?}"))
    })
}

/// `None` if help is asked for.
fn parse(arguments: &mut lexopt::Parser) -> common::Result<Option<Request>> {
    let mut request = Request::default();
    while let Some(argument) = arguments.next()? {
        match argument {
            Long("inverters") => request.inverters = Some(arguments.value()?.into()),
            Long("limits") => request.limits = Some(pair(arguments, "--limits")?),
            Long("range") => request.range = Some(pair(arguments, "--range")?),
            Long("ranges") => request.ranges = Some(arguments.value()?.into()),
            Short('h') | Long("help") => return Ok(None),
            Long(name) => {
                let name = name.to_owned();
                request.layout.option(&name, arguments)?;
            }
            Value(path) if request.layout.grid.is_none() => request.layout.grid = Some(path.into()),
            _ => return Err(argument.unexpected().into()),
        }
    }
    if request.layout.grid.is_some() && request.inverters.is_none() {
        return Err(common::usage("a GRID needs --inverters"));
    }
    Ok(Some(request))
}

const INVERTER_COLUMNS: [&str; 7] = [
    "bus",
    "phase",
    "available_kw",
    "rating_kva",
    "min_power_factor",
    "max_curtailment",
    "min_output_kw",
];
const RANGE_COLUMNS: [&str; 6] = ["bus", "phase", "min_kw", "max_kw", "min_kvar", "max_kvar"];

fn required(row: &Row, column: &str) -> common::Result<f64> {
    Ok(row.number(column)?.ok_or(format!("{column} is missing"))?)
}

fn inverter(row: &Row) -> common::Result<Inverter> {
    let mut inverter = Inverter::new(row.place()?, required(row, "available_kw")?);
    if let Some(rating_kva) = row.number("rating_kva")? {
        inverter = inverter.rating_kva(rating_kva);
    }
    if let Some(power_factor) = row.number("min_power_factor")? {
        inverter = inverter.min_power_factor(power_factor);
    }
    match (row.number("max_curtailment")?, row.number("min_output_kw")?) {
        (Some(_), Some(_)) => Err("give max_curtailment or min_output_kw, not both".into()),
        (Some(share), None) => Ok(inverter.max_curtailment(share)),
        (None, Some(output_kw)) => Ok(inverter.min_output_kw(output_kw)),
        (None, None) => Ok(inverter),
    }
}

fn built_in_solar(grid: &Grid) -> Vec<Inverter> {
    let sunny =
        grid.loads().iter().filter(|load| SUNNY_BUSES.map(Place::from).contains(&load.place));
    sunny.map(|load| Inverter::new(&load.place, 4.0 * load.p_kw)).collect()
}

fn probe(request: &Request, out: &mut dyn Write) -> common::Result {
    let layout = &request.layout;
    let metering = layout.metering(Scenario::C)?;
    let grid = metering.grid();
    let inverters = match &request.inverters {
        Some(path) => layout::read_table(path, &INVERTER_COLUMNS, inverter)?,
        None => built_in_solar(grid),
    };
    let mut probing = Probing::new(grid, &metering)
        .inverters(inverters)
        .target(layout.target(grid)?)
        .accuracy(layout.accuracy())
        .snapshots(layout.snapshots());
    if let Some((lowest, highest)) =
        request.limits.or(layout.grid.is_none().then_some((0.88, 1.10)))
    {
        probing = probing.voltage_limits_pu(lowest..=highest);
    }
    if let Some((lowest, highest)) = request.range {
        probing = probing.load_range(lowest..=highest);
    }
    if let Some(path) = &request.ranges {
        let range = |row: &Row| {
            let p_kw = required(row, "min_kw")?..=required(row, "max_kw")?;
            Ok((row.place()?, p_kw, required(row, "min_kvar")?..=required(row, "max_kvar")?))
        };
        for (place, p_kw, q_kvar) in layout::read_table(path, &RANGE_COLUMNS, range)? {
            probing = probing.load_between(place, p_kw, q_kvar);
        }
    }
    let plan = probing.design()?;

    if request.range.is_none() && request.ranges.is_none() {
        common::note("note: the voltage limits hold at the nominal loads only; see --range");
    }
    if layout.csv {
        let rows = plan.set_points().iter().zip(1_usize..).flat_map(|(points, snapshot)| {
            points.iter().map(move |point| {
                let [p_kw, q_kvar] = [point.output_kw, point.output_kvar].map(|x| x.to_string());
                [
                    snapshot.to_string(),
                    point.place.bus.to_string(),
                    cell(point.place.phase),
                    p_kw,
                    q_kvar,
                ]
            })
        });
        return layout::write_table(
            out,
            ["snapshot", "bus", "phase", "output_kw", "output_kvar"],
            rows,
        );
    }
    if layout.is_demonstration() {
        let unmetered = common::some_of(metering.unmetered());
        writeln!(out, "IEEE 34, Scenario C, in which {unmetered} are unmetered\n")?;
    }
    Ok(if layout.full { write!(out, "{plan:#}") } else { write!(out, "{plan}") }?)
}
