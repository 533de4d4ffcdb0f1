//! Repeats the experiments of Bhela, Kekatos and Veeramachaneni, "Enhancing Observability in Distribution
//! Grids using Smart Meter Data", and writes a table and a plot for each.

#[path = "../common/mod.rs"]
mod common;
mod noiseless;
mod noisy;
mod plot;
mod setup;

use std::{io::Write, path::PathBuf, process::ExitCode};

use common::Result;
use lexopt::prelude::*;
use setup::Outcome;

const HELP: &str = "\
Repeats the paper's experiments on the IEEE 34-node feeder, with its relaxation beside the default method.
The loads and the sunshine are simulated: the paper's Pecan Street data are not used.

Usage: paper OUT_DIR [--seed N]

Writes NAME.csv and NAME.svg into OUT_DIR, which is created if need be:
  condition   the Jacobian's condition number in Scenarios A and B, over 1,000 pairs of states
  success     how often exact readings give back the state, against the change of solar output
  snr         the error against the readings' signal-to-noise ratio
  day         the error of WLS and WLAV from 10:00 to 16:00, with the paper's noise

Options:
  --seed N    the seed of all random draws [default: 0]
  -h, --help  print this text
";

type Experiment = fn(u64) -> Result<Outcome>;

const EXPERIMENTS: [(&str, Experiment); 4] = [
    ("condition", noiseless::condition),
    ("success", noiseless::success),
    ("snr", noisy::snr),
    ("day", noisy::day),
];

fn main() -> ExitCode {
    common::run(example)
}

fn example(arguments: &mut lexopt::Parser, out: &mut dyn Write) -> Result {
    let (mut folder, mut seed) = (None, 0);
    while let Some(argument) = arguments.next()? {
        match argument {
            Short('h') | Long("help") => return Ok(out.write_all(HELP.as_bytes())?),
            Long("seed") => seed = common::value(arguments, "--seed")?,
            Value(path) if folder.is_none() => folder = Some(PathBuf::from(path)),
            other => return Err(other.unexpected().into()),
        }
    }
    let folder = folder.ok_or_else(|| common::usage("OUT_DIR is missing"))?;
    std::fs::create_dir_all(&folder).map_err(common::in_file(&folder))?;
    writeln!(out, "Loads and sunshine are simulated; the paper's Pecan Street data are not used.")?;
    for (number, (name, experiment)) in (1..).zip(EXPERIMENTS) {
        writeln!(
            out,
            "\n[{number}/{}] {}.csv and .svg",
            EXPERIMENTS.len(),
            folder.join(name).display()
        )?;
        out.flush()?;
        let Outcome { table, plot, summary } = experiment(seed)?;
        common::write(folder.join(name).with_extension("csv"), table)?;
        common::write(folder.join(name).with_extension("svg"), plot)?;
        summary.iter().try_for_each(|line| writeln!(out, "  {line}"))?;
    }
    Ok(())
}
