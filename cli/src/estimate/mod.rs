//! `estimate`: a grid's voltages and loads from its meters' readings, or from a simulation.

mod day;
mod options;
mod output;

use std::{
    fs::File,
    io::Write,
    ops::ControlFlow,
    path::Path,
    time::{Duration, Instant},
};

use feederscope::{
    Estimate, Snapshot,
    study::{Event, Input, Mode, ReadOptions, StreamedInput, Study, Summary},
};

use crate::{
    Program, Result,
    arguments::Arguments,
    files,
    terminal::{self, tell, with_flags},
    trial,
};
use day::Day;
use output::Output;

/// Estimates a grid's voltages and loads.
pub const ESTIMATE: Program = Program { command: options::command, run };

/// A table is read twice to be streamed. That is worth it from this size on, and always with a model, whose
/// solving takes far longer.
const STREAMED_BYTES: u64 = 256 << 20;

enum Readings {
    Whole(Input),
    Streamed(Box<StreamedInput<'static>>),
}

fn run(arguments: &Arguments, out: &mut dyn Write) -> Result {
    let (options, mut study) = options::read(arguments)?;
    let seed = arguments.value("seed")?.unwrap_or(0);
    let (mut day, mut weeks) = (None, None);
    let readings = match arguments.path("GRID") {
        Some(path) => read(arguments, path, &options, &study)?,
        None if study.mode == Some(Mode::History) => {
            Readings::Whole(weeks.insert(trial::ieee34::trial(seed)?).input())
        }
        None => {
            let (input, truth) = Day::simulate(seed, &mut study)?;
            day = Some(truth);
            Readings::Whole(input)
        }
    };
    terminal::notes(match &readings {
        Readings::Whole(input) => input.notes(),
        Readings::Streamed(input) => input.notes(),
    });

    let mut output = Output::new(arguments, out)?;
    let is_text = output.is_text();
    let mut score = day.as_ref().filter(|_| is_text).map(Day::score);
    let summary = solve(&study, &readings, |window, estimate| {
        output.add(window, estimate)?;
        score.as_mut().map_or(Ok(()), |score| score.add(window, estimate))
    })?;
    if arguments.flag("timing") {
        let time = validation_time(&readings)? + summary.solve_time();
        tell(format_args!("solve_ms: {:.4}", time.as_secs_f64() * 1e3));
    }
    if summary.windows() > 0 {
        if !is_text {
            summary.warnings(false).iter().for_each(|line| tell(format_args!("warning: {line}")));
            let findings = summary.learned().into_iter().flat_map(|learned| learned.findings());
            findings.for_each(|finding| tell(format_args!("finding: {finding}")));
            summary.second_solutions().into_iter().for_each(tell);
        }
        // The files come first, as a closed pipe ends the program.
        let written = output.write_files(&summary);
        output.finish()?;
        match (score, weeks) {
            _ if !is_text => {}
            (Some(score), _) => score.report(&study, &readings, &summary, out)?,
            (_, Some(weeks)) => weeks.report(&summary, out)?,
            _ => report(&summary, arguments.flag("full"), out)?,
        }
        if let Some(second) = summary.second_solutions().filter(|_| is_text) {
            writeln!(out, "\n{second}")?;
        }
        written?;
    }
    summary.shortfall().map_or(Ok(()), |cause| Err(cause.into()))
}

fn read(
    arguments: &Arguments,
    grid: &Path,
    options: &ReadOptions,
    study: &Study,
) -> Result<Readings> {
    let file = files::grid_file(grid, arguments.value("frequency")?)?;
    let paths = arguments.paths("READINGS");
    // A pipe cannot be read twice.
    if let [path] = &paths[..]
        && let Some(size) = path.metadata().ok().filter(|one| one.is_file()).map(|one| one.len())
        && study.mode != Some(Mode::History)
        && (study.model.is_some() || size > STREAMED_BYTES)
    {
        let (name, path) = (path.display().to_string(), path.clone());
        if let Some(input) = StreamedInput::scan(&file, &name, move || File::open(&path), options)?
        {
            return Ok(Readings::Streamed(Box::new(input)));
        }
    }
    Ok(Readings::Whole(Input::read(&file, &files::read_all(&paths)?, options)?))
}

/// Runs a study under a progress bar, and shows each estimate to `each`, whose error ends the run.
fn solve(
    study: &Study,
    readings: &Readings,
    mut each: impl FnMut(&[Snapshot], &Estimate) -> Result,
) -> Result<Summary> {
    let (bar, mut outcome) = (terminal::progress(0, ""), Ok(()));
    let follow = |event: Event<'_>| {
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
    };
    let summary = match readings {
        Readings::Whole(input) => study.run(input, follow),
        Readings::Streamed(input) => study.run_streamed(input, follow),
    };
    outcome?;
    Ok(summary?)
}

/// The reader has validated each grid already, so it is built again to be timed.
fn validation_time(readings: &Readings) -> Result<Duration> {
    let time = |grid: &feederscope::Grid| {
        let (builder, start) = (grid.to_builder(), Instant::now());
        Ok(builder.build().map(|_grid| start.elapsed())?)
    };
    match readings {
        Readings::Whole(input) => input.grids().map(time).sum(),
        Readings::Streamed(input) => time(input.grid()),
    }
}

/// The first few unmetered loads of a history.
fn unmetered_loads(summary: &Summary, estimate: &Estimate, out: &mut dyn Write) -> Result {
    const SHOWN: usize = 20;
    let count = summary.unmetered().count();
    if count > 0 {
        writeln!(
            out,
            "\n{:24} {:>20} {:>20}",
            "unmetered loads, kW", "mean ± sigma", "latest ± sigma"
        )?;
    }
    for place in summary.unmetered().take(SHOWN) {
        let (mean, latest) = (estimate.load(place)?.p_kw, estimate.latest().load(place)?.p_kw);
        let digits = if mean.value.abs() < 10.0 { 2 } else { 1 };
        writeln!(out, "  {:22} {mean:>20.digits$} {latest:>20.digits$}", format!("bus {place}"))?;
    }
    if count > SHOWN {
        writeln!(out, "  and {} more; see --csv", count - SHOWN)?;
    }
    Ok(())
}

/// The last window's own report, unless it `is_printed`, and what the whole run showed.
fn report(summary: &Summary, is_printed: bool, out: &mut dyn Write) -> Result {
    if let Some(learned) = summary.learned() {
        writeln!(out, "{}", with_flags(summary))?;
        return unmetered_loads(summary, &learned.estimate(), out);
    }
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
