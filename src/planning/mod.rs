//! Where to put meters, and how to probe the grid with inverters.
//!
//! [`Placement`] chooses among [`Candidate`] meters, and [`Probing`] chooses the set-points of [`Inverter`]s.
//! Both judge a choice by the expected error of a [`Target`], and report an [`Outlook`] before and after.
//! The same input always gives the same answer.
//!
//! ```
//! use feederscope::{feeders::{self, Scenario}, planning::Placement};
//!
//! let grid = feeders::ieee34();
//! let repair = Placement::new(&grid, &Scenario::B.metering(&grid)?).meet_criterion()?;
//! assert_eq!(repair.additions().len(), 1);
//! println!("{repair}");
//! # Ok::<(), feederscope::Error>(())
//! ```

mod outlook;
mod placement;
mod probing;
mod target;

pub use outlook::Outlook;
pub use placement::{Candidate, Placement, Recommendation};
pub use probing::{Inverter, Probing, ProbingPlan, SetPoint};
pub use target::Target;
