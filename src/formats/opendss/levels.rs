//! Which nodes the sources reach, and each bus's nominal voltage, as `CalcVoltageBases` finds it: the listed base
//! that is nearest to the bus's voltage without load.

use std::collections::VecDeque;

use num_complex::Complex64;

use super::{parts::Parts, series::Series};
use crate::grid::matrix::{self, BALANCED, ZERO};

pub(super) struct Levels {
    /// For each bus, one bit per energised node.
    pub live: Vec<u8>,
    pub nominal_kv: Vec<f64>,
}

struct Spread<'a> {
    series: &'a [Series<'a>],
    at_bus: Vec<Vec<usize>>,
    with_taps: bool,
    known: Vec<u8>,
    /// To ground, in kV.
    voltage: Vec<[Complex64; 3]>,
}

impl Spread<'_> {
    /// Carries the known voltages outward from some buses, through the closed elements or through all.
    fn run(&mut self, mut pending: VecDeque<usize>, through_open: bool) {
        while let Some(bus) = pending.pop_front() {
            for k in 0..self.at_bus[bus].len() {
                let series = &self.series[self.at_bus[bus][k]];
                let end = usize::from(series.buses[1] == bus);
                if (through_open || series.closed == [true; 2]) && self.cross(series, end) {
                    pending.push_back(series.buses[1 - end]);
                }
            }
        }
    }

    /// Returns whether the other end has gained a node.
    fn cross(&mut self, series: &Series, end: usize) -> bool {
        let (here, there) = (series.buses[end], series.buses[1 - end]);
        let (mut rows, mut sides, mut gained) = ([ZERO; 9], [ZERO; 3], 0);
        for (k, conductor) in series.conductors.iter().enumerate() {
            let unknown = conductor.nodes(1 - end) & !self.known[there];
            if unknown == 0
                || conductor.nodes(end) == 0
                || conductor.nodes(end) & !self.known[here] != 0
            {
                continue;
            }
            let driven = |end: usize| -> Complex64 {
                self.voltage[series.buses[end]]
                    .iter()
                    .zip(conductor.weights[end])
                    .map(|(v, weight)| v * weight)
                    .sum()
            };
            let gain = conductor.gain * if self.with_taps { conductor.tap } else { 1.0 };
            sides[k] = driven(end) * if end == 0 { gain } else { 1.0 / gain } - driven(1 - end);
            for node in (0..3).filter(|node| unknown >> node & 1 == 1) {
                rows[3 * k + node] = conductor.weights[1 - end][node].into();
            }
            gained |= unknown;
        }
        if gained != 0 {
            let found = matrix::least_solution(&rows, sides);
            self.voltage[there].iter_mut().zip(found).for_each(|(own, found)| *own += found);
            self.known[there] |= gained;
        }
        gained != 0
    }
}

pub(super) fn of(parts: &Parts) -> Levels {
    let (count, listed) = (parts.buses.len(), parts.circuit.settings.voltage_bases_kv.as_deref());
    let mut spread = Spread {
        series: &parts.series,
        at_bus: vec![Vec::new(); count],
        // Without a list, the bases are the rated voltages, from which taps are a departure.
        with_taps: listed.is_some(),
        known: vec![0; count],
        voltage: vec![[ZERO; 3]; count],
    };
    for (k, series) in parts.series.iter().enumerate() {
        series.buses.iter().for_each(|&bus| spread.at_bus[bus].push(k));
    }
    for &(bus, source, _) in &parts.sources {
        let kv = source.base_kv / 3.0_f64.sqrt()
            * if listed.is_some() { source.voltage_pu } else { 1.0 };
        (spread.known[bus], spread.voltage[bus]) = (0b111, BALANCED.map(|phase| phase * kv));
    }
    spread.run(parts.sources.iter().map(|source| source.0).collect(), false);
    let live = spread.known.clone();
    // What lies behind an open switch gets the base that it has when the switch is closed.
    spread.run((0..count).filter(|&bus| live[bus] != 0).collect(), true);

    let nominal_kv = (0..count).map(|bus| {
        let nodes = if live[bus] != 0 { live[bus] } else { spread.known[bus] };
        let own = spread.voltage[bus]
            .get(nodes.trailing_zeros() as usize)
            .map(|v| v.norm() * 3.0_f64.sqrt());
        let kv = own.filter(|kv| kv.is_normal()).unwrap_or(parts.sources[0].1.base_kv);
        let distance = |base: &f64| (1.0 - kv / base).abs();
        let is_star_bus = bus >= parts.circuit.buses.len();
        let nearest = listed
            .into_iter()
            .flatten()
            .copied()
            .min_by(|a, b| distance(a).total_cmp(&distance(b)));
        // Four digits keep 7.2 kV to ground and 12.47 kV between phases on one base.
        let rounded = || format!("{kv:.3e}").parse().unwrap_or(kv);
        parts.buses[bus]
            .base_kv
            .or(nearest.filter(|base| !is_star_bus || distance(base) < 0.2))
            .unwrap_or_else(rounded)
    });
    Levels { nominal_kv: nominal_kv.collect(), live }
}
