//! Where a solver starts, and how it gets back onto the power flow after a step.

use num_complex::Complex64;

use super::{
    linear::{Linear, Unknowns, advance, largest},
    priors::{Memory, read_port},
    sweep,
};
use crate::{
    grid::network::Network,
    jacobian::{
        equations::Equations,
        system::Origin,
        variables::{Layout, Variable},
        window::Window,
    },
    metering::{Quantity, meter::Terminal, slots},
};

/// A voltage reading outside this range, relative to no load, is a fault and no place to start from.
const PLAUSIBLE_VOLTAGE: std::ops::Range<f64> = 0.5..2.0;
/// A state is restored when its voltages move by less than this, in pu: a few roundings.
const RESTORED: f64 = 4e-15;
const MOST_SWEEPS: usize = 200;
const MOST_PROJECTIONS: usize = 12;
/// The sigma with which a projection holds the powers, against 1 for the voltages.
const HELD_POWER: f64 = 1e-8;

/// Sets `state` to the no-load voltages, scaled and turned to the voltage reading nearest each root, with
/// each load at its reading, its remembered value or its forecast. No current flows yet.
pub(crate) fn guess(
    network: &Network,
    window: &Window,
    memory: Option<&Memory>,
    state: &mut Vec<Complex64>,
) {
    let (topology, layout) = (&network.topology, Layout::of(&network.topology));
    state.clear();
    state.reserve(layout.stride * window.snapshots);
    for snapshot in 0..window.snapshots {
        state.extend(&network.no_load_voltage);
        state.resize(layout.stride * (snapshot + 1), Complex64::ZERO);
        for (index, load) in window.slow.iter().enumerate() {
            let active = load.forecast[0].map_or(0.0, |(value, _)| value);
            let reactive = load.forecast[1]
                .map_or(active * load.ratio.map_or(0.0, |(ratio, _)| ratio), |(value, _)| value);
            let remembered = memory
                .map(|memory| Complex64::new(memory.mean[2 * index], memory.mean[2 * index + 1]));
            state[layout.index(snapshot, Variable::Power(load.port as usize))] =
                remembered.unwrap_or(Complex64::new(active, reactive));
        }
    }

    // For each snapshot and island, the nearest bus with a reading and what it says, of magnitude and of angle.
    let mut nearest =
        vec![[(u32::MAX, 1.0), (u32::MAX, 0.0)]; window.snapshots * topology.islands.len()];
    for observation in
        window.observations.iter().filter(|observation| observation.meter.terminal == Terminal::Bus)
    {
        let (meter, snapshot) = (&observation.meter, observation.snapshot as usize);
        let bus = meter.index as usize;
        let mut set = |port: usize, part: usize, value: f64| {
            let power = &mut state[layout.index(snapshot, Variable::Power(port))];
            *(if part == 0 { &mut power.re } else { &mut power.im }) = value;
        };
        if let Some((port, part)) = read_port(network, window, meter) {
            set(port, part, observation.value);
        } else if let Some(part) = meter.quantity.power_part() {
            let ports = meter.covered_ports(topology);
            let share = f64::from(ports.count_ones())
                * if meter.phase.is_some() && ports.is_power_of_two() { 0.5 } else { 1.0 };
            slots(ports).for_each(|slot| {
                set(bus * topology.ports_per_bus + slot, part, observation.value / share)
            });
        } else if meter.quantity.is_voltage() {
            let is_angle = meter.quantity == Quantity::VoltageAngleDeg;
            let best = &mut nearest[snapshot * topology.islands.len() + topology.island_of(bus)]
                [usize::from(is_angle)];
            if meter.index < best.0 {
                let equations = window.equations(network, state, snapshot);
                let unloaded = equations.read(meter, &mut crate::jacobian::equations::ignore);
                if is_angle {
                    *best = (meter.index, observation.value - unloaded);
                } else if PLAUSIBLE_VOLTAGE.contains(&(observation.value / unloaded)) {
                    *best = (meter.index, observation.value / unloaded);
                }
            }
        }
    }
    for (index, [(_, scale), (_, turn)]) in nearest.into_iter().enumerate() {
        let (snapshot, island) =
            (index / topology.islands.len(), &topology.islands[index % topology.islands.len()]);
        let factor = Complex64::from_polar(scale, turn);
        let voltages = &mut layout.view_mut(state, snapshot).voltage
            [island.start * topology.width..island.end * topology.width];
        voltages.iter_mut().for_each(|voltage| *voltage *= factor);
    }
}

/// Moves states onto the power flow, keeping the loads and the sources' voltages.
#[derive(Debug, Default)]
pub(crate) struct Restorer {
    linear: Linear,
    step: Vec<f64>,
}

impl Restorer {
    /// Returns false, and leaves `state` spoiled, if the grid cannot carry those loads.
    pub fn restore(&mut self, network: &Network, window: &Window, state: &mut [Complex64]) -> bool {
        let layout = Layout::of(&network.topology);
        state.chunks_exact_mut(layout.stride).all(|snapshot| {
            if sweep::applies(network) {
                by_sweeps(network, window, snapshot)
            } else {
                self.by_projection(network, window, snapshot)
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
            linear.system.clear(2 * layout.stride);
            linear
                .system
                .add_laws(&Equations::new(network, &window.injecting, layout.view(state, 0)), 0);
            linear.targets.clear();
            linear.require_rest();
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
                        linear.end_row(Origin::Prior, 0.0, sigma);
                    }
                }
            }
            linear.factorise(unknowns);
            linear.factor.solve(&mut self.step);
            let size = largest(self.step[..2 * topology.nodes()].iter().map(|change| change.abs()));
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
