//! `check`: what a layout of meters determines on a grid, and how well.

use std::io::Write;

use clap::Command;
use feederscope::{Observability, feeders::Scenario};

use crate::{
    Program, Result,
    arguments::{Arguments, flag, option},
    files, layout, tolerances,
};

/// Says what a layout of meters determines.
pub const CHECK: Program = Program { command, run };

#[rustfmt::skip]
fn command() -> Command {
    let command = Command::new("check")
        .about("Says what a layout of meters determines on a grid, and how well; the exit code is 0 whatever the verdict")
        .args([
            option("fewest", "LIMIT", "Search for the fewest snapshots that make it observable, up to LIMIT"),
            flag("critical", "List the sensors whose loss would raise the deficiency"),
            flag("no-precision", "Leave the expected precision out"),
            tolerances::planning_option(),
            flag("full", "Do not cut long lists short"),
            option("plot", "FILE", "Write a picture of the feeder, as SVG"),
        ]);
    layout::declare(command).mut_arg("GRID", |grid| grid.required(true))
}

fn run(arguments: &Arguments, out: &mut dyn Write) -> Result {
    let mut options = Observability::options()
        .snapshots(layout::snapshots(arguments)?)
        .tolerances(tolerances::for_planning(arguments)?)
        .accuracy(layout::accuracy(arguments)?);
    if arguments.flag("no-precision") {
        options = options.skip_precision(true);
    }
    let limit = arguments.value("fewest")?;
    let metering = layout::metering(arguments, Scenario::A)?;
    let report = options.check(metering.grid(), &metering)?;
    let fewest = limit.map(|limit| report.fewest_snapshots(limit)).transpose()?;
    if let Some(path) = arguments.path("plot") {
        files::write(path, report.to_svg())?;
    }

    if arguments.flag("full") { write!(out, "{report:#}") } else { write!(out, "{report}") }?;
    match limit.zip(fewest) {
        Some((_, Some(snapshots))) => writeln!(out, "\nfewest snapshots: {snapshots}")?,
        Some((limit, None)) => writeln!(out, "\nfewest snapshots: none up to {limit}")?,
        None => {}
    }
    if arguments.flag("critical") {
        let critical = report.critical_sensors();
        writeln!(out, "\ncritical sensors: {} of {}", critical.len(), metering.sensors().count())?;
        for each in critical {
            let when = if each.in_each_snapshot { "in each snapshot" } else { "in some snapshots" };
            writeln!(out, "  {}, needed {when}", each.sensor)?;
        }
    }
    Ok(())
}
