//! How a solver gets back onto the power flow after a step.

use num_complex::Complex64;

use super::{
    linear::{Linear, Unknowns, advance, largest},
    sparse::Target,
    sweep,
};
use crate::{
    grid::network::Network,
    jacobian::{
        factors::{Factor, Origin},
        variables::{Layout, Variable},
        window::Window,
    },
    metering::slots,
};

/// A state is restored when its voltages move by less than this, in pu: a few roundings.
const RESTORED: f64 = 4e-15;
const MOST_SWEEPS: usize = 200;
const MOST_PROJECTIONS: usize = 12;
/// The sigma with which a projection holds the powers, against 1 for the voltages.
const HELD_POWER: f64 = 1e-8;
/// Sweeps shrink the error by about the share by which the shunts alone move a voltage, so that must be below this.
const HEAVY_SHUNTS: f64 = 0.3;

/// Moves states of one grid onto the power flow, keeping the loads and the sources' voltages.
#[derive(Debug, Default)]
pub(crate) struct Restorer {
    is_feeder: Option<bool>,
    linear: Linear,
    step: Vec<Complex64>,
}

/// A bound on the share by which the shunts of a radial grid move any voltage.
fn shunt_effect(network: &Network) -> f64 {
    let (topology, figures, width) =
        (&network.topology, &network.coefficients, network.topology.width);
    let size = |matrices: &[Complex64], bus: usize| {
        largest(
            slots(topology.live[bus])
                .map(|phase| matrices[(bus * width + phase) * width + phase].l1_norm()),
        )
    };
    // First the admittance below each bus, and then the effect on it.
    let mut effect: Vec<f64> =
        (0..topology.buses()).map(|bus| size(&figures.total_shunt, bus)).collect();
    for bus in (0..topology.buses()).rev().filter(|&bus| !topology.is_root(bus)) {
        effect[topology.near[bus] as usize] += effect[bus];
    }
    for bus in 0..topology.buses() {
        let above = effect.get(topology.near[bus] as usize);
        effect[bus] =
            above.map_or(0.0, |above| above + effect[bus] * size(&figures.impedance, bus));
    }
    largest(effect)
}

impl Restorer {
    /// Whether the grid is radial with light shunts, so that sweeps converge on it.
    pub fn is_feeder(&mut self, network: &Network) -> bool {
        *self
            .is_feeder
            .get_or_insert_with(|| sweep::applies(network) && shunt_effect(network) < HEAVY_SHUNTS)
    }

    /// Returns false, and leaves `state` spoiled, if the grid cannot carry those loads.
    pub fn restore(&mut self, network: &Network, window: &Window, state: &mut [Complex64]) -> bool {
        let mut snapshots =
            state.chunks_exact_mut(Layout::of(&network.topology).stride).take(window.snapshots);
        if self.is_feeder(network) {
            return snapshots.all(|snapshot| by_sweeps(network, window, snapshot));
        }
        let single =
            Window { snapshots: 1, injecting: window.injecting.clone(), ..Window::default() };
        snapshots.all(|snapshot| self.by_projection(network, &single, snapshot))
    }

    /// The same, but if the grid cannot carry the loads it takes half of them, or none.
    pub fn restore_lightened(
        &mut self,
        network: &Network,
        window: &Window,
        state: &mut [Complex64],
    ) -> bool {
        let (layout, given) = (Layout::of(&network.topology), state.to_vec());
        [1.0, 0.5, 0.0].into_iter().any(|share| {
            for snapshot in 0..window.snapshots {
                layout.view_mut(state, snapshot).power.iter_mut().for_each(|power| *power *= share);
            }
            self.restore(network, window, state) || {
                state.copy_from_slice(&given);
                false
            }
        })
    }

    /// Newton's method toward the nearest state that obeys the laws, where a change of power is far.
    fn by_projection(
        &mut self,
        network: &Network,
        window: &Window,
        state: &mut [Complex64],
    ) -> bool {
        let (topology, layout) = (&network.topology, Layout::of(&network.topology));
        let linear = &mut self.linear;
        let mut previous = f64::INFINITY;
        for _ in 0..MOST_PROJECTIONS {
            let at = window.at(network, state);
            linear.clear(&at);
            window.laws(network, &mut |law| {
                // The roots' voltages are held below.
                if matches!(law, Factor::Ohm { .. } | Factor::Kirchhoff { .. }) {
                    linear.add(&law, &at, 0.0);
                }
            });
            let mismatch = largest(linear.targets.iter().map(|target| target.residual.abs()));
            if mismatch < RESTORED {
                return true;
            }
            let unknowns =
                Unknowns { topology, injecting: &window.injecting, slow: &[], snapshots: 1 };
            for bus in 0..topology.buses() {
                let is_source = topology.source_at(bus).is_some();
                for variable in unknowns.of_bus(bus) {
                    let sigma = match variable {
                        Variable::Power(port) if is_source && port % topology.ports_per_bus < 3 => {
                            1e3
                        }
                        Variable::Power(_) => HELD_POWER,
                        _ if topology.is_root(bus) => 0.0,
                        _ if is_source => HELD_POWER,
                        _ => 1.0,
                    };
                    for part in 0..2 {
                        linear
                            .system
                            .entries
                            .push((2 * layout.index(0, variable) as u32 + part, 1.0));
                        linear.system.end_row(Origin::Prior);
                        linear.targets.push(Target { residual: 0.0, sigma });
                    }
                }
            }
            linear.factorise(unknowns);
            linear.solve(&mut self.step);
            let size = largest(
                self.step[..topology.nodes()]
                    .iter()
                    .map(|change| change.re.abs().max(change.im.abs())),
            );
            if size.is_nan() || size > previous.clamp(1e-6, 1.0) {
                return false;
            }
            advance(state, &self.step, 1.0);
            previous = size;
            // The error that a Newton step leaves is the square of the step.
            if size.max(mismatch).powi(2) < RESTORED / 4.0 {
                return true;
            }
        }
        false
    }
}

fn by_sweeps(network: &Network, window: &Window, state: &mut [Complex64]) -> bool {
    let mut view = Layout::of(&network.topology).view_mut(state, 0);
    let mut previous = f64::INFINITY;
    for pass in 0..MOST_SWEEPS {
        let change = sweep::sweep(network, &window.injecting, &mut view);
        // On a deep feeder rounding alone may keep the change above the tolerance.
        if change <= RESTORED || (change >= previous && change < 1e3 * RESTORED) {
            return true;
        }
        if change.is_nan() || (pass > 10 && change > 0.1) {
            break;
        }
        previous = change;
    }
    false
}
