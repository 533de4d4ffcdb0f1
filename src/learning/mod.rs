//! Learning a feeder from its history, and auditing its records.
//!
//! A [`Learner`] takes the grid as it is filed and the readings as they come. It fits the loads' habits, the
//! meters' fixed errors and the grid's impedances and taps in one model, and returns an estimate of every snapshot
//! whose error bars include what is still unknown of those, a list of [`Finding`]s, and a [`Model`] for new readings.

mod audit;
mod circuit;
mod corrections;
mod dense;
mod filter;
mod finding;
mod fit;
mod history;
mod learner;
mod loads;
mod model;
mod posterior;
mod problem;

pub use self::{
    finding::{Finding, FindingKind, Setting},
    learner::{Learned, Learner},
    model::Model,
};
pub use crate::metering::Tolerances;
