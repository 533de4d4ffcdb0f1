//! Gauss-Newton steps on a radial grid, with blocks of fixed size.
//!
//! It solves the same linearised problem as the sparse solver, some ten times faster, for the windows that
//! are short enough to keep all snapshots in one block per bus. Seen from its parent, a subtree is a
//! quadratic cost on the voltage, and a current that follows the voltage give or take a known covariance. One
//! pass from the leaves builds these, and one from the roots gives the step or the covariances.

mod block;
mod covariance;
mod inputs;
mod kernel;

use num_complex::Complex64;

use super::{local::LocalCovariance, problem::Problem, sweep};
use kernel::Kernel;

macro_rules! kernels {
    ($($name:ident: $snapshots:literal snapshots of $width:literal;)*) => {
        /// The kernel of the last problem's size, with its memory.
        #[derive(Debug, Default)]
        pub(crate) enum Tree {
            #[default]
            Unused,
            $($name(Box<Kernel<{ 2 * $snapshots * $width }, { 2 * $width }>>),)*
        }

        impl Tree {
            /// Takes in a problem, and returns whether it is one that this solver can do, and do accurately.
            pub fn prepare(&mut self, problem: &Problem) -> bool {
                let topology = &problem.network.topology;
                if !sweep::applies(problem.network) || topology.ports_per_bus != topology.width || problem.priors.memory.is_some() {
                    return false;
                }
                match (problem.window.snapshots, topology.width) {
                    $(($snapshots, $width) if !matches!(self, Self::$name(_)) => *self = Self::$name(Box::default()),
                    ($snapshots, $width) => {})*
                    _ => return false,
                }
                match self {
                    $(Self::$name(kernel) => kernel.inputs.gather(problem),)*
                    Self::Unused => false,
                }
            }

            /// Takes a full step from a state that obeys Ohm's law. Returns the largest change of a voltage
            /// or a power, or NaN.
            pub fn step(&mut self, problem: &Problem, state: &mut [Complex64]) -> f64 {
                match self {
                    $(Self::$name(kernel) => kernel.step(problem, state),)*
                    Self::Unused => f64::NAN,
                }
            }

            /// The covariances at a state, unless rounding has taken too many of their digits.
            pub fn covariance(&mut self, problem: &Problem, state: &[Complex64]) -> Option<LocalCovariance> {
                match self {
                    $(Self::$name(kernel) => kernel.covariance(problem, state),)*
                    Self::Unused => None,
                }
            }
        }
    };
}

kernels! {
    One: 1 snapshots of 1;
    Two: 2 snapshots of 1;
    Three: 3 snapshots of 1;
    Four: 4 snapshots of 1;
    ThreePhase: 1 snapshots of 3;
}
