//! Messages, exit codes and the progress bar.

use std::{
    fmt::Display,
    io::{self, BufWriter, IsTerminal, Write},
    process::ExitCode,
};

use feederscope::study::StudyError;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use crate::Result;

/// Runs a program on standard output.
///
/// The exit code is 2 for a wrong command line and 1 for any other error. A reader that closes the pipe
/// early, as `head` does, is no error.
pub(crate) fn run(program: impl FnOnce(&mut dyn Write) -> Result) -> ExitCode {
    let mut out = BufWriter::new(io::stdout().lock());
    let result = program(&mut out);
    let flushed = out.flush();
    let Err(error) = result.and_then(|()| Ok(flushed?)) else { return ExitCode::SUCCESS };
    if error.downcast_ref::<io::Error>().is_some_and(|e| e.kind() == io::ErrorKind::BrokenPipe) {
        ExitCode::SUCCESS
    } else if matches!(error.downcast_ref(), Some(StudyError::Usage(_))) {
        tell(format_args!("error: {error} (see --help)"));
        ExitCode::from(2)
    } else {
        tell(format_args!("error: {error}"));
        ExitCode::FAILURE
    }
}

/// Writes a line to standard error.
pub(crate) fn tell(message: impl Display) {
    // With standard error closed there is nobody left to tell.
    let _ = writeln!(io::stderr(), "{}", with_flags(message));
}

/// Writes each note to standard error.
pub(crate) fn notes(notes: impl IntoIterator<Item = impl Display>) {
    notes.into_iter().for_each(|note| tell(format_args!("note: {note}")));
}

/// Spells the library's options as flags: ``the option `time_zone` `` is --time-zone.
pub(crate) fn with_flags(message: impl Display) -> String {
    let message = message.to_string();
    let mut parts = message.split("the option `");
    let start = parts.next().unwrap_or_default();
    let flags = parts.map(|part| match part.split_once('`') {
        Some((option, rest)) => {
            let flag =
                option.strip_suffix("_s").map_or(option.into(), |stem| format!("{stem}-seconds"));
            format!("--{}{rest}", flag.replace('_', "-"))
        }
        None => part.to_owned(),
    });
    format!("{start}{}", flags.collect::<String>())
}

/// The first few items of a list, and how many follow.
pub(crate) fn some_of(mut items: impl Iterator<Item = impl Display>) -> String {
    let shown: Vec<_> = items.by_ref().take(12).map(|item| item.to_string()).collect();
    match items.count() {
        0 => shown.join(", "),
        more => format!("{} and {more} more", shown.join(", ")),
    }
}

/// A bar on standard error that clears itself at the end, and is shown only on a terminal.
pub fn progress(steps: usize, message: &str) -> ProgressBar {
    if !io::stderr().is_terminal() {
        return ProgressBar::hidden();
    }
    let style = ProgressStyle::with_template("{msg} {wide_bar} {percent} %, {eta} left")
        .unwrap_or_else(|_| ProgressStyle::default_bar());
    ProgressBar::new(steps as u64)
        .with_style(style)
        .with_message(message.to_owned())
        .with_finish(ProgressFinish::AndClear)
}
