//! The power flow of a radial grid without voltage control, by backward and forward sweeps.
//!
//! Sweeps move away from a collapsed solution, so what they converge to is the operating one.

use num_complex::Complex64;

use super::{PowerFlow, holds::Holds};
use crate::{
    grid::network::Network,
    jacobian::{equations::PortCurrent, variables::Layout},
    solvers::sweep,
};

/// A sweep has converged when no voltage moves by more than this, in pu: a few roundings.
const TOLERANCE: f64 = 4e-15;
/// On a deep feeder rounding alone may keep the change above the tolerance, but not above this.
const ROUNDING: f64 = 1e3 * TOLERANCE;
/// Sweeps that need more passes are close to voltage collapse, where Newton's method does better.
const MOST_PASSES: usize = 100;

/// The voltages without load, with each root at its source's voltage.
pub(super) fn unloaded(network: &Network, holds: &Holds) -> Vec<Complex64> {
    let (topology, width) = (&network.topology, network.topology.width);
    let mut voltage = network.no_load_voltage.clone();
    for supply in holds.supplies.iter().filter(|supply| topology.is_root(supply.bus)) {
        let island = &topology.islands[topology.island_of(supply.bus)];
        let factor = supply.voltage / voltage[supply.bus * width];
        voltage[island.start * width..island.end * width].iter_mut().for_each(|v| *v *= factor);
    }
    voltage
}

/// The state, unless sweeps do not apply or do not converge.
pub(super) fn solve(flow: &PowerFlow, holds: &Holds) -> Option<Vec<Complex64>> {
    let network = flow.grid.network();
    if !(holds.controls.is_empty() && sweep::applies(network)) {
        return None;
    }
    let (topology, width) = (&network.topology, network.topology.width);
    let layout = Layout::of(topology);
    let mut state = unloaded(network, holds);
    state.resize(layout.stride, Complex64::ZERO);
    let mut view = layout.view_mut(&mut state, 0);

    let follows_voltage = flow.demand.follows_voltage();
    let behind_impedance = || holds.supplies.iter().filter(|s| s.impedance != [Complex64::ZERO; 2]);
    // A sweep overwrites the power of a source's bus, so what that bus's own loads draw is kept here.
    let mut own = Vec::<Complex64>::new();
    let mut previous = f64::INFINITY;
    for pass in 0..MOST_PASSES {
        if pass == 0 || follows_voltage {
            flow.demand.draw(topology, view.voltage, view.power, |_, _| ());
            own.clear();
            own.extend(
                behind_impedance()
                    .flat_map(|s| &view.power[s.bus * topology.ports_per_bus..][..width]),
            );
        }
        let mut change = sweep::sweep(network, &flow.injecting, &mut view);
        for (supply, own) in behind_impedance().zip(own.chunks(width)) {
            let voltage = &mut view.voltage[supply.bus * width..][..width];
            let net = &view.power[supply.bus * topology.ports_per_bus..];
            let mut delivered = [Complex64::ZERO; 3];
            for phase in 0..width {
                delivered[phase] =
                    PortCurrent::new(own[phase] - net[phase], voltage[phase]).current;
            }
            let drop = sweep::times(&supply.matrix(width), 0, false, &delivered);
            for (phase, voltage) in voltage.iter_mut().enumerate() {
                let new = supply.phase_voltage(phase) - drop[phase];
                let moved = (new - std::mem::replace(voltage, new)).l1_norm();
                if moved > change || moved.is_nan() {
                    change = moved;
                }
            }
        }
        if pass > 0 && (change <= TOLERANCE || (change >= previous && change < ROUNDING)) {
            return Some(state);
        }
        if change.is_nan() {
            break;
        }
        previous = change;
    }
    None
}
