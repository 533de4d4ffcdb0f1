//! From the solutions of a reduced circuit to the states of the whole grid.

use std::sync::Arc;

use num_complex::Complex64;
use rustc_hash::FxHashMap;

use crate::{
    error::Result,
    grid::{End, Grid},
    jacobian::{GridState, variables::Layout},
    learning::{
        circuit::{Point, Signal, Transfer},
        dense::{column, pair},
        filter::Setting,
    },
    metering::meter::Terminal,
};

/// Snapshots whose taps agree to this share of the ratio have one grid. Only the flows at those taps depend on it.
const TAP_RESOLUTION: f64 = 1e-4;

/// The state at each point, on the calibrated grid with that snapshot's switches and taps.
pub(super) fn states(setting: &Setting, points: &[Point]) -> Result<Vec<GridState>> {
    let (problem, plan) = (setting.problem, &setting.problem.plan);
    let mut expansions: Vec<(Transfer, Arc<Vec<u8>>)> = Vec::new();
    for circuit in setting.circuits {
        let topology = circuit.laws.topology();
        let mut injecting = vec![0; topology.buses()];
        for (&bus, ports) in &circuit.ports_at {
            ports.iter().for_each(|(_, slot)| injecting[bus] |= 1 << slot);
        }
        let mut signals: Vec<Signal> =
            (0..Layout::of(topology).first_power).map(Signal::Unknown).collect();
        for &(bus, _) in &topology.sources {
            injecting[bus as usize] = topology.live[bus as usize];
            signals.extend(
                (0..topology.width).map(|phase| Signal::Into(Terminal::Bus, bus as usize, phase)),
            );
        }
        expansions.push((
            circuit.laws.transfer(&signals, &circuit.excitations[..circuit.drives]),
            Arc::new(injecting),
        ));
    }

    let mut grids: FxHashMap<(usize, Vec<i64>), Grid> = FxHashMap::default();
    let mut states = Vec::with_capacity(points.len());
    for (slice, point) in setting.timeline.slices.iter().zip(points) {
        let (circuit, (transfer, injecting)) =
            (&setting.circuits[slice.switching], &expansions[slice.switching]);
        let taps: Vec<i64> = point.inputs[plan.tap_input(0)..]
            .iter()
            .map(|tap| (tap / TAP_RESOLUTION).round() as i64)
            .collect();
        let key = (slice.switching, taps);
        if !grids.contains_key(&key) {
            let mut values = problem.calibration.adjustments(setting.values);
            for ((&adjustment, model), &tap) in
                plan.taps.iter().zip(&problem.calibration.taps).zip(&key.1)
            {
                // The input is linear in the link's coefficient, which is the ratio or its inverse.
                let sign =
                    if circuit.laws.grid.link_end(model.branch, End::From).is_some_and(|end| end.1)
                    {
                        1.0
                    } else {
                        -1.0
                    };
                values[adjustment] += sign * (sign * tap as f64 * TAP_RESOLUTION).max(-0.5).ln_1p();
            }
            grids.insert(
                key.clone(),
                plan.adjusted(&values, &setting.timeline.switchings[slice.switching])?,
            );
        }
        let grid = &grids[&key];
        let (topology, rebase) =
            (&grid.network().topology, plan.grid.network().base_kva / grid.network().base_kva);
        let (layout, signals) = (Layout::of(topology), transfer.forward(column(&point.drives)));
        let signals = signals.col_as_slice(0);
        let mut state: Vec<Complex64> = (0..layout.first_power).map(|k| pair(signals, k)).collect();
        state.resize(layout.stride, Complex64::ZERO);
        let port =
            |bus: usize, slot: usize| layout.first_power + bus * topology.ports_per_bus + slot;
        for (&bus, ports) in &circuit.ports_at {
            ports
                .iter()
                .for_each(|&(own, slot)| state[port(bus, slot)] += pair(&point.inputs, own));
        }
        let nodes = topology
            .sources
            .iter()
            .flat_map(|&(bus, _)| (0..topology.width).map(move |phase| (bus as usize, phase)));
        for (k, (bus, phase)) in nodes.enumerate() {
            state[port(bus, phase)] =
                state[bus * topology.width + phase] * pair(signals, layout.first_power + k).conj();
        }
        state[layout.first_current..].iter_mut().for_each(|value| *value *= rebase);
        states.push(GridState::new(grid.clone(), injecting.clone(), Arc::new(state), 0));
    }
    Ok(states)
}
