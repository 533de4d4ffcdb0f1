//! `reproduce`: the headline figures of learning, from the simulator alone.

use std::io::Write;

use clap::Command;
use feederscope::learning::{FindingKind, Learner};

use crate::{
    Program, Result,
    arguments::{Arguments, option},
    terminal,
    trial::{Score, Trial, ieee34, street},
};

/// Compares learning with load allocation over many simulated histories.
pub const REPRODUCE: Program = Program { command, run };

fn command() -> Command {
    Command::new("reproduce")
        .about("Reproduces the headline figures: learning beside load allocation, on simulated histories")
        .args([
            option("draws", "N", "Histories of each feeder, each with fresh loads and errors [default: 20]"),
            option("seed", "N", "Of the first [default: 0]"),
        ])
}

fn run(arguments: &Arguments, out: &mut dyn Write) -> Result {
    let draws = arguments.count("draws")?.unwrap_or(20);
    let first: u64 = arguments.value("seed")?.unwrap_or(0);
    let feeders: [fn(u64) -> Result<Trial>; 2] = [ieee34::trial, street::trial];
    for simulate in feeders {
        let bar = terminal::progress(draws, "learning");
        let (mut story, mut pooled) = (String::new(), [Score::default(), Score::default()]);
        let (mut planted, mut found, mut moved) = (0, 0, 0);
        for draw in 0..draws {
            let trial = simulate(first.wrapping_add(draw as u64))?;
            let learner = Learner::new(trial.metering.grid(), &trial.metering)?;
            let learned = learner.learn(&trial.run.snapshots)?;
            let scores = [trial.score_of_allocation()?, trial.score(&[learned.estimate()])?];
            for (all, one) in pooled.iter_mut().zip(scores) {
                all.loads.join(&one.loads);
                all.voltages.join(&one.voltages);
            }
            planted += trial.faults.len();
            found += trial.found(learned.findings());
            let kinds = learned.findings().iter().map(|finding| finding.kind);
            moved += kinds
                .filter(|kind| matches!(kind, FindingKind::Phase | FindingKind::Ratio))
                .count();
            story = trial.story;
            bar.inc(1);
        }
        drop(bar);

        writeln!(out, "{story}\n")?;
        writeln!(
            out,
            "  {:17} {:>16} {:>13} {:>18} {:>13}",
            format!("{draws} draws"),
            "load error, kW",
            "in 95 % band",
            "voltage error, pu",
            "in 95 % band"
        )?;
        for (name, Score { loads, voltages, .. }) in
            ["load allocation", "learning"].iter().zip(&pooled)
        {
            writeln!(
                out,
                "  {name:17} {:>16.2} {:>11.1} % {:>18.5} {:>11.1} %",
                loads.rmse(),
                loads.covered_percent(),
                voltages.rmse(),
                voltages.covered_percent()
            )?;
        }
        let false_ones = moved - found;
        writeln!(
            out,
            "  wrong taps and phases: {found} of {planted} found, and {false_ones} named falsely\n"
        )?;
        out.flush()?;
    }
    Ok(writeln!(
        out,
        "Errors are root mean squares, over the unmetered active loads and over all voltages."
    )?)
}
