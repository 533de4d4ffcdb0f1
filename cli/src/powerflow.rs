//! `powerflow`: each bus's voltage at the grid file's loads.

use std::io::Write;

use clap::Command;
use feederscope::{Id, PowerFlow, formats::ResultTable};

use crate::{
    Program, Result,
    arguments::{Arguments, flag, option, positional, usage},
    branches::{self, BranchFiles},
    files,
    layout::GRID_HELP,
    terminal,
};

/// Solves the power flow of a grid file.
pub const POWERFLOW: Program = Program { command, run };

#[rustfmt::skip]
fn command() -> Command {
    Command::new("powerflow")
        .about("Solves the power flow of a grid, and prints the CSV table bus,[phase,]v_pu,angle_deg")
        .args([
            positional("GRID", GRID_HELP),
            flag("three-phase", "Solve each phase on its own, as an OpenDSS circuit always is"),
            option("frequency", "HZ", "The frequency of a power-grid-model grid [default: 50]"),
        ])
        .args(branches::options())
}

fn run(arguments: &Arguments, out: &mut dyn Write) -> Result {
    let path = arguments.path("GRID").ok_or_else(|| usage("a grid file is needed"))?;
    files::check_outputs(arguments, &["branches", "losses"], &["GRID"])?;
    let file = files::grid_file(path, arguments.value("frequency")?)?;
    let grid = file.grid(arguments.flag("three-phase"))?;
    terminal::notes(file.notes(&grid, true));
    let state = PowerFlow::new(&grid).solve()?;
    if grid.de_energised().next().is_some() {
        let buses = terminal::some_of(grid.de_energised());
        terminal::notes([format!("no source reaches these buses, which read 0: {buses}")]);
    }

    let mut branches = BranchFiles::create(arguments)?;
    if branches.is_wanted() {
        let mut table = ResultTable::new().with_branches();
        table.push_state("", &state)?;
        branches.write(&table)?;
    }

    writeln!(out, "bus,{}v_pu,angle_deg", if grid.is_three_phase() { "phase," } else { "" })?;
    for place in grid.places() {
        let voltage = state.voltage(&place)?;
        write!(out, "{},", cell(&place.bus))?;
        if let Some(phase) = place.phase {
            write!(out, "{phase},")?;
        }
        // Rounding first keeps an angle of -1e-15 from being printed with a sign.
        let angle_deg = (voltage.angle_deg * 1e10).round() / 1e10 + 0.0;
        writeln!(out, "{:.12},{angle_deg:.10}", voltage.magnitude_pu)?;
    }
    Ok(())
}

/// An id as one cell, which a spreadsheet does not take for a formula.
fn cell(id: &Id) -> String {
    let mut text = id.to_string();
    if id.as_number().is_none() && text.trim_start().starts_with(['=', '+', '-', '@']) {
        text.insert(0, '\'');
    }
    if text.contains([',', ';', '\t', '"', '\n', '\r']) {
        text = format!("\"{}\"", text.replace('"', "\"\""));
    }
    text
}
