//! Solves the power flow of a grid file, and prints each bus's voltage as CSV.

mod common;

use std::{io::Write, path::PathBuf, process::ExitCode};

use feederscope::{Id, PowerFlow, formats};
use lexopt::prelude::*;

const HELP: &str = "\
Solves the power flow of a grid, and prints the CSV table bus,[phase,]v_pu,angle_deg.

Usage: powerflow GRID [OPTIONS]

  GRID              A MATPOWER case (.m) or a power-grid-model input file (.json)
  --three-phase     Solve each phase on its own
  --frequency HZ    The frequency of a power-grid-model grid [default: 50]
  -h, --help        Print this text
";

fn main() -> ExitCode {
    common::run(powerflow)
}

fn powerflow(arguments: &mut lexopt::Parser, out: &mut dyn Write) -> common::Result {
    let (mut path, mut three_phase, mut frequency_hz) = (None, false, None);
    while let Some(argument) = arguments.next()? {
        match argument {
            Long("three-phase") => three_phase = true,
            Long("frequency") => frequency_hz = Some(common::value(arguments, "--frequency")?),
            Short('h') | Long("help") => return Ok(out.write_all(HELP.as_bytes())?),
            Value(given) if path.is_none() => path = Some(PathBuf::from(given)),
            _ => return Err(argument.unexpected().into()),
        }
    }
    let path = path.ok_or_else(|| common::usage("a grid file is needed"))?;

    let bytes = common::read(&path)?;
    let grid = if formats::is_pgm(&bytes) {
        let model = formats::read_pgm(&bytes).map_err(common::in_file(&path))?;
        common::note_pgm(&model, true);
        model.three_phase(three_phase).frequency_hz(frequency_hz.unwrap_or(50.0)).grid()
    } else if frequency_hz.is_some() {
        return Err(common::usage("--frequency applies only to power-grid-model files"));
    } else if three_phase {
        formats::read_three_phase_grid(&bytes)
    } else {
        formats::read_grid(&bytes)
    };
    let grid = grid.map_err(common::in_file(&path))?;
    let state = PowerFlow::new(&grid).solve()?;
    if grid.de_energised().next().is_some() {
        let buses = common::some_of(grid.de_energised());
        common::note(format_args!("note: no source reaches these buses, which read 0: {buses}"));
    }

    writeln!(out, "bus,{}v_pu,angle_deg", if three_phase { "phase," } else { "" })?;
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

/// An id as a cell that a spreadsheet does not take for a formula.
///
/// The only names in grid files are those of star buses, such as `-7/star`, so none needs quotes.
fn cell(id: &Id) -> String {
    let text = id.to_string();
    if id.as_number().is_none() && text.starts_with(['=', '+', '-', '@']) {
        format!("'{text}")
    } else {
        text
    }
}
