//! Power flow, Gauss-Newton, covariances and the conic adapter.

pub(crate) mod cones;
pub(crate) mod gauss_newton;
pub(crate) mod linear;
mod local;
mod mixing;
pub(crate) mod posterior;
mod power_flow;
pub(crate) mod priors;
pub(crate) mod problem;
pub(crate) mod sparse;
pub(crate) mod start;
mod sweep;
mod tree;

pub use power_flow::PowerFlow;
