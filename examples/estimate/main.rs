//! Estimates a grid's voltages and loads from its meters' readings, or from a simulated day.

#[path = "../common/mod.rs"]
mod common;
mod day;
mod input;
mod options;
mod second;
mod solve;
mod summary;

use std::{collections::BTreeSet, io::Write, process::ExitCode, time::Duration};

use feederscope::{Estimate, Place, Snapshot, formats::ResultTable};

use crate::{
    common::{Result, note},
    day::Day,
    input::Input,
    options::{HELP, Options, Output},
    second::SecondSolutions,
    solve::{Job, Mode},
    summary::Summary,
};

fn main() -> ExitCode {
    common::run(estimate)
}

/// What a run leaves behind.
#[derive(Default)]
struct Results {
    table: ResultTable,
    summary: Summary,
    second: SecondSolutions,
    unmetered: BTreeSet<Place>,
    last: Option<Estimate>,
    failures: usize,
    busy: Duration,
}

fn estimate(arguments: &mut lexopt::Parser, out: &mut dyn Write) -> Result {
    let Some(options) = Options::parse(arguments)? else {
        return Ok(out.write_all(HELP.as_bytes())?);
    };
    let (input, day) = match &options.grid {
        Some(path) => (input::read(path, &options)?, None),
        None => Day::simulate(options.seed.unwrap_or(0)).map(|(input, day)| (input, Some(day)))?,
    };
    let mode = Mode::of(&options, input.default_window);
    let mut score = day.as_ref().filter(|_| options.output == Output::Report).map(Day::score);
    let results = solve_all(&input, mode, &options, |window, estimate| {
        if options.full && options.output == Output::Report {
            writeln!(out, "{estimate}\n")?;
        }
        score.as_mut().map_or(Ok(()), |score| score.add(window, estimate))
    })?;

    if options.timing {
        note(format_args!("solve_ms: {:.4}", results.busy.as_secs_f64() * 1e3));
    }
    if results.summary.windows > 0 {
        if options.output != Output::Report {
            results
                .summary
                .short_warnings()
                .iter()
                .for_each(|line| note(format_args!("warning: {line}")));
        }
        if options.second_solutions && options.output != Output::Report {
            note(&results.second);
        }
        // The plot comes first, as a closed pipe ends the program.
        let plotted = options
            .plot
            .as_ref()
            .map(|path| common::write(path, results.table.to_svg(&results.unmetered)?));
        match (options.output, score) {
            (Output::Csv, _) => out.write_all(results.table.to_csv().as_bytes())?,
            (Output::Json, _) => out.write_all(results.table.to_json().as_bytes())?,
            (Output::Report, Some(score)) => score.report(&input, mode, &results.summary, out)?,
            (Output::Report, None) => report(&input, mode, &results, options.full, out)?,
        }
        if options.second_solutions && options.output == Output::Report {
            writeln!(out, "\n{}", results.second)?;
        }
        plotted.transpose()?;
    }
    outcome(&results)
}

/// An error if some window has no estimate, or one that did not converge.
fn outcome(results: &Results) -> Result {
    let all = results.failures + results.summary.windows;
    let cause = match (results.failures, results.summary.not_converged.len()) {
        (0, 0) => return Ok(()),
        (1, _) if all == 1 => "there is no estimate".into(),
        (_, 1) if all == 1 => "the estimate did not converge".into(),
        (failed, 0) => format!("no estimate for {failed} of {all} windows"),
        (0, short) => format!("{short} of {all} windows did not converge"),
        (failed, short) => {
            format!("no estimate for {failed} of {all} windows, and {short} did not converge")
        }
    };
    Err(cause.into())
}

/// Solves every window and shows it to `each`. One that fails is reported, and the rest go on.
fn solve_all(
    input: &Input,
    mode: Mode,
    options: &Options,
    mut each: impl FnMut(&[Snapshot], &Estimate) -> Result,
) -> Result<Results> {
    let mut results = Results::default();
    let bar = common::progress(input.snapshots(), "estimating");
    for series in &input.series {
        let mut job = Job::new(series, &input.unmetered, options)?;
        results.unmetered.extend(job.metering.unmetered());
        if mode != Mode::Windows(1) && series.snapshots.len() > 1 {
            results.summary.assumed_constant.extend(job.metering.assumed_constant());
        }
        let search =
            options.second_solutions.then(|| (job.estimator.clone(), job.metering.clone()));
        job.run(mode, |window, result| {
            bar.inc(window.len() as u64);
            match result {
                Ok(estimate) => {
                    if options.output != Output::Report || options.plot.is_some() {
                        results.table.push(&estimate)?;
                    }
                    results.summary.add(window, &estimate);
                    if let Some((estimator, metering)) = &search {
                        results.second.search(estimator, metering, window)?;
                    }
                    each(window, &estimate)?;
                    results.last = Some(estimate);
                }
                Err(error) => {
                    bar.suspend(|| {
                        note(format_args!("error: at {}: {error}", summary::name(window)))
                    });
                    results.failures += 1;
                }
            }
            Ok(())
        })?;
        results.busy += job.busy;
    }
    Ok(results)
}

/// The last window's own report, and what the whole run showed.
fn report(
    input: &Input,
    mode: Mode,
    results: &Results,
    is_printed: bool,
    out: &mut dyn Write,
) -> Result {
    let summary = &results.summary;
    if let Some(last) = results.last.as_ref().filter(|_| !is_printed) {
        writeln!(out, "{}{last}", if summary.windows > 1 { "latest " } else { "" })?;
    }
    if summary.windows > 1 {
        let gap = if is_printed { "" } else { "\n" };
        writeln!(
            out,
            "{gap}all {} snapshots, {mode}: {} readings used",
            input.snapshots(),
            summary.used_readings
        )?;
        if let Some([(low, low_at), (high, high_at)]) = &summary.extremes {
            writeln!(out, "voltages: {low:.4} pu at {low_at} to {high:.4} pu at {high_at}")?;
        }
        summary.warnings().iter().try_for_each(|line| writeln!(out, "{line}"))?;
    }
    Ok(())
}
