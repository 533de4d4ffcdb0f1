//! The grid, reduced once to the places that draw power or are read.
//!
//! Without its customers a grid is linear. So each *signal*, a voltage or current that matters, is a fixed
//! combination of the *drives*: the customers' currents, the sources' voltages, and what a moving tap adds.
//!
//! ```text
//! signals = transfer·drives          drives = f(signals, inputs)
//! ```
//!
//! A small change of an impedance, ratio or shunt acts as further drives, its *terms*, each of which is the
//! voltage or current that the changed coefficient multiplies. Radial and meshed grids, in one phase or three,
//! all reduce to this form. Where the customers are many, the transfer is kept as the sparse laws that give it.

mod flow;
mod gauge;
mod laws;
mod plan;
mod sensitivity;
mod transfer;

use std::{collections::BTreeMap, ops::Range, sync::OnceLock};

use num_complex::Complex64;

pub(super) use self::{
    flow::{Linearised, Point},
    gauge::{Feed, Gauge, Local, Signals},
    laws::{Excitation, Laws, Signal},
    plan::{Adjustment, Plan, Section, Toggle, branch_names, sections},
    sensitivity::Pairs,
    transfer::Transfer,
};
use self::{gauge::PortsAt, laws::terms};
use crate::{
    error::Result,
    grid::{
        End,
        matrix::{ONE, ZERO},
        network::Coefficients,
    },
    metering::{Sensor, meter::Terminal},
    solvers::lu::SparseLu,
};

/// The step of the difference that gives a coefficient's derivative by an adjustment, and the share of the
/// largest such derivative below which one is rounding.
const DIFFERENCE: f64 = 1e-6;

/// A plan's grid with given adjustments and switch states.
pub(super) struct Circuit {
    pub laws: Laws,
    pub ports_at: PortsAt,
    /// For each port, the signals of the node that it draws from and of the one that it returns to.
    pub port_signals: Vec<[Option<usize>; 2]>,
    /// The drives of the ports and of the sources' nodes come first. These follow, each with its tap and the
    /// signal that the tap's position multiplies.
    pub tap_drives: Vec<(usize, usize)>,
    pub drives: usize,
    /// Those of the drives, then those of the terms.
    pub excitations: Vec<Excitation>,
    /// For each adjustment, its terms.
    pub terms: Vec<Range<usize>>,
    pub signals: Vec<Signal>,
    /// From the drives to the signals, from the terms to the signals, and from the drives to each term's value.
    pub transfer: Transfer,
    from_terms: Transfer,
    to_terms: Transfer,
    /// The laws with the drives' slopes in them, at some point. Those of all others have its pattern.
    closed: OnceLock<SparseLu>,
    /// For each sensor, unless it is de-energised.
    pub gauges: Vec<Option<Gauge>>,
}

impl Circuit {
    pub fn new<'a>(
        plan: &Plan,
        values: &[f64],
        toggles: &[Toggle],
        sensors: impl IntoIterator<Item = &'a Sensor>,
    ) -> Result<Self> {
        let laws = Laws::new(plan.adjusted(values, toggles)?, plan.grid.network().base_kva)?;
        let (grid, topology) = (&laws.grid, laws.topology());
        let (mut signals, mut ports_at) = (Signals::default(), PortsAt::default());
        let (mut excitations, mut port_signals) = (Vec::new(), Vec::new());
        for (port, place) in plan.ports.iter().enumerate() {
            let slot = place.phase.map_or(0, |phase| phase.slot());
            let mut nodes = [None; 2];
            if let Some(bus) = grid.bus_index(&place.bus).and_then(|bus| grid.position(bus)) {
                let (from, to) = topology.port_nodes(bus * topology.ports_per_bus + slot);
                if topology.is_live(from) && to.is_none_or(|to| topology.is_live(to)) {
                    ports_at.entry(bus).or_default().push((port, slot));
                    nodes = [Some(from), to];
                }
            }
            let laws =
                nodes.into_iter().zip([ONE, -ONE]).filter_map(|(node, sign)| Some((node?, sign)));
            excitations.push(Excitation { laws: laws.collect(), currents: Vec::new() });
            port_signals.push(nodes.map(|node| Some(signals.position(Signal::Unknown(node?)))));
        }
        for &(bus, phase) in &plan.source_nodes {
            let law = grid.position(bus).map(|bus| (bus * topology.width + phase, -ONE));
            excitations.push(Excitation { laws: law.into_iter().collect(), currents: Vec::new() });
        }

        let by_adjustment = adjustment_terms(plan, &laws, values, toggles)?;
        let mut tap_drives = Vec::new();
        for (tap, &adjustment) in plan.taps.iter().enumerate() {
            for (&unknown, excitation) in &by_adjustment[adjustment] {
                tap_drives.push((tap, signals.position(Signal::Unknown(unknown))));
                excitations.push(excitation.clone());
            }
        }
        let (drives, mut terms, mut multiplied) = (excitations.len(), Vec::new(), Vec::new());
        for own in by_adjustment {
            terms.push(multiplied.len()..multiplied.len() + own.len());
            multiplied.extend(own.keys().map(|&unknown| Signal::Unknown(unknown)));
            excitations.extend(own.into_values());
        }

        let gauge =
            |sensor| Gauge::new((&laws, &ports_at), sensor, plan.first_unaccounted, &mut signals);
        let gauges = sensors.into_iter().map(gauge).collect::<Result<_>>()?;
        let transfer = |signals: &[Signal], drives: &[Excitation]| match plan.is_reduced {
            true => Transfer::Reduced(laws.transfer(signals, drives).matrix()),
            false => laws.transfer(signals, drives),
        };
        Ok(Self {
            transfer: transfer(&signals.list, &excitations[..drives]),
            from_terms: transfer(&signals.list, &excitations[drives..]),
            to_terms: transfer(&multiplied, &excitations[..drives]),
            closed: OnceLock::new(),
            signals: signals.list,
            laws,
            ports_at,
            port_signals,
            tap_drives,
            drives,
            excitations,
            terms,
            gauges,
        })
    }
}

/// For each adjustment, what its change adds to the laws for each unknown that it multiplies.
///
/// The laws are linear in their coefficients, so they give these terms when they are handed the coefficients'
/// derivatives. The links of a section share the first one's current.
fn adjustment_terms(
    plan: &Plan,
    laws: &Laws,
    values: &[f64],
    toggles: &[Toggle],
) -> Result<Vec<BTreeMap<usize, Excitation>>> {
    let (topology, mut result) = (laws.topology(), vec![BTreeMap::new(); plan.adjustments.len()]);
    let (width, nodes) = (topology.width, topology.nodes());
    for group in 0..Adjustment::GROUPS {
        let members =
            || plan.adjustments.iter().enumerate().filter(|(_, one)| one.group() == group);
        if members().next().is_none() {
            continue;
        }
        let mut moved = values.to_vec();
        members().for_each(|(index, _)| moved[index] += DIFFERENCE);
        let moved = plan.adjusted(&moved, toggles)?;
        let moved = laws::coefficients_on(&moved, plan.grid.network().base_kva);
        let slopes = slopes(moved, &laws.coefficients, width * width);
        let equations = laws.with(&slopes);
        for (index, adjustment) in members() {
            let own: &mut BTreeMap<usize, Excitation> = &mut result[index];
            let mut first = None;
            for (branch, is_along) in adjustment.branches() {
                let Some((link, from_is_far)) = laws.grid.link_end(branch, End::From) else {
                    continue;
                };
                let (shared, direction) = *first.get_or_insert((link, is_along == from_is_far));
                let sign = if direction == (is_along == from_is_far) { 1.0 } else { -1.0 };
                let share = |(unknown, factor): (usize, Complex64)| match unknown < nodes {
                    true => (unknown, factor),
                    false => (nodes + shared * width + unknown % width, factor * sign),
                };
                for phase in 0..width {
                    let ohm =
                        terms(topology, |mut sink| _ = equations.ohm(link, phase, ONE, &mut sink));
                    for (unknown, factor) in ohm.into_iter().map(share) {
                        own.entry(unknown)
                            .or_default()
                            .laws
                            .push((nodes + link * width + phase, factor));
                    }
                    for terminal in [Terminal::Near, Terminal::Far] {
                        let bus = topology.end(link, terminal == Terminal::Far);
                        let current = terms(topology, |mut sink| {
                            equations.terminal_current((terminal, link), phase, ONE, &mut sink);
                        });
                        for (unknown, factor) in current.into_iter().map(share) {
                            let term = own.entry(unknown).or_default();
                            term.currents.push((Signal::Into(terminal, link, phase), factor));
                            match topology.source_at(bus) {
                                Some(_) => term
                                    .currents
                                    .push((Signal::Into(Terminal::Bus, bus, phase), -factor)),
                                None => term.laws.push((bus * width + phase, factor)),
                            }
                        }
                    }
                }
            }
        }
    }
    Ok(result)
}

/// The derivatives of the links' coefficients, from their values after a step of [`DIFFERENCE`].
fn slopes(mut moved: Coefficients, before: &Coefficients, block: usize) -> Coefficients {
    let pairs = [
        (&mut moved.ratio, &before.ratio),
        (&mut moved.far_ratio, &before.far_ratio),
        (&mut moved.impedance, &before.impedance),
        (&mut moved.near_shunt, &before.near_shunt),
        (&mut moved.far_shunt, &before.far_shunt),
    ];
    for (moved, before) in pairs {
        for (moved, before) in moved.chunks_mut(block).zip(before.chunks(block)) {
            moved.iter_mut().zip(before).for_each(|(new, old)| *new = (*new - old) / DIFFERENCE);
            let largest = moved.iter().map(|slope| slope.l1_norm()).fold(0.0, f64::max);
            for slope in moved.iter_mut().filter(|slope| slope.l1_norm() < DIFFERENCE * largest) {
                *slope = ZERO;
            }
        }
    }
    moved
}
