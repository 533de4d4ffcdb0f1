//! Gauss-Newton steps on a radial grid, with blocks of fixed size.
//!
//! It solves the same problem as the sparse solver, some ten times faster. Seen from its parent, a subtree is
//! a quadratic cost on the voltage, and a current that follows the voltage give or take a known covariance. One
//! pass from the leaves builds these, and one from the roots gives the step or the covariances. A short window
//! keeps all its snapshots in one block per bus, and a long one is taken apart into its snapshots.

mod apart;
mod block;
mod bus;
mod covariance;
mod inputs;
mod kernel;
mod lanes;
mod mesh;
mod modes;
mod response;
mod row;
mod smoother;
#[cfg(test)]
mod tests;
mod together;

use num_complex::Complex64;

use self::{apart::Apart, kernel::Kernel, mesh::Mesh};
pub(crate) use self::{
    lanes::{LANES, vectorised},
    smoother::Smoother,
    together::Together,
};
use super::{local::LocalCovariance, problem::Problem, summary::LinearSolver, sweep};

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
                match self {
                    $(Self::$name(solver) => solver.prepare(problem, exact),)*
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
    Long: Apart<2> = (5.., 1, true),
    ThreePhase: Kernel<6, 6> = (1, 3, true),
    LongThreePhase: Apart<6> = (2.., 3, true),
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
        match self {
            Self::Long(solver) => solver.is_approximate(),
            Self::LongThreePhase(solver) => solver.is_approximate(),
            _ => false,
        }
    }

    /// The covariances at a state, if these solvers cover the problem and rounding leaves them enough digits.
    /// The smoother, where there is one, also gives those of the slow loads across time.
    pub fn covariance(
        problem: &Problem,
        state: &[Complex64],
    ) -> Option<(LocalCovariance, Option<Smoother>)> {
        fn short<const N: usize, const B: usize>(
            problem: &Problem,
            state: &[Complex64],
        ) -> Option<LocalCovariance> {
            let mut kernel = Kernel::<N, B>::default();
            kernel.prepare(problem, true).then(|| kernel.covariance(problem, state))?
        }
        let topology = &problem.network.topology;
        let (width, is_tree) = (topology.width, sweep::applies(problem.network));
        if topology.ports_per_bus != width {
            return None;
        }
        let at_once = match (problem.window.snapshots, width, is_tree) {
            (1, 1, true) => short::<2, 2>(problem, state),
            (2, 1, true) => short::<4, 2>(problem, state),
            (3, 1, true) => short::<6, 2>(problem, state),
            (4, 1, true) => short::<8, 2>(problem, state),
            (1, 3, true) => short::<6, 6>(problem, state),
            (1, 1, false) => Mesh::<2, 4>::covariance(problem, state),
            (2, 1, false) => Mesh::<4, 8>::covariance(problem, state),
            _ => None,
        };
        let apart = if width == 1 { Apart::<2>::covariance } else { Apart::<6>::covariance };
        at_once.map(|table| (table, None)).or_else(|| {
            let (table, smoother) = is_tree.then(|| apart(problem, state))??;
            Some((table, Some(smoother)))
        })
    }
}
