//! The estimator, its results, and the checks that keep it from being confidently wrong.

mod alternatives;
mod coupled;
mod diagnostics;
#[allow(dead_code)]
mod engine;
mod estimate;
mod faults;
mod findings;
mod fit;
mod measured;
mod memory;
mod options;
mod report;
mod robust;
mod screening;
mod selection;
mod series;
mod solved;
mod suspects;
mod tracker;

pub use coupled::CoupledEstimator;
pub use diagnostics::{ChiSquare, Residual};
#[allow(unused_imports)]
pub(crate) use engine::{Engine, ErrorBars, Follower, Outside};
pub use estimate::{Estimate, SnapshotEstimate, Status, Undetermined};
pub use findings::{FaultKind, LoadStep, MeterFault, Rejection};
pub use measured::Measured;
pub use options::{Loss, Method};
pub use selection::Selection;
pub use series::Progress;
pub use tracker::Tracker;
