//! What can go wrong in a study.

use crate::error::Error;

pub(super) type Result<T> = std::result::Result<T, StudyError>;

/// An [`Error`] with the name of the file that it is in, or options that do not go together.
#[derive(Debug, Clone, PartialEq, thiserror::Error)]
#[non_exhaustive]
pub enum StudyError {
    /// The caller could not supply a file.
    #[error("{name}: {cause}")]
    #[non_exhaustive]
    Unreadable {
        /// The file.
        name: String,
        /// The caller's reason.
        cause: String,
    },
    /// A file's content is at fault.
    #[error("{name}: {cause}")]
    #[non_exhaustive]
    InFile {
        /// The file.
        name: String,
        /// What is wrong in it.
        cause: Error,
    },
    /// Options contradict each other, or do not apply to these files.
    #[error("{0}")]
    Usage(String),
    /// Anything else.
    #[error(transparent)]
    Other(#[from] Error),
}

/// Puts a file's name before an error: `.map_err(in_file(name))`.
pub(super) fn in_file(name: &str) -> impl Fn(Error) -> StudyError {
    move |cause| StudyError::InFile { name: name.into(), cause }
}

pub(super) fn unreadable<E: ToString>(name: &str) -> impl Fn(E) -> StudyError {
    move |cause| StudyError::Unreadable { name: name.into(), cause: cause.to_string() }
}

pub(super) fn usage<T>(message: impl Into<String>) -> Result<T> {
    Err(StudyError::Usage(message.into()))
}
