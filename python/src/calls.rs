//! What every call shares: errors, ids, and work that Ctrl-C can stop.

use std::{
    sync::{
        Arc, Mutex, PoisonError,
        atomic::{AtomicBool, Ordering},
        mpsc::{self, RecvTimeoutError},
    },
    thread,
    time::Duration,
};

use feederscope::{Error, Id, Place, study::StudyError};
use pyo3::{exceptions::PyRuntimeError, prelude::*, types::PyByteArray};

pyo3::import_exception!(feederscope.errors, InputError);
pyo3::import_exception!(feederscope.errors, NoSolutionError);
pyo3::import_exception!(feederscope.errors, UnsupportedError);

/// How often a waiting call looks for Ctrl-C and reports its progress.
const PATIENCE: Duration = Duration::from_millis(50);

/// The stack of a main thread, which the library is tested on.
const STACK_BYTES: usize = 8 << 20;

pub type Result<T> = std::result::Result<T, StudyError>;

/// The Python exception for an error.
pub fn raise(error: impl Into<StudyError>) -> PyErr {
    let error = error.into();
    let message = error.to_string();
    match error {
        StudyError::Other(cause) | StudyError::InFile { cause, .. } => match cause {
            Error::NoSolution { .. } => NoSolutionError::new_err(message),
            Error::Unsupported { .. } => UnsupportedError::new_err(message),
            _ => InputError::new_err(message),
        },
        _ => InputError::new_err(message),
    }
}

/// The value of an option that takes one of a few words.
pub fn choice<T: Copy>(name: &str, word: &str, choices: &[(&str, T)]) -> Result<T> {
    let found = choices.iter().find(|one| one.0.eq_ignore_ascii_case(&word.replace('_', "-")));
    found.map(|one| one.1).ok_or_else(|| {
        let words: Vec<_> = choices.iter().map(|one| one.0).collect();
        StudyError::Usage(format!("{name} cannot be {word:?}: it is one of {}", words.join(", ")))
    })
}

/// An id as Python has it.
#[derive(IntoPyObject)]
pub enum Name {
    Number(i64),
    Text(String),
}

impl From<&Id> for Name {
    fn from(id: &Id) -> Self {
        id.as_number().map_or_else(|| Self::Text(id.to_string()), Self::Number)
    }
}

/// A bus and its phase.
pub type Located = (Name, Option<String>);

pub fn located(place: &Place) -> Located {
    ((&place.bus).into(), place.phase.map(|phase| phase.to_string()))
}

/// Numbers as `numpy.frombuffer` takes them.
pub fn buffer<'py>(py: Python<'py>, numbers: &[f64]) -> PyResult<Bound<'py, PyByteArray>> {
    PyByteArray::new_with(py, size_of_val(numbers), |bytes| {
        let pairs = bytes.as_chunks_mut().0.iter_mut().zip(numbers);
        pairs.for_each(|(bytes, number)| *bytes = number.to_ne_bytes());
        Ok(())
    })
}

/// What the work and the caller who waits for it tell each other.
#[derive(Default)]
pub struct Watch {
    is_cancelled: AtomicBool,
    progress: Mutex<Option<(&'static str, usize, usize)>>,
}

impl Watch {
    pub fn is_cancelled(&self) -> bool {
        self.is_cancelled.load(Ordering::Relaxed)
    }

    pub fn report(&self, stage: &'static str, done: usize, total: usize) {
        *self.progress.lock().unwrap_or_else(PoisonError::into_inner) = Some((stage, done, total));
    }

    fn take(&self) -> Option<(&'static str, usize, usize)> {
        self.progress.lock().unwrap_or_else(PoisonError::into_inner).take()
    }
}

/// Does some work on a thread of its own, and waits for it without the GIL. On Ctrl-C, or an exception in
/// `progress`, the call returns at once, and the work ends when it next looks at its [`Watch`].
pub fn watched<T: Send + 'static>(
    py: Python<'_>,
    progress: Option<&Bound<'_, PyAny>>,
    work: impl FnOnce(&Watch) -> Result<T> + Send + 'static,
) -> PyResult<T> {
    let (watch, (sender, mut receiver)) = (Arc::new(Watch::default()), mpsc::channel());
    let theirs = Arc::clone(&watch);
    // Nobody receives after Ctrl-C, which is no error.
    thread::Builder::new()
        .stack_size(STACK_BYTES)
        .spawn(move || drop(sender.send(work(&theirs))))?;
    loop {
        let waiting = &mut receiver;
        let received = py.detach(move || waiting.recv_timeout(PATIENCE));
        let attended = py.check_signals().and_then(|()| match progress.zip(watch.take()) {
            Some((callback, state)) => callback.call1(state).map(drop),
            None => Ok(()),
        });
        attended.inspect_err(|_| watch.is_cancelled.store(true, Ordering::Relaxed))?;
        match received {
            Ok(result) => return result.map_err(raise),
            Err(RecvTimeoutError::Timeout) => {}
            Err(RecvTimeoutError::Disconnected) => {
                return Err(PyRuntimeError::new_err(
                    "feederscope failed within; please report this",
                ));
            }
        }
    }
}

/// The same for work that has no steps to stop between.
pub fn interruptible<T: Send + 'static>(
    py: Python<'_>,
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> PyResult<T> {
    watched(py, None, |_| work())
}
