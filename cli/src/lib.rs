//! The code of the `feederscope` command, which the library's examples share, and whose access to files the Python
//! package shares. It is no stable API.

pub mod arguments;
mod branches;
mod check;
mod demo;
mod estimate;
pub mod files;
mod layout;
mod place;
mod powerflow;
mod probe;
mod reading;
mod reproduce;
mod table;
pub mod terminal;
pub mod tolerances;
mod trial;

use std::{io::Write, process::ExitCode};

use arguments::Arguments;
pub use check::CHECK;
pub use clap::Command;
use clap::{Arg, value_parser};
use clap_complete::Shell;
pub use estimate::ESTIMATE;
pub use place::PLACE;
pub use powerflow::POWERFLOW;
pub use probe::PROBE;
pub use reproduce::REPRODUCE;

/// Any error, shown to the user as one plain message.
pub type Result<T = ()> = std::result::Result<T, Box<dyn std::error::Error>>;

/// A subcommand, which can also be a program of its own.
pub struct Program {
    /// Its name, its help and its arguments.
    pub command: fn() -> Command,
    /// Its work. It writes to the stream that it is given, and never calls `println!`, which panics on a closed pipe.
    pub run: fn(&Arguments, &mut dyn Write) -> Result,
}

const PROGRAMS: [Program; 8] =
    [ESTIMATE, CHECK, PLACE, PROBE, POWERFLOW, demo::DEMO, REPRODUCE, COMPLETIONS];

const COMPLETIONS: Program = Program {
    command: || {
        Command::new("completions")
            .about("Prints a script that completes this command in a shell")
            .arg(Arg::new("SHELL").required(true).value_parser(value_parser!(Shell)))
            .after_help("For bash: source <(feederscope completions bash)")
    },
    run: |arguments, out| {
        let shell = *arguments.0.get_one::<Shell>("SHELL").ok_or("SHELL is missing")?;
        let mut script = Vec::new();
        clap_complete::generate(shell, &mut command(), "feederscope", &mut script);
        Ok(out.write_all(&script)?)
    },
};

impl Program {
    /// Runs it as a program of its own, on the command line and standard output.
    pub fn main(&self) -> ExitCode {
        terminal::run(|out| match arguments::parse((self.command)(), out)? {
            Some(matches) => (self.run)(&Arguments(matches), out),
            None => Ok(()),
        })
    }
}

fn command() -> Command {
    Command::new("feederscope")
        .version(env!("CARGO_PKG_VERSION"))
        .about(
            "Tells a distribution utility what its meters can see, and estimates what they cannot",
        )
        .after_help("To try it: feederscope demo street")
        .arg_required_else_help(true)
        .subcommands(PROGRAMS.iter().map(|program| (program.command)()))
}

/// Runs the `feederscope` command.
pub fn main() -> ExitCode {
    terminal::run(|out| {
        let matches = arguments::parse(command(), out)?;
        let Some((name, matches)) = matches.and_then(|mut all| all.remove_subcommand()) else {
            return Ok(());
        };
        let program = PROGRAMS.iter().find(|program| (program.command)().get_name() == name);
        program.map_or(Ok(()), |program| (program.run)(&Arguments(matches), out))
    })
}
