//! `probe`: inverter set-points that reveal the unmetered loads.

use std::io::Write;

use clap::Command;
use feederscope::{
    Grid, Place,
    feeders::Scenario,
    planning::{Inverter, Probing},
};

use crate::{
    Program, Result,
    arguments::{Arguments, option, usage},
    layout,
    table::{self, Row, cell},
    terminal,
};

/// Designs inverter set-points.
pub const PROBE: Program = Program { command, run };

#[rustfmt::skip]
fn command() -> Command {
    let command = Command::new("probe")
        .about("Designs inverter set-points, for a few snapshots, that reveal the unmetered loads")
        .args([
            option("inverters", "FILE", "A table with the columns bus and available_kw, and optionally phase, rating_kva,\n\
                                         min_power_factor [0.9], and max_curtailment [1] or min_output_kw"),
            option("limits", "LOW,HIGH", "The voltage limits in pu [default: 0.9,1.1]"),
            option("range", "LOW,HIGH", "The multiples of its nominal power between which each unmetered load may be\n\
                                         while the limits still hold [default: 1,1]"),
            option("ranges", "FILE", "The ranges of single loads: bus[,phase],min_kw,max_kw,min_kvar,max_kvar"),
        ]);
    layout::declare(layout::declare_aim(command)).after_help(format!(
        "Without GRID it takes IEEE 34 within 0.88 and 1.10 pu, with solar of four times the load at nine buses,\n\
         and without meters Scenario C on it.\n\n{}", layout::IDS_HELP
    ))
}

const SUNNY_BUSES: [u32; 9] = [806, 822, 824, 832, 836, 846, 854, 864, 888];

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

fn required(row: &Row, column: &str) -> Result<f64> {
    Ok(row.number(column)?.ok_or(format!("{column} is missing"))?)
}

fn inverter(row: &Row) -> Result<Inverter> {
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

fn run(arguments: &Arguments, out: &mut dyn Write) -> Result {
    if arguments.has("GRID") && !arguments.has("inverters") {
        return Err(usage("a GRID needs --inverters"));
    }
    let (limits, range) = (arguments.pair("limits")?, arguments.pair("range")?);
    let metering = layout::metering(arguments, Scenario::C)?;
    let grid = metering.grid();
    let inverters = match arguments.path("inverters") {
        Some(path) => table::read_table(path, &INVERTER_COLUMNS, inverter)?,
        None => built_in_solar(grid),
    };
    let mut probing = Probing::new(grid, &metering)
        .inverters(inverters)
        .target(layout::target(arguments, grid)?)
        .accuracy(layout::accuracy(arguments)?)
        .snapshots(layout::snapshots(arguments)?);
    if let Some((lowest, highest)) = limits.or((!arguments.has("GRID")).then_some((0.88, 1.10))) {
        probing = probing.voltage_limits_pu(lowest..=highest);
    }
    if let Some((lowest, highest)) = range {
        probing = probing.load_range(lowest..=highest);
    }
    if let Some(path) = arguments.path("ranges") {
        let range = |row: &Row| {
            let p_kw = required(row, "min_kw")?..=required(row, "max_kw")?;
            Ok((row.place()?, p_kw, required(row, "min_kvar")?..=required(row, "max_kvar")?))
        };
        for (place, p_kw, q_kvar) in table::read_table(path, &RANGE_COLUMNS, range)? {
            probing = probing.load_between(place, p_kw, q_kvar);
        }
    }
    let plan = probing.design()?;

    if range.is_none() && !arguments.has("ranges") {
        terminal::tell("note: the voltage limits hold at the nominal loads only; see --range");
    }
    if arguments.flag("csv") {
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
        return table::write_table(
            out,
            ["snapshot", "bus", "phase", "output_kw", "output_kvar"],
            rows,
        );
    }
    if layout::is_demonstration(arguments) {
        let unmetered = terminal::some_of(metering.unmetered());
        writeln!(out, "IEEE 34, Scenario C, in which {unmetered} are unmetered\n")?;
    }
    Ok(if arguments.flag("full") { write!(out, "{plan:#}") } else { write!(out, "{plan}") }?)
}
