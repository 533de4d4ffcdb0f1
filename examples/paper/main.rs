//! Repeats the experiments of Bhela, Kekatos and Veeramachaneni, "Enhancing Observability in Distribution
//! Grids using Smart Meter Data", and writes a table and a plot for each.

mod noiseless;
mod noisy;
mod plot;
mod setup;

use std::{io::Write, process::ExitCode};

use feederscope_cli::{
    Command, Program, Result,
    arguments::{Arguments, option, positional, usage},
    files,
};
use setup::Outcome;

const ABOUT: &str = "\
Repeats the paper's experiments on the IEEE 34-node feeder, with its relaxation beside the default method.
The loads and the sunshine are simulated: the paper's Pecan Street data are not used.";

const FILES: &str = "\
Writes NAME.csv and NAME.svg into OUT_DIR, which is created if need be:
  condition   the Jacobian's condition number in Scenarios A and B, over 1,000 pairs of states
  success     how often exact readings give back the state, against the change of solar output
  snr         the error against the readings' signal-to-noise ratio
  day         the error of WLS and WLAV from 10:00 to 16:00, with the paper's noise";

type Experiment = fn(u64) -> Result<Outcome>;

const EXPERIMENTS: [(&str, Experiment); 4] = [
    ("condition", noiseless::condition),
    ("success", noiseless::success),
    ("snr", noisy::snr),
    ("day", noisy::day),
];

fn main() -> ExitCode {
    Program { command, run }.main()
}

fn command() -> Command {
    Command::new("paper").about(ABOUT).after_help(FILES).args([
        positional("OUT_DIR", "Where the tables and plots go"),
        option("seed", "N", "The seed of all random draws [default: 0]"),
    ])
}

fn run(arguments: &Arguments, out: &mut dyn Write) -> Result {
    let seed = arguments.value("seed")?.unwrap_or(0);
    let folder = arguments.path("OUT_DIR").ok_or_else(|| usage("OUT_DIR is missing"))?;
    std::fs::create_dir_all(folder).map_err(files::in_file(folder))?;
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
        files::write(folder.join(name).with_extension("csv"), table)?;
        files::write(folder.join(name).with_extension("svg"), plot)?;
        summary.iter().try_for_each(|line| writeln!(out, "  {line}"))?;
    }
    Ok(())
}
