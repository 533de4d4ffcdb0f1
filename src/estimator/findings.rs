//! What the checks on a window can find.

use std::fmt;

use crate::{
    grid::Place,
    id::list,
    metering::{Reading, Sensor},
};

/// What the checks have found.
#[derive(Debug, Clone, Default)]
pub(super) struct Findings {
    pub rejected: Vec<Rejection>,
    pub faults: Vec<MeterFault>,
    pub steps: Vec<LoadStep>,
}

/// A reading that was left out as bad.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Rejection {
    /// The position of its snapshot in the window.
    pub snapshot: usize,
    /// The reading.
    pub reading: Reading,
    /// What the other readings say that it should have been, in its own unit.
    pub expected: f64,
    /// How many standard deviations it was off, counting the uncertainty of `expected` too.
    pub normalised_residual: f64,
    /// Other sensors whose being wrong in its place would explain the readings about as well.
    pub rivals: Vec<Sensor>,
}

/// How a meter is wrong.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub enum FaultKind {
    /// It reads minus the true value, as with a current transformer fitted backward.
    ReversedSign,
    /// It reads a multiple of the true value, as with a wrong transformer ratio or unit.
    #[non_exhaustive]
    WrongScale {
        /// The reading over the true value.
        factor: f64,
    },
    /// It repeats one value.
    Stuck,
    /// It is wrong in most snapshots, in none of those ways.
    Biased,
}

/// A sensor that is wrong throughout a window. All its readings are left out.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct MeterFault {
    /// The sensor.
    pub sensor: Sensor,
    /// How it is wrong.
    pub kind: FaultKind,
}

/// A jump of an unmetered load, far beyond its drift.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct LoadStep {
    /// The position in the window of the first snapshot after the jump.
    pub snapshot: usize,
    /// The load that jumped. If the meters cannot tell several apart, all of them, the likeliest first.
    pub places: Vec<Place>,
    /// The change of their active power together.
    pub p_kw: f64,
    /// The change of their reactive power together.
    pub q_kvar: f64,
}

impl fmt::Display for Rejection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (unit, off) = (self.reading.sensor.quantity.unit(), self.normalised_residual.abs());
        write!(
            f,
            "{}: {off:.1} sigma from the {:.4} {unit} that the other readings give",
            self.reading, self.expected
        )?;
        if self.rivals.is_empty() {
            Ok(())
        } else {
            write!(f, " (or else the fault is in: {})", list(&self.rivals))
        }
    }
}

impl fmt::Display for MeterFault {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.kind {
            FaultKind::ReversedSign => write!(f, "{} has its sign reversed", self.sensor),
            FaultKind::WrongScale { factor } => {
                write!(f, "{} reads {factor:.3} times the true value", self.sensor)
            }
            FaultKind::Stuck => write!(f, "{} is stuck", self.sensor),
            FaultKind::Biased => write!(f, "{} is wrong in most snapshots", self.sensor),
        }
    }
}

impl fmt::Display for LoadStep {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let subject = if self.places.len() == 1 { "bus" } else { "one of the buses" };
        write!(
            f,
            "{:+.1} kW and {:+.1} kvar at {subject} {}",
            self.p_kw,
            self.q_kvar,
            list(&self.places)
        )
    }
}

impl Findings {
    /// Forgets what was found in the first snapshots, and counts from the next.
    pub fn skip(&mut self, snapshots: usize) {
        let keep = |snapshot: &mut usize| {
            snapshot.checked_sub(snapshots).map(|later| *snapshot = later).is_some()
        };
        self.rejected.retain_mut(|rejection| keep(&mut rejection.snapshot));
        self.steps.retain_mut(|step| keep(&mut step.snapshot));
    }
}
