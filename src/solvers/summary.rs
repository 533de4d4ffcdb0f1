//! How an estimate was found.

use std::fmt;

/// What computed the last steps. `docs/maths.md` says which problems each covers.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum LinearSolver {
    /// Blocks of fixed size on a radial grid.
    Tree,
    /// The same snapshot by snapshot, for a long window.
    TreeOverTime,
    /// Blocks of fixed size on a meshed grid.
    Mesh,
    /// Multifrontal QR, which covers every problem.
    Sparse,
    /// The interior point method of the relaxation.
    Conic,
}

/// Where the minimiser set out from.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum SolverStart {
    /// The no-load voltages, with each load at its reading or forecast.
    Readings,
    /// The power flow of the grid's own loads.
    FiledLoads,
    /// A fit that trusts the voltage readings far more than the powers.
    ReadVoltages,
    /// Fits with blunter readings and narrower priors, undone by stages.
    Continuation,
    /// The semidefinite relaxation's answer.
    Relaxation,
    /// Random unmetered loads.
    Random,
    /// Another fit, with the current through an ammeter reversed.
    ReversedCurrent,
}

/// Why the minimiser stopped. The first two count as [`Status::Converged`](crate::Status::Converged).
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum SolverStop {
    /// No value is expected to move by more than 10⁻⁸ pu, or by a thousandth of its sigma.
    Tolerance,
    /// It crawled, or rounding took over, within half a sigma of the optimum. For the relaxation, the conic
    /// solver met only its reduced tolerances.
    ShortOfTolerance,
    /// It used up its steps.
    IterationLimit,
    /// No step lowered the objective.
    Stalled,
    /// The steps grew, and no state on the power flow was near.
    Diverged,
}

impl SolverStop {
    pub(crate) fn has_converged(self) -> bool {
        matches!(self, Self::Tolerance | Self::ShortOfTolerance)
    }
}

/// Which solver ran, from which start, and why it stopped.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct SolverSummary {
    /// What computed the last steps.
    pub linear_solver: LinearSolver,
    /// The start that led to the estimate.
    pub start: SolverStart,
    /// Why it stopped.
    pub stop: SolverStop,
    /// Where it stopped short of its tolerance, the length of the step that was left, in sigmas.
    pub sigmas_left: Option<f64>,
    /// The steps from all the starts that were tried.
    pub iterations: usize,
}

impl SolverSummary {
    /// That of a solver that has yet to take a step.
    pub(crate) const UNSOLVED: Self = Self {
        linear_solver: LinearSolver::Sparse,
        start: SolverStart::Readings,
        stop: SolverStop::IterationLimit,
        sigmas_left: None,
        iterations: 0,
    };
}

impl fmt::Display for SolverSummary {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let solver = match self.linear_solver {
            LinearSolver::Tree => "tree kernel",
            LinearSolver::TreeOverTime => "tree kernel over time",
            LinearSolver::Mesh => "mesh kernel",
            LinearSolver::Sparse => "sparse QR",
            LinearSolver::Conic => "interior point method",
        };
        let start = match self.start {
            SolverStart::Readings => "the readings",
            SolverStart::FiledLoads => "the grid's own loads",
            SolverStart::ReadVoltages => "the voltage readings",
            SolverStart::Continuation => "continuation on the variances",
            SolverStart::Relaxation => "the relaxation",
            SolverStart::Random => "random loads",
            SolverStart::ReversedCurrent => "a reversed current",
        };
        let stop = match self.stop {
            SolverStop::Tolerance => "reached its tolerance",
            SolverStop::ShortOfTolerance => "stopped short of its tolerance",
            SolverStop::IterationLimit => "used up its steps",
            SolverStop::Stalled => "found no step that lowers the objective",
            SolverStop::Diverged => "diverged",
        };
        write!(f, "{solver}, started from {start}, {stop}")?;
        self.sigmas_left.map_or(Ok(()), |left| write!(f, " with a step of {left:.3} sigma left"))
    }
}
