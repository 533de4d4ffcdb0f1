//! Buses, branches, loads and sources, and the validated [`Grid`] that they form.

mod assembly;
mod branch;
mod builder;
mod core;
mod correction;
mod elements;
mod index;
pub(crate) mod matrix;
mod model;
pub(crate) mod network;
mod phase;
pub(crate) mod response;
mod topology;
mod two_port;
mod units;
pub(crate) mod wiring;

pub(crate) use branch::TapChanger;
pub use branch::{Branch, BranchKind, End, Winding};
pub use builder::GridBuilder;
pub use elements::{Bus, Generator, Load, LoadModel, Shunt, Source};
pub use model::Grid;
pub use phase::{Phase, Place};
pub use units::{Admittance, Impedance};
