//! A random state of a window that obeys the grid's laws.
//!
//! In voltages and currents those laws are linear, so a state is a random null vector. That an unmetered load
//! draws the same power in each snapshot is not linear, but becomes so once its voltages are drawn first. This
//! is done for as many loads as the free injections around them leave room for; the others get unrelated powers.

use num_complex::Complex;
use num_traits::{One, Zero};

use super::{
    columns::Order,
    echelon::{Echelon, FIRM, Row},
    field::{Dice, Fp, Purpose},
};
use crate::{
    grid::network::{Coefficients, NONE, Topology},
    jacobian::{
        equations::Equations,
        scalar::Scalar,
        variables::{Layout, Variable},
    },
    metering::{Metering, Quantity, slots},
};

type Phasor = Complex<Fp>;

/// Which ports draw power in the state.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Injections {
    /// All that may.
    All,
    /// Only those of sources, of unmetered loads and of buses whose voltage is read.
    ConventionalIdle,
}

/// The state, laid out as [`Layout`] says.
pub(super) fn random_state(
    topology: &Topology,
    figures: &Coefficients<Fp>,
    order: &Order,
    (metering, injections): (&Metering, Injections),
    snapshots: usize,
) -> Vec<Phasor> {
    let layout = Layout::of(topology);
    let drawing = drawing_ports(topology, metering, injections);
    // Here a port's unknown is its current.
    let (mut columns, mut unknowns) = (vec![NONE; layout.stride], 0);
    order.for_each_unknown(topology, &drawing, |variable| {
        columns[layout.index(0, variable)] = unknowns;
        unknowns += 1;
    });
    let column = |variable| columns[layout.index(0, variable)];
    let mut is_constant = vec![false; topology.ports()];
    for load in metering.slow_loads() {
        is_constant[load.port as usize] =
            snapshots > 1 && load.drift.iter().all(|drift| drift.is_finite());
    }

    let mut dice = Dice::new(Purpose::State);
    let mut state = vec![Phasor::zero(); layout.stride * snapshots];
    let nothing = vec![0; topology.buses()];
    let state_at_rest = layout.view(&state, 0);
    let laws =
        Equations { topology, coefficients: figures, injecting: &nothing, state: state_at_rest };
    let (mut echelon, mut row) = (Echelon::new(unknowns as usize, false), Row::new());
    let (one, width) = (Phasor::one(), topology.width);
    for bus in order.buses.iter().map(|&bus| bus as usize) {
        let ports = || slots(drawing[bus]).map(|slot| bus * topology.ports_per_bus + slot);
        for (phase, node) in (bus * width..).take(width).enumerate() {
            laws.kirchhoff(bus, phase, one, &mut |x, g: Phasor| row.push((column(x), g.conj())));
            for port in ports() {
                let (from, to) = topology.port_nodes(port);
                if from == node || to == Some(node) {
                    let sign = if from == node { one } else { -one };
                    row.push((column(Variable::Power(port)), sign));
                }
            }
            echelon.insert(&mut row, FIRM);
            for link in order.links(topology, bus, true) {
                laws.ohm(link, phase, one, &mut |x, g: Phasor| row.push((column(x), g.conj())));
                echelon.insert(&mut row, FIRM);
            }
            if phase > 0 && topology.source_at(bus) == Some(false) {
                row.push((column(Variable::Voltage(node)), one));
                row.push((column(Variable::Voltage(bus * width)), -Fp::balanced()[phase]));
                echelon.insert(&mut row, FIRM);
            }
        }
        for port in ports().filter(|&port| is_constant[port]) {
            // Each snapshot has a right-hand side of its own, in the columns after the unknowns.
            let (voltages, currents) = constant_power(&mut dice, snapshots);
            row.push((column(Variable::Power(port)), -one));
            row.extend((unknowns..).zip(currents));
            echelon.insert(&mut row, echelon.rows() as u32);
            let (from, to) = topology.port_nodes(port);
            row.push((column(Variable::Voltage(from)), -one));
            row.extend(to.map(|to| (column(Variable::Voltage(to)), one)));
            row.extend((unknowns..).zip(voltages));
            echelon.insert(&mut row, echelon.rows() as u32);
        }
    }

    let echelon = echelon.finish();
    let mut x = Vec::with_capacity(unknowns as usize + snapshots);
    for (snapshot, state) in state.chunks_mut(layout.stride).enumerate() {
        x.clear();
        x.extend((0..unknowns).map(|_| dice.complex()));
        x.extend((0..snapshots).map(|k| if k == snapshot { one } else { Phasor::zero() }));
        echelon.complete(&mut x);
        for (value, &column) in state.iter_mut().zip(&columns).filter(|(_, k)| **k != NONE) {
            *value = x[column as usize];
        }
        let view = layout.view_mut(state, 0);
        for (port, power) in view.power.iter_mut().enumerate() {
            let (from, to) = topology.port_nodes(port);
            let across = view.voltage[from] - to.map_or(Phasor::zero(), |to| view.voltage[to]);
            *power = across * power.conj();
        }
    }
    state
}

fn drawing_ports(topology: &Topology, metering: &Metering, injections: Injections) -> Vec<u8> {
    if injections == Injections::All {
        return metering.injecting().to_vec();
    }
    let mut drawing = vec![0; topology.buses()];
    let voltages = metering.meters().iter().filter(|meter| meter.quantity == Quantity::VoltagePu);
    let buses = (voltages.map(|meter| meter.index as usize))
        .chain(topology.sources.iter().map(|&(bus, _)| bus as usize))
        .chain(metering.slow_loads().iter().map(|l| l.port as usize / topology.ports_per_bus));
    for bus in buses {
        drawing[bus] = metering.injecting()[bus];
    }
    drawing
}

/// Random voltages, and the currents that draw one random power at each. That power is a multiple of the
/// product of the voltages, so that no division is needed.
fn constant_power(dice: &mut Dice, snapshots: usize) -> (Vec<Phasor>, Vec<Phasor>) {
    let voltages: Vec<Phasor> = (0..snapshots).map(|_| dice.complex()).collect();
    let mut currents = Vec::with_capacity(snapshots);
    let mut before = dice.complex();
    for voltage in &voltages {
        currents.push(before);
        before *= voltage;
    }
    let mut after = Phasor::one();
    for (current, voltage) in currents.iter_mut().zip(&voltages).rev() {
        *current = (*current * after).conj();
        after *= voltage;
    }
    (voltages, currents)
}
