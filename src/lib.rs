//! Tells a distribution utility what its meters can see, and estimates what they cannot.
//!
//! Most buses of a feeder have no real-time meter. Solar output changes fast and ordinary loads slowly, so
//! several snapshots solved together reveal loads that no single one can. The method is that of Bhela, Kekatos
//! and Veeramachaneni, "Enhancing Observability in Distribution Grids using Smart Meter Data".
//!
//! ```
//! use feederscope::{CoupledEstimator, Metering, Observability, feeders, simulate::Simulation};
//!
//! let grid = feeders::ieee34();
//! let metering = Metering::builder(&grid).metered([822, 832, 888, 846]).unmetered([820, 890, 844]).build()?;
//! assert!(Observability::check(&grid, &metering)?.is_observable());
//!
//! let snapshots = Simulation::new(&metering).solar(822, 270.0).run()?.snapshots;
//! let estimate = CoupledEstimator::new(&grid, &metering)?.solve(&snapshots)?;
//! assert_eq!(estimate.load(890)?.to_string(), "450.0 ± 0.0 kW, 225.0 ± 0.0 kvar");
//! # Ok::<(), feederscope::Error>(())
//! ```
//!
//! # Where to look
//!
//! | To | Use |
//! |---|---|
//! | Describe a grid, or read one | [`Grid::builder`], [`formats::read_grid`] |
//! | Say what is read where | [`Metering::builder`], [`Sensor`], [`UnmeteredLoad`] |
//! | Hand over readings | [`Snapshot`], [`Reading`], [`formats::read_readings`], [`formats::MeterExport`] |
//! | Learn what the meters can see, and how well | [`Observability::check`], [`Precision::expected`] |
//! | Estimate | [`CoupledEstimator::solve`], [`Tracker`] |
//! | Learn from a history, and audit the records | [`learning::Learner`] |
//! | Deal with bad readings and jumping loads | [`CoupledEstimator::reject_bad_data`], [`CoupledEstimator::follow_steps`] |
//! | Write results out | [`formats::ResultTable`] |
//! | Place meters, or probe with inverters | [`planning`] |
//! | Try things without data | [`PowerFlow`], [`simulate`], [`feeders`] |
//! | Follow the paper | [`Jacobian`], [`sdp`] |
//!
//! # Conventions
//!
//! Buses keep your own [`Id`]s. Names carry their unit: kW, kvar, amperes, degrees, and per unit of a bus's
//! nominal voltage. Power at a bus is net consumption, so generation is negative; power at a branch flows from
//! the bus into it. A sigma is a standard deviation: zero means exact, and infinity undetermined.
//!
//! The library opens no file and prints nothing. Bad input is an [`Error`]; how a solver fared is a [`Status`].
//!
//! # Features
//!
//! - `rayon`: [`CoupledEstimator::solve_batch`] and [`learning`] use all cores.
//! - `psd`: the relaxation with true PSD cones, which covers meshed grids. It links the system's OpenBLAS.

mod error;
mod estimator;
pub mod feeders;
pub mod formats;
mod grid;
mod id;
mod jacobian;
pub mod learning;
mod metering;
mod observability;
pub mod planning;
pub mod sdp;
pub mod simulate;
mod solvers;
pub mod study;

pub use error::{Error, Result};
pub use estimator::{
    ChiSquare, CoupledEstimator, Estimate, FaultKind, LoadStep, Loss, Measured, MeterFault, Method,
    Progress, Rejection, Residual, Selection, SnapshotEstimate, Status, Tracker, Undetermined,
};
pub use grid::{
    Admittance, Branch, BranchKind, Bus, End, Generator, Grid, GridBuilder, Impedance, Load,
    LoadModel, Phase, Place, Shunt, Source, Winding,
};
pub use id::Id;
pub use jacobian::{
    BranchFlow, GridState, Jacobian, JacobianColumn, JacobianNode, JacobianRow, Part, Power,
    Voltage,
};
pub use metering::{
    Accuracy, Metering, MeteringBuilder, Quantity, Reading, Sensor, Site, Snapshot, Tolerances,
    UnmeteredLoad,
};
pub use observability::{
    Bottleneck, Caveat, CriticalSensor, DarkGroup, Determined, Observability, ObservabilityOptions,
    PathCriterion, Precision, Role, RoleCounts,
};
pub use solvers::{
    PowerFlow,
    summary::{LinearSolver, SolverStart, SolverStop, SolverSummary},
};

/// Runs the snippets of the README and of the manual's pages as tests.
#[cfg(doctest)]
mod pages {
    macro_rules! pages {
        ($($name:ident: $path:literal,)*) => {$(
            #[doc = include_str!($path)]
            mod $name {}
        )*};
    }
    pages! {
        readme: "../README.md",
        manual: "../docs/manual.md",
        learning: "../docs/learning.md",
        audit: "../docs/audit.md",
        uncertainty: "../docs/uncertainty.md",
        bad_data: "../docs/bad-data.md",
        three_phase: "../docs/three-phase.md",
        observability: "../docs/observability.md",
        grid_files: "../docs/grid-files.md",
        opendss: "../docs/opendss.md",
        power_flow: "../docs/power-flow.md",
        tables: "../docs/tables.md",
        meter_exports: "../docs/meter-exports.md",
        planning: "../docs/planning.md",
        relaxation: "../docs/relaxation.md",
    }
}
