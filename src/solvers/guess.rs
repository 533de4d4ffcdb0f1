//! The state that the readings suggest at first sight.

use num_complex::Complex64;

use super::priors::read_port;
use crate::{
    grid::network::Network,
    jacobian::{
        equations::ignore,
        variables::{Layout, Variable},
        window::Window,
    },
    metering::{Quantity, meter::Terminal, slots},
};

/// A voltage reading outside this range, relative to no load, is a fault and no place to start from.
const PLAUSIBLE_VOLTAGE: std::ops::Range<f64> = 0.5..2.0;

/// The no-load voltages, scaled and turned to the voltage reading nearest each root, with
/// each load at its reading, its remembered value or its forecast. No current flows yet.
pub(crate) fn guess(network: &Network, window: &Window) -> Vec<Complex64> {
    let (topology, layout) = (&network.topology, Layout::of(&network.topology));
    let mut state = Vec::with_capacity(layout.stride * window.snapshots + window.shared());
    for snapshot in 0..window.snapshots {
        state.extend(&network.no_load_voltage);
        state.resize(layout.stride * (snapshot + 1), Complex64::ZERO);
        for (index, load) in window.slow.iter().enumerate() {
            let active = load.forecast[0].map_or(0.0, |(value, _)| value);
            let reactive = load.forecast[1]
                .map_or(active * load.ratio.map_or(0.0, |(ratio, _)| ratio), |(value, _)| value);
            let remembered = window.memory.as_ref().map(|memory| memory.mean[index]);
            state[layout.index(snapshot, Variable::Power(load.port as usize))] =
                remembered.unwrap_or(Complex64::new(active, reactive));
        }
    }
    state.extend(window.memory.iter().flat_map(|memory| &memory.mean));

    // For each snapshot and island, the nearest bus with a reading and what it says, of magnitude and of angle.
    let mut nearest =
        vec![[(u32::MAX, 1.0), (u32::MAX, 0.0)]; window.snapshots * topology.islands.len()];
    for observation in
        window.observations.iter().filter(|observation| observation.meter.terminal == Terminal::Bus)
    {
        for snapshot in observation.snapshots() {
            let meter = &observation.meter;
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
                let best = &mut nearest
                    [snapshot * topology.islands.len() + topology.island_of(bus)]
                    [usize::from(is_angle)];
                if meter.index < best.0 {
                    let equations = window.equations(network, &state, snapshot);
                    let unloaded = equations.read(meter, &mut ignore);
                    if is_angle {
                        *best = (meter.index, observation.value - unloaded);
                    } else if PLAUSIBLE_VOLTAGE.contains(&(observation.value / unloaded)) {
                        *best = (meter.index, observation.value / unloaded);
                    }
                }
            }
        }
    }
    for (index, [(_, scale), (_, turn)]) in nearest.into_iter().enumerate() {
        let (snapshot, island) =
            (index / topology.islands.len(), &topology.islands[index % topology.islands.len()]);
        let factor = Complex64::from_polar(scale, turn);
        let voltages = &mut layout.view_mut(&mut state, snapshot).voltage
            [island.start * topology.width..island.end * topology.width];
        voltages.iter_mut().for_each(|voltage| *voltage *= factor);
    }
    state
}
