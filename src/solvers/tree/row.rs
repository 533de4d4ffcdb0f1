//! A reading that is not of a bus's own load or voltage magnitude, as the kernel takes it.

use num_complex::Complex64;

use super::{
    block::{Repeated, Vector},
    bus::ratio,
};
use crate::{
    jacobian::{equations::PortCurrent, variables::Variable, window::Observation},
    solvers::problem::Problem,
};

/// A reading at a bus or on the link that feeds it, linearised in the parent's voltage and that link's current.
#[derive(Debug, Clone, Copy)]
pub(super) struct Row<const N: usize, T = f64> {
    pub bus: u32,
    pub by_parent: Vector<N, T>,
    pub by_current: Vector<N, T>,
    pub weight: T,
    pub residual: T,
}

impl<const N: usize> Row<N> {
    #[inline(never)]
    pub fn new<const B: usize>(
        problem: &Problem,
        state: &[Complex64],
        &(owner, ref observation): &(u32, Observation),
    ) -> Self {
        let (bus, width, snapshot) = (owner as usize, B / 2, observation.snapshot as usize);
        let equations = problem.window.equations(problem.network, state, snapshot);
        let [mut by_parent, mut by_own, mut by_current] = [Vector::<N>::ZERO; 3];
        let predicted =
            equations.read(&observation.meter, &mut |variable, gradient| match variable {
                Variable::Voltage(node) if node / width == bus => {
                    by_own.add_complex(snapshot * width + node % width, gradient)
                }
                Variable::Voltage(node) => {
                    by_parent.add_complex(snapshot * width + node % width, gradient)
                }
                Variable::Current(conductor) => {
                    by_current.add_complex(snapshot * width + conductor % width, gradient)
                }
                // Only a root's power comes here, and it is −V·conj(I) of the current that feeds the root.
                Variable::Power(port) => {
                    let (voltage, pair) =
                        (equations.state.voltage[port], snapshot * width + port % width);
                    by_own.add_complex(
                        pair,
                        gradient * PortCurrent::new(equations.state.power[port], voltage).current,
                    );
                    by_current.add_complex(pair, -gradient.conj() * voltage);
                }
            });
        let impedance = Repeated::<B>::of(&problem.network.coefficients.impedance, bus);
        Self {
            bus: owner,
            by_parent: by_parent + ratio::<B, f64>(problem, bus).map_or(by_own, |a| a.t() * by_own),
            by_current: by_current - impedance.t() * by_own,
            weight: 1.0 / (observation.sigma * observation.sigma),
            residual: observation.residual(predicted),
        }
    }
}
