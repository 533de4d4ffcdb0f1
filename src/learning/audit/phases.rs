//! Meters on other phases than filed. At a bus the loads move with them.
//!
//! A wider circuit has a port and a gauge on each phase that they may be on. So a move is judged both by the voltage
//! that its meter would see, and by what its current would do to all the other readings.

use std::collections::BTreeMap;

use super::{
    candidate::{Candidate, Case, Column, Family, subject},
    hypothesis::Change,
};
use crate::{
    error::Result,
    grid::{Phase, Place},
    jacobian::equations::PortCurrent,
    learning::{
        FindingKind,
        circuit::{Circuit, Gauge, Plan},
        corrections::{AS_FILED, Order},
        dense::{Matrix, pair},
        filter::{Frame, wrapped},
    },
    metering::{Quantity, Sensor, Site, meter::Meter},
};

const ORDERS: [Order; 6] = [[0, 1, 2], [1, 2, 0], [2, 0, 1], [0, 2, 1], [2, 1, 0], [1, 0, 2]];
/// The prior odds that a site is misfiled are those among the others, as if so many more were wrong and right.
const MORE_SITES: [f64; 2] = [0.2, 10.0];

struct Move {
    site: Site,
    /// Of the filed phases.
    order: Order,
    /// Each port with the one that it moves to, and each channel with the gauge that it becomes.
    ports: Vec<(usize, usize)>,
    channels: Vec<(usize, usize)>,
    says: String,
    /// How many moves its site has.
    among: usize,
}

pub(super) struct Phases<'a> {
    case: Case<'a>,
    plan: Plan,
    circuits: Vec<Circuit>,
    moves: Vec<Move>,
}

/// The channels that have a phase, by their site without it.
pub(super) fn phased_sites(case: &Case) -> BTreeMap<Site, Vec<usize>> {
    let mut sites = BTreeMap::<Site, Vec<usize>>::new();
    for (index, channel) in case.setting.problem.channels.iter().enumerate() {
        if channel.filed.site.phase().is_some() {
            sites.entry(channel.filed.site.clone().on(None)).or_default().push(index);
        }
    }
    sites
}

pub(super) fn is_unknown(case: &Case, site: &Site) -> bool {
    case.unknown_phases.iter().any(|unknown| unknown.clone().on(None) == *site)
}

fn position_in<T: PartialEq>(list: &mut Vec<T>, item: T) -> usize {
    list.iter().position(|known| *known == item).unwrap_or_else(|| {
        list.push(item);
        list.len() - 1
    })
}

impl<'a> Phases<'a> {
    pub fn new(case: Case<'a>) -> Result<Self> {
        let (problem, mut moves) = (case.setting.problem, Vec::new());
        let (mut plan, grid) = (problem.plan.clone(), &problem.plan.grid);
        let mut sensors: Vec<Sensor> =
            problem.channels.iter().map(|channel| channel.sensor.clone()).collect();
        for (site, channels) in phased_sites(&case) {
            let bus = &problem.channels[channels[0]].bus;
            let is_bus = site == Site::from(bus);
            // The phases of a source are those by which all others are named.
            if is_bus && grid.sources().iter().any(|source| source.bus == *bus) {
                continue;
            }
            let ports: Vec<usize> = (0..problem.plan.ports.len())
                .filter(|&port| is_bus && plan.ports[port].bus == *bus)
                .collect();
            let used = channels
                .iter()
                .map(|&channel| sensors[channel].site.phase())
                .chain(ports.iter().map(|&port| plan.ports[port].phase));
            let used: Vec<Phase> = used.flatten().collect();
            let (current, first) = (case.hypothesis.corrections.order(&site), moves.len());
            let mut tried = vec![used.clone()];
            for turn in ORDERS {
                let moved = |phase: Option<Phase>| phase.map(|phase| phase.moved(turn));
                let (count, images) =
                    (tried.len(), used.iter().map(|phase| phase.moved(turn)).collect::<Vec<_>>());
                let is_live = |phase: &Phase| {
                    let sensor = Sensor::new(
                        if is_bus { Quantity::VoltagePu } else { Quantity::ActivePowerKw },
                        site.clone().on(*phase),
                    );
                    matches!(Meter::resolve(grid, &sensor, &sensor), Ok(Some(_)))
                };
                if !images.iter().all(is_live) || position_in(&mut tried, images) < count {
                    continue;
                }
                let order = current.map(|slot| turn[slot]);
                let filed = || {
                    Phase::WYE
                        .into_iter()
                        .chain(Phase::DELTA)
                        .filter(|filed| used.contains(&filed.moved(current)))
                };
                let names: Vec<String> =
                    filed().map(|phase| phase.moved(order).to_string()).collect();
                // A power meter at a bus reads the same on any phase.
                let seeing = channels.iter().filter(|&&channel| {
                    !is_bus || problem.channels[channel].sensor.quantity.is_voltage()
                });
                let gauge = |&channel: &usize| {
                    let Sensor { quantity, site, .. } = &problem.channels[channel].sensor;
                    (
                        channel,
                        position_in(
                            &mut sensors,
                            Sensor::new(*quantity, site.clone().on(moved(site.phase()))),
                        ),
                    )
                };
                let mut port = |port: usize| {
                    position_in(
                        &mut plan.ports,
                        Place::new(bus, moved(problem.plan.ports[port].phase)),
                    )
                };
                moves.push(Move {
                    site: site.clone(),
                    order: if filed().all(|phase| phase.moved(order) == phase) {
                        AS_FILED
                    } else {
                        order
                    },
                    ports: ports.iter().map(|&own| (own, port(own))).collect(),
                    channels: seeing.map(gauge).collect(),
                    says: format!("the meter at {site} is on {}", names.join(", ")),
                    among: 0,
                });
            }
            let among = moves.len() - first;
            moves[first..].iter_mut().for_each(|one| one.among = among);
        }
        let values = problem.calibration.adjustments(case.setting.values);
        let switchings = case.setting.timeline.switchings.iter().filter(|_| !moves.is_empty());
        let circuits = switchings
            .map(|toggles| Circuit::new(&plan, &values, toggles, &sensors))
            .collect::<Result<_>>()?;
        Ok(Self { case, plan, circuits, moves })
    }
}

impl Family for Phases<'_> {
    fn candidates(&mut self, first: usize) -> Vec<Candidate> {
        let (case, corrections) = (&self.case, &self.case.hypothesis.corrections);
        let known: Vec<Site> =
            phased_sites(case).into_keys().filter(|site| !is_unknown(case, site)).collect();
        let wrong = known.iter().filter(|site| corrections.order(site) != AS_FILED).count() as f64;
        let candidate = |(index, one): (usize, &Move)| {
            let [was_wrong, is_wrong] =
                [corrections.order(&one.site), one.order].map(|order| f64::from(order != AS_FILED));
            let others = [wrong - was_wrong, known.len() as f64 - 1.0 - (wrong - was_wrong)];
            let against = (one.among as f64 * (others[1] + MORE_SITES[1])
                / (others[0] + MORE_SITES[0]))
                .ln()
                .max(1.0);
            let cost =
                if is_unknown(case, &one.site) { 0.0 } else { (is_wrong - was_wrong) * against };
            let (subjects, change) = (
                vec![subject(FindingKind::Phase, &one.site)],
                Change::Phases(one.site.clone(), one.order),
            );
            Candidate::fixed(
                FindingKind::Phase,
                subjects,
                one.says.clone(),
                Column::Probe(first + index),
                cost,
                change,
            )
        };
        self.moves.iter().enumerate().map(candidate).collect()
    }

    fn fill(&self, frame: &Frame, changes: &mut Matrix, first: usize) {
        let (problem, slice) =
            (self.case.setting.problem, &self.case.setting.timeline.slices[frame.t]);
        let Some(circuit) = self.circuits.get(slice.switching) else { return };
        let (own, all) = (2 * problem.plan.ports.len(), 2 * self.plan.ports.len());
        let widen =
            |values: &[f64]| [&values[..own], &vec![0.0; all - own], &values[own..]].concat();
        let (drives, inputs) = (widen(&frame.point.drives), widen(&frame.point.inputs));
        let signals = circuit.signals_of(&drives);
        // A reading, and its gradient by the drives.
        let read = |gauge: &Option<Gauge>, axis: f64| {
            let Some(gauge) = gauge else { return (0.0, Matrix::zeros(all, 1)) };
            let (value, gradient) = gauge.read(&gauge.local(&signals, &inputs), axis);
            let mut by_signals = Matrix::zeros(signals.len(), 1);
            gauge.add_gradient(&gradient, by_signals.col_as_slice_mut(0), &mut vec![0.0; all]);
            (value, circuit.transfer.back(&by_signals))
        };
        let shifts = |one: &Move| {
            let mut shifts = Vec::new();
            for &(from, to) in &one.ports {
                let drawn = circuit
                    .across(to, &signals)
                    .map(|voltage| PortCurrent::new(pair(&inputs, from), voltage).current);
                shifts.extend([(from, -pair(&drives, from)), (to, drawn.unwrap_or_default())]);
            }
            shifts
        };
        let shifts: Vec<_> = self.moves.iter().map(shifts).collect();
        for (k, row) in frame.rows.iter().enumerate() {
            let axis = slice.readings[row.position].axis;
            let (now, changes) = (
                read(&circuit.gauges[row.channel], axis),
                &mut changes.col_as_slice_mut(k)[first..],
            );
            for ((one, shifts), change) in self.moves.iter().zip(&shifts).zip(changes) {
                let moved = one
                    .channels
                    .iter()
                    .find(|(channel, _)| *channel == row.channel)
                    .map(|(_, gauge)| read(&circuit.gauges[*gauge], axis));
                let (value, by_drives) = moved.as_ref().unwrap_or(&now);
                let shifted: f64 = shifts
                    .iter()
                    .map(|&(port, shift)| (pair(by_drives.col_as_slice(0), port).conj() * shift).re)
                    .sum();
                *change = row.scale * (value + shifted - now.0);
                if problem.channels[row.channel].sensor.quantity == Quantity::VoltageAngleDeg {
                    *change = wrapped(*change);
                }
            }
        }
    }
}
