//! Sparse least squares with exact constraints, by multifrontal elimination.
//!
//! It serves every grid and window, and never forms normal equations: exact rows are eliminated by Gauss's
//! method and weighted ones by Householder reflections, so weights may lie many orders of magnitude apart.

mod covariance;
mod factor;
mod front;
mod plan;

pub(crate) use factor::{Factor, Target};
pub(crate) use plan::Plan;
