//! Every equation of the grid and of its meters, with its derivative, defined once.
//!
//! The unknowns of a snapshot are the node voltages, the series currents of the links and the powers of the
//! ports. Keeping all three makes each equation local and a zero impedance harmless.

pub(crate) mod constants;
pub(crate) mod equations;
pub(crate) mod factors;
mod labelled;
pub(crate) mod scalar;
mod state;
pub(crate) mod system;
pub(crate) mod variables;
pub(crate) mod window;

pub use labelled::{Jacobian, JacobianColumn, JacobianNode, JacobianRow, Part};
pub use state::{BranchFlow, GridState, Power, Voltage};
