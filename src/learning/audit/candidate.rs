//! One way in which the records may be wrong, and what the families of those have in common.

use std::ops::Range;

use super::hypothesis::{Change, Hypothesis};
use crate::{
    learning::{
        FindingKind,
        dense::Matrix,
        filter::{Frame, Setting, Smoothed, Step},
        history::History,
    },
    metering::Site,
};

/// The logarithm of the prior odds against any one fault of a kind. It is shared out among that kind's candidates.
const RARITY: f64 = 6.0;

/// How a candidate acts on the likelihood.
#[derive(Debug, Clone, Copy)]
pub(super) enum Column {
    /// It changes the predicted readings, as its family fills in.
    Probe(usize),
    /// It moves the prior of a constant.
    Prior(usize),
    /// It frees a constant that is otherwise zero, to within this sigma.
    Pinned(usize, f64),
    /// It adds variation, and its gain is known already. It acts like some amount of a constant, or of a probe
    /// after the constants.
    Variance { gain: f64, like: Option<(usize, f64)> },
}

impl Column {
    /// The position among so many constants and the probes after them of what it acts like, and how much of that.
    pub fn along(self, constants: usize) -> Option<(usize, f64)> {
        match self {
            Self::Probe(probe) => Some((constants + probe, 1.0)),
            Self::Prior(constant) | Self::Pinned(constant, _) => Some((constant, 1.0)),
            Self::Variance { like, .. } => like,
        }
    }
}

pub(super) struct Candidate {
    pub kind: FindingKind,
    /// The corrections that it makes or alters.
    pub subjects: Vec<String>,
    /// As a rival explanation.
    pub says: String,
    pub column: Column,
    /// The prior sigma of its amount, unless that is one.
    pub spread: Option<f64>,
    /// The amounts that are no fault.
    pub trifling: Range<f64>,
    /// By how many of its own sigmas the gain of a fault that is either there or not must exceed the cost.
    pub margin: f64,
    /// By how much the logarithm of the prior falls.
    pub cost: f64,
    /// For an amount.
    pub change: Box<dyn Fn(f64) -> Change>,
}

impl Candidate {
    /// A fault that is either there or not.
    pub fn fixed(
        kind: FindingKind,
        subjects: Vec<String>,
        says: String,
        column: Column,
        cost: f64,
        change: Change,
    ) -> Self {
        Self {
            kind,
            subjects,
            says,
            column,
            spread: None,
            trifling: 0.0..0.0,
            margin: 0.0,
            cost,
            change: Box::new(move |_| change.clone()),
        }
    }

    pub fn excludes(&self, other: &Self) -> bool {
        self.subjects.iter().any(|subject| other.subjects.contains(subject))
    }
}

/// The cost of one of so many faults of a kind.
pub(super) fn rarity(count: usize) -> f64 {
    RARITY + (count.max(1) as f64).ln()
}

/// The name of a correction.
pub(super) fn subject(kind: FindingKind, of: &dyn std::fmt::Display) -> String {
    format!("{kind} {of}")
}

/// What has been fitted, and under which account of the records.
#[derive(Clone, Copy)]
pub(super) struct Case<'a> {
    pub setting: Setting<'a>,
    /// The exact one, by the constants.
    pub gradient: &'a [f64],
    pub hypothesis: &'a Hypothesis,
    pub history: &'a History,
    pub unknown_phases: &'a [Site],
}

/// The candidates of some kinds.
pub(super) trait Family: Sync {
    /// Sees each snapshot in the light of all, from the last to the first.
    fn survey(&mut self, _step: &Step, _smoothed: &Smoothed) {}

    /// After the survey. Its probes are numbered from `first` on.
    fn candidates(&mut self, first: usize) -> Vec<Candidate>;

    /// Writes each probe's change of a snapshot's rows, from the `first` row of a matrix on.
    fn fill(&self, _frame: &Frame, _changes: &mut Matrix, _first: usize) {}
}
