//! The one error type of the crate.

use crate::id::Id;

/// The result of a fallible call.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Bad input, or a request that cannot be met. Each message names the item at fault and the cause.
///
/// How well a solver did is no error: see [`Status`](crate::Status).
#[derive(Debug, Clone, PartialEq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A part of the grid is inconsistent.
    #[error("{element}: {cause}")]
    #[non_exhaustive]
    InvalidGrid {
        /// The bus, branch, load or source at fault.
        element: String,
        /// What is wrong with it.
        cause: String,
    },
    /// A bus id is not in the grid.
    #[error("{context}: bus {bus} is not in the grid")]
    #[non_exhaustive]
    UnknownBus {
        /// The id that was given.
        bus: Id,
        /// What referred to it.
        context: String,
    },
    /// A sensor, or the description of an unmetered load, is inconsistent.
    #[error("{item}: {cause}")]
    #[non_exhaustive]
    InvalidMetering {
        /// The sensor or load at fault.
        item: String,
        /// What is wrong with it.
        cause: String,
    },
    /// A reading cannot be used.
    #[error("{reading}: {cause}")]
    #[non_exhaustive]
    InvalidReading {
        /// The reading at fault, with its row if it came from a file.
        reading: String,
        /// What is wrong with it.
        cause: String,
    },
    /// No state of the grid satisfies all the readings that are declared exact.
    #[error("exact readings contradict each other (give them a sigma if they are rounded or noisy): {}", readings.join("; "))]
    #[non_exhaustive]
    ContradictoryReadings {
        /// The readings that are missed the most, each with the amount.
        readings: Vec<String>,
    },
    /// An option or argument is out of range.
    #[error("{name}: {cause}")]
    #[non_exhaustive]
    InvalidOption {
        /// The option.
        name: String,
        /// Its value and the rule that it breaks.
        cause: String,
    },
    /// A file's content cannot be read.
    #[error("{format}{}: {cause}", line.map(|line| format!(", line {line}")).unwrap_or_default())]
    #[non_exhaustive]
    Parse {
        /// The kind of file.
        format: String,
        /// The line of the fault, counted from 1, where it has one.
        line: Option<usize>,
        /// What was expected and what was found.
        cause: String,
    },
    /// The input is valid, but this call or this build does not cover it.
    #[error("{what} is not supported: {cause}")]
    #[non_exhaustive]
    Unsupported {
        /// What was asked for.
        what: String,
        /// Why not, and what to use in its place.
        cause: String,
    },
    /// The problem has no solution, or none was found, so that there are no numbers to return.
    #[error("{problem} has no solution: {cause}")]
    #[non_exhaustive]
    NoSolution {
        /// What was being solved.
        problem: String,
        /// What stands in the way.
        cause: String,
    },
    /// A progress callback asked to stop.
    #[error("cancelled by the caller")]
    Cancelled,
    /// An iteration stopped short, with no evidence that there is no solution.
    #[error("{problem} did not converge: {cause}")]
    #[non_exhaustive]
    NotConverged {
        /// What was being solved.
        problem: String,
        /// How far it came.
        cause: String,
    },
}

impl Error {
    pub(crate) fn grid(element: impl ToString, cause: impl ToString) -> Self {
        Self::InvalidGrid { element: element.to_string(), cause: cause.to_string() }
    }

    pub(crate) fn unknown_bus(bus: &Id, context: impl ToString) -> Self {
        Self::UnknownBus { bus: bus.clone(), context: context.to_string() }
    }

    pub(crate) fn metering(item: impl ToString, cause: impl ToString) -> Self {
        Self::InvalidMetering { item: item.to_string(), cause: cause.to_string() }
    }

    pub(crate) fn reading(reading: impl ToString, cause: impl ToString) -> Self {
        Self::InvalidReading { reading: reading.to_string(), cause: cause.to_string() }
    }

    pub(crate) fn option(name: impl ToString, cause: impl ToString) -> Self {
        Self::InvalidOption { name: name.to_string(), cause: cause.to_string() }
    }

    pub(crate) fn parse(format: impl ToString, line: Option<usize>, cause: impl ToString) -> Self {
        Self::Parse { format: format.to_string(), line, cause: cause.to_string() }
    }

    pub(crate) fn unsupported(what: impl ToString, cause: impl ToString) -> Self {
        Self::Unsupported { what: what.to_string(), cause: cause.to_string() }
    }

    pub(crate) fn no_solution(problem: impl ToString, cause: impl ToString) -> Self {
        Self::NoSolution { problem: problem.to_string(), cause: cause.to_string() }
    }
}
