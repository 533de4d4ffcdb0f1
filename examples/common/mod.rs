//! What the examples share: arguments, files, errors and a progress bar.
//!
//! An example's `main` is `common::run(example)`. The example writes to the stream that it is given and
//! never calls `println!`, which panics on a closed pipe.

// Each example compiles this module anew, and uses only a part of it.
#![allow(dead_code)]

use std::{
    fmt::Display,
    fs::File,
    io::{self, BufWriter, IsTerminal, Read, Write},
    path::Path,
    process::ExitCode,
    str::FromStr,
};

use feederscope::{Grid, Id, formats};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

/// Any error, shown to the user as one plain message.
pub type Result<T = ()> = std::result::Result<T, Box<dyn std::error::Error>>;

/// The most bytes read from one file, so that an endless stream is refused and does not fill the memory.
const MOST_BYTES: u64 = 2 << 30;

/// Runs an example on the command line and standard output.
///
/// The exit code is 2 for a wrong command line and 1 for any other error. A reader that closes the pipe
/// early, as `head` does, is no error.
pub fn run(example: impl FnOnce(&mut lexopt::Parser, &mut dyn Write) -> Result) -> ExitCode {
    let mut out = BufWriter::new(io::stdout().lock());
    let result = example(&mut lexopt::Parser::from_env(), &mut out);
    let flushed = out.flush();
    let Err(error) = result.and_then(|()| Ok(flushed?)) else { return ExitCode::SUCCESS };
    if error.downcast_ref::<io::Error>().is_some_and(|e| e.kind() == io::ErrorKind::BrokenPipe) {
        ExitCode::SUCCESS
    } else if error.is::<lexopt::Error>() {
        note(format_args!("error: {error} (see --help)"));
        ExitCode::from(2)
    } else {
        note(format_args!("error: {error}"));
        ExitCode::FAILURE
    }
}

/// Writes a line to standard error.
pub fn note(message: impl Display) {
    // With standard error closed there is nobody left to tell.
    let _ = writeln!(io::stderr(), "{message}");
}

/// An error in the command line.
pub fn usage(message: impl Display) -> Box<dyn std::error::Error> {
    Box::new(lexopt::Error::from(message.to_string()))
}

/// The value of the option that was just read, such as `--window`.
pub fn value<T: FromStr<Err: Display>>(arguments: &mut lexopt::Parser, option: &str) -> Result<T> {
    let text = arguments.value()?;
    let text = text.to_string_lossy();
    text.trim().parse().map_err(|cause| usage(format!("{option} cannot be {text:?}: {cause}")))
}

/// The value of an option that takes one of a few words.
pub fn choice<T: Clone>(
    arguments: &mut lexopt::Parser,
    option: &str,
    choices: &[(&str, T)],
) -> Result<T> {
    let text: String = value(arguments, option)?;
    let found = choices.iter().find(|(word, _)| word.eq_ignore_ascii_case(&text));
    found.map(|(_, choice)| choice.clone()).ok_or_else(|| {
        let words: Vec<_> = choices.iter().map(|(word, _)| *word).collect();
        usage(format!("{option} cannot be {text:?}: it is one of {}", words.join(", ")))
    })
}

/// The value of an option that takes comma-separated ids.
pub fn ids(arguments: &mut lexopt::Parser, option: &str) -> Result<Vec<Id>> {
    let text: String = value(arguments, option)?;
    Ok(text.split(',').map(str::trim).filter(|id| !id.is_empty()).map(Id::from).collect())
}

/// Puts a file's path before an error: `.map_err(in_file(path))`.
pub fn in_file<E: Display>(path: &Path) -> impl Fn(E) -> Box<dyn std::error::Error> {
    move |error| format!("{}: {error}", path.display()).into()
}

/// A file's content.
pub fn read(path: impl AsRef<Path>) -> Result<Vec<u8>> {
    let path = path.as_ref();
    let file = File::open(path).map_err(in_file(path))?;
    let size = file.metadata().map_or(0, |metadata| metadata.len());
    let mut bytes = Vec::new();
    if size <= MOST_BYTES {
        bytes.reserve(size as usize);
        file.take(MOST_BYTES + 1).read_to_end(&mut bytes).map_err(in_file(path))?;
    }
    if size.max(bytes.len() as u64) > MOST_BYTES {
        return Err(in_file(path)(format!("it is larger than {} GiB", MOST_BYTES >> 30)));
    }
    Ok(bytes)
}

/// Writes a file.
pub fn write(path: impl AsRef<Path>, content: impl AsRef<[u8]>) -> Result {
    std::fs::write(&path, content).map_err(in_file(path.as_ref()))
}

/// The grid in a MATPOWER or power-grid-model file, which are told apart by their content.
pub fn read_grid(path: impl AsRef<Path>, three_phase: bool) -> Result<Grid> {
    let bytes = read(&path)?;
    let grid = if formats::is_pgm(&bytes) {
        formats::read_pgm(&bytes).and_then(|model| {
            note_pgm(&model, false);
            model.three_phase(three_phase).grid()
        })
    } else if three_phase {
        formats::read_three_phase_grid(&bytes)
    } else {
        formats::read_grid(&bytes)
    };
    grid.map_err(in_file(path.as_ref()))
}

/// Says on standard error what was left out of a power-grid-model file, and for a power flow what it lacks.
pub fn note_pgm(model: &formats::PgmModel, for_power_flow: bool) {
    if model.unknown_attributes().next().is_some() {
        let names = some_of(model.unknown_attributes());
        note(format_args!("note: these attributes are unknown, and were not read: {names}"));
    }
    if for_power_flow && model.unspecified().next().is_some() {
        let ids = some_of(model.unspecified());
        note(format_args!(
            "note: these appliances lack p_specified, q_specified or u_ref, taken as 0, 0 and 1: {ids}"
        ));
    }
}

/// The first few items of a list, and how many follow.
pub fn some_of(mut items: impl Iterator<Item = impl Display>) -> String {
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
    let style = ProgressStyle::with_template("{msg} {wide_bar} {pos}/{len}, {eta} left")
        .unwrap_or_else(|_| ProgressStyle::default_bar());
    ProgressBar::new(steps as u64)
        .with_style(style)
        .with_message(message.to_owned())
        .with_finish(ProgressFinish::AndClear)
}
