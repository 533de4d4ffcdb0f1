//! Power flow, Gauss-Newton and the conic adapter.

pub(crate) mod cones;
pub(crate) mod linear;
mod power_flow;
pub(crate) mod sparse;
mod sweep;

pub use power_flow::PowerFlow;
