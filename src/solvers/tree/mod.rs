//! Gauss-Newton steps on a radial grid, with blocks of fixed size.
//!
//! It solves the same problem as the sparse solver, some ten times faster. Seen from its parent, a subtree is
//! a quadratic cost on the voltage, and a current that follows the voltage give or take a known covariance. One
//! pass from the leaves builds these, and one from the roots gives the step or the covariances. A short window
//! keeps all its snapshots in one block per bus, and a long one is taken apart into modes.

mod block;
mod covariance;
mod inputs;
mod kernel;
mod mesh;
mod modes;
#[cfg(test)]
mod tests;

use num_complex::Complex64;

use super::{local::LocalCovariance, problem::Problem, summary::LinearSolver, sweep};
use kernel::Kernel;
use mesh::Mesh;
use modes::Modes;

macro_rules! solvers {
    ($($name:ident: $solver:ty = $size:pat,)*) => {
        /// The solver for the last problem's snapshots and phases, with its memory.
        #[derive(Debug, Default)]
        pub(crate) enum Tree {
            #[default]
            Unused,
            $($name(Box<$solver>),)*
        }

        impl Tree {
            /// Takes in a problem, and returns whether it is one that this solver can do, and do accurately.
            /// With `exact` it declines one whose steps it would only approximate.
            pub fn prepare(&mut self, problem: &Problem, exact: bool) -> bool {
                let topology = &problem.network.topology;
                if topology.ports_per_bus != topology.width {
                    return false;
                }
                match (problem.window.snapshots, topology.width, sweep::applies(problem.network)) {
                    $($size if !matches!(self, Self::$name(_)) => *self = Self::$name(Box::default()),
                    $size => {})*
                    _ => return false,
                }
                !(exact && self.is_approximate()) && match self {
                    $(Self::$name(solver) => solver.prepare(problem),)*
                    Self::Unused => false,
                }
            }

            /// Takes a full step from a state that obeys Ohm's law. Returns the largest change of a voltage
            /// or a power, or NaN. On a meshed grid it shortens a step that moves a voltage by more than `longest`.
            pub fn step(&mut self, problem: &Problem, state: &mut [Complex64], longest: f64) -> f64 {
                match self {
                    $(Self::$name(solver) => solver.take(problem, state, longest),)*
                    Self::Unused => f64::NAN,
                }
            }
        }
    };
}

solvers! {
    One: Kernel<2, 2> = (1, 1, true),
    Two: Kernel<4, 2> = (2, 1, true),
    Three: Kernel<6, 2> = (3, 1, true),
    Four: Kernel<8, 2> = (4, 1, true),
    Long: Modes<2> = (5.., 1, true),
    ThreePhase: Kernel<6, 6> = (1, 3, true),
    LongThreePhase: Modes<6> = (2.., 3, true),
    Meshed: Mesh<2, 4> = (1, 1, false),
    TwoMeshed: Mesh<4, 8> = (2, 1, false),
}

impl Tree {
    pub fn kind(&self) -> LinearSolver {
        match self {
            Self::Long(_) | Self::LongThreePhase(_) => LinearSolver::TreeOverTime,
            Self::Meshed(_) | Self::TwoMeshed(_) => LinearSolver::Mesh,
            _ => LinearSolver::Tree,
        }
    }

    /// Whether its steps only approximate Newton's, so that they shrink by a steady factor at best.
    pub fn is_approximate(&self) -> bool {
        matches!(self, Self::Long(_) | Self::LongThreePhase(_))
    }

    /// The covariances at a state, if the window is short and rounding leaves them enough digits.
    pub fn covariance(problem: &Problem, state: &[Complex64]) -> Option<LocalCovariance> {
        let mut tree = Self::default();
        let is_short = problem.window.snapshots * problem.network.topology.width <= 4
            && sweep::applies(problem.network);
        match (is_short && tree.prepare(problem, true), &mut tree) {
            (true, Self::One(kernel)) => kernel.covariance(problem, state),
            (true, Self::Two(kernel)) => kernel.covariance(problem, state),
            (true, Self::Three(kernel)) => kernel.covariance(problem, state),
            (true, Self::Four(kernel)) => kernel.covariance(problem, state),
            (true, Self::ThreePhase(kernel)) => kernel.covariance(problem, state),
            _ => None,
        }
    }
}
