//! Observability analysis and multi-snapshot state estimation for distribution grids.

mod error;
mod estimator;
pub mod feeders;
pub mod formats;
mod grid;
mod id;
mod jacobian;
mod metering;
mod observability;
pub mod planning;
pub mod sdp;
pub mod simulate;
mod solvers;

pub use error::{Error, Result};
pub use estimator::*;
pub use grid::{
    Admittance, Branch, BranchKind, Bus, End, Generator, Grid, GridBuilder, Impedance, Load,
    LoadModel, Phase, Place, Shunt, Source, Winding,
};
pub use id::Id;
pub use jacobian::*;
pub use metering::{
    Accuracy, Metering, MeteringBuilder, Quantity, Reading, Sensor, Site, Snapshot, UnmeteredLoad,
};
pub use observability::*;
pub use solvers::PowerFlow;
