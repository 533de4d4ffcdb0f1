//! `estimate`: a grid's voltages and loads from its meters' readings, or from a simulation.

mod day;
mod options;
mod output;

use std::{
    io::Write,
    ops::ControlFlow,
    time::{Duration, Instant},
};

use feederscope::{
    Estimate, Snapshot,
    study::{Event, Input, Study, Summary},
};

use crate::{
    Program, Result,
    arguments::Arguments,
    files,
    terminal::{self, tell, with_flags},
};
use day::Day;
use output::Output;

/// Estimates a grid's voltages and loads.
pub const ESTIMATE: Program = Program { command: options::command, run };

fn run(arguments: &Arguments, out: &mut dyn Write) -> Result {
    let (options, mut study) = options::read(arguments)?;
    let (frequency_hz, seed) = (arguments.value("frequency")?, arguments.value("seed")?);
    let (input, day) = match arguments.path("GRID") {
        Some(path) => {
            let file = files::grid_file(path, frequency_hz)?;
            (Input::read(&file, &files::read_all(&arguments.paths("READINGS"))?, &options)?, None)
        }
        None => {
            Day::simulate(seed.unwrap_or(0), &mut study).map(|(input, day)| (input, Some(day)))?
        }
    };
    terminal::notes(input.notes());

    let mut output = Output::new(arguments, out)?;
    let is_text = output.is_text();
    let mut score = day.as_ref().filter(|_| is_text).map(Day::score);
    let summary = solve(&study, &input, |window, estimate| {
        output.add(window, estimate)?;
        score.as_mut().map_or(Ok(()), |score| score.add(window, estimate))
    })?;
    if arguments.flag("timing") {
        let time = validation_time(&input)? + summary.solve_time();
        tell(format_args!("solve_ms: {:.4}", time.as_secs_f64() * 1e3));
    }
    if summary.windows() > 0 {
        if !is_text {
            summary.warnings(false).iter().for_each(|line| tell(format_args!("warning: {line}")));
            summary.second_solutions().into_iter().for_each(tell);
        }
        // The files come first, as a closed pipe ends the program.
        let written = output.write_files(&summary);
        output.finish()?;
        match score {
            Some(score) => score.report(&study, &input, &summary, out)?,
            None if is_text => report(&summary, arguments.flag("full"), out)?,
            None => {}
        }
        if let Some(second) = summary.second_solutions().filter(|_| is_text) {
            writeln!(out, "\n{second}")?;
        }
        written?;
    }
    summary.shortfall().map_or(Ok(()), |cause| Err(cause.into()))
}

/// Runs a study under a progress bar, and shows each estimate to `each`, whose error ends the run.
fn solve(
    study: &Study,
    input: &Input,
    mut each: impl FnMut(&[Snapshot], &Estimate) -> Result,
) -> Result<Summary> {
    let (bar, mut outcome) = (terminal::progress(0, ""), Ok(()));
    let summary = study.run(input, |event| {
        match event {
            Event::Progress { stage, done, total, .. } => {
                if bar.message() != stage {
                    bar.reset_eta();
                    bar.set_message(stage);
                }
                bar.set_length(total as u64);
                bar.set_position(done as u64);
            }
            Event::Solved(window, estimate) => outcome = each(window, estimate),
            Event::Failed(_, message) => bar.suspend(|| tell(format_args!("error: {message}"))),
            _ => {}
        }
        if outcome.is_ok() { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
    });
    outcome?;
    Ok(summary?)
}

/// The reader has validated each grid already, so it is built again to be timed.
fn validation_time(input: &Input) -> Result<Duration> {
    let time = |grid: &feederscope::Grid| {
        let (builder, start) = (grid.to_builder(), Instant::now());
        Ok(builder.build().map(|_grid| start.elapsed())?)
    };
    input.grids().map(time).sum()
}

/// The last window's own report, unless it `is_printed`, and what the whole run showed.
fn report(summary: &Summary, is_printed: bool, out: &mut dyn Write) -> Result {
    let is_series = summary.windows() > 1;
    if let Some(last) = summary.last().filter(|_| !is_printed) {
        writeln!(out, "{}{last}", if is_series { "latest " } else { "" })?;
    }
    if is_series {
        writeln!(out, "{}{}", if is_printed { "" } else { "\n" }, with_flags(summary))?;
    } else {
        summary.advice().iter().try_for_each(|line| writeln!(out, "{}", with_flags(line)))?;
    }
    Ok(())
}
