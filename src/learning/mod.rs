//! Learning a feeder from its history, and auditing its records.
//!
//! A [`Learner`] takes the grid as it is filed and the readings as they come. It fits the loads' habits, the
//! meters' fixed errors and the grid's impedances and taps in one model, and returns an estimate of every snapshot
//! whose error bars include what is still unknown of those, a list of [`Finding`]s, and a [`Model`] for new readings.
//!
//! ```
//! use feederscope::{
//!     CoupledEstimator, Tolerances, feeders::{self, Scenario}, learning::{Learner, Model}, simulate::History,
//! };
//!
//! let grid = feeders::ieee34();
//! let metering = Scenario::C.metering(&grid)?;
//! let run = History::new(&metering).snapshots(49).errors(Tolerances::default()).run()?;
//! let (past, present) = run.snapshots.split_at(48);
//!
//! let learned = Learner::new(&grid, &metering)?.learn(past)?;
//! println!("{learned}\n{}", learned.estimate().latest().load(890)?.p_kw);
//!
//! let model = Model::from_json(learned.model().to_json())?;
//! let now = CoupledEstimator::new(&grid, &metering)?.model(&model)?.solve(present)?;
//! assert!(now.load(890)?.p_kw.sigma.is_finite());
//! # Ok::<(), feederscope::Error>(())
//! ```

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
