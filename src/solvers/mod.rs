//! Power flow, Gauss-Newton, covariances and the conic adapter.

pub(crate) mod cones;
pub(crate) mod guess;
pub(crate) mod linear;
mod local;
pub(crate) mod lu;
pub(crate) mod minimiser;
mod mixing;
pub(crate) mod posterior;
mod power_flow;
pub(crate) mod priors;
pub(crate) mod problem;
pub(crate) mod restore;
pub(crate) mod sparse;
pub(crate) mod starts;
mod stepper;
pub(crate) mod summary;
mod sweep;
mod tree;

pub use power_flow::PowerFlow;
pub(crate) use tree::{LANES, vectorised};
