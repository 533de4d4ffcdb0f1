//! The paper's semidefinite relaxation, as data that can be inspected, exported or solved.
//!
//! Powers and squared voltages are linear in `V = v·vᴴ`. Asking only for `V ⪰ 0`, and not for rank one, makes
//! the estimation problem convex. The cost is the misfit of the readings plus `α·Tr(M·V)` with `M = −B`, which
//! draws `V` toward rank one.
//!
//! The relaxation needs no start, but it seldom has rank one where loads are unmetered, and its loads may then
//! be far off. [`CoupledEstimator`](crate::CoupledEstimator) is the better way to an estimate.
//!
//! ```
//! use feederscope::{Metering, feeders, sdp::{Relaxation, RelaxationOptions}, simulate::Simulation};
//!
//! let grid = feeders::ieee34();
//! let metering = Metering::builder(&grid).build()?;
//! let run = Simulation::new(&metering).run()?;
//!
//! let relaxation = Relaxation::new(&grid, &metering, &run.snapshots, &RelaxationOptions::new())?;
//! assert_eq!(relaxation.blocks().len(), 2 * 33);
//! let solution = relaxation.solve()?;
//! assert!(solution.rank_one_gap < 1e-4);
//! println!("{}", solution.states[0].voltage(890)?);
//! # Ok::<(), feederscope::Error>(())
//! ```

mod blocks;
mod cliques;
mod data;
mod flows;
mod formulation;
mod options;
mod recovery;
mod relaxation;

pub use data::{Block, Constraint, Entry, Meaning, Relation, Terms, Unknown, Variable};
pub use options::{ConeForm, RelaxationOptions};
pub use relaxation::{Relaxation, Solution};
