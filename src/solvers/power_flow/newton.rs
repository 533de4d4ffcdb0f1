//! One step of Newton's method on the nodal equations.
//!
//! The unknowns are the live nodes' voltages. The currents of the sources, and of the links that have next to no
//! impedance, are unknowns too, as in modified nodal analysis (Ho, Ruehli and Brennan, 1975).

use num_complex::Complex64;

use super::{PowerFlow, demand::across, holds::Holds};
use crate::{
    grid::{
        matrix::{self, IDENTITY, ONE, PhaseMatrix, ZERO},
        network::{NONE, Network},
    },
    metering::slots,
    solvers::lu::SparseLu,
};

/// A link with a larger admittance, in pu, would swamp the others at its buses with its rounding.
const LARGEST_ADMITTANCE: f64 = 1e7;

/// About the most that one step turns all generators together against the sources, in radians.
const LONGEST_TURN: f64 = 0.25;

/// The share of the shunts in a flat start in three phases, where they are all that holds an ungrounded part.
/// In full they could be in resonance, while the generators do not hold their voltages yet.
const TRACE_OF_SHUNTS: f64 = 1e-3;

/// The equations that a step is taken on.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Form {
    /// Power mismatches by magnitudes and angles (Tinney and Hart, 1967), at a share of the loads and outputs.
    Polar(f64),
    /// Current mismatches by real and imaginary parts, at a share of the loads. It has no generators.
    Rectangular(f64),
    /// The same with each load as the impedance that it is at present, which is linear.
    Impedances,
    /// No loads, and in a balanced grid no shunts. If `pinned`, the generators' buses stay where they are.
    Unloaded { pinned: bool },
}

/// The unknowns.
#[derive(Clone)]
pub(super) struct Point {
    pub voltage: Vec<Complex64>,
    /// Of each conductor, and then of each phase of each supply.
    current: Vec<Complex64>,
}

/// A link's law `ratio[0]·V_near + ratio[1]·V_far = impedance·I`.
struct Link {
    index: usize,
    buses: [usize; 2],
    /// The first of its currents among the unknowns, or `NONE` if its admittance eliminates them.
    unknown: u32,
}

pub(super) struct Newton<'a> {
    flow: &'a PowerFlow,
    network: &'a Network,
    holds: &'a Holds,
    links: Vec<Link>,
    /// For each of `links`, `width²` entries: its admittance, or its impedance if its currents are unknowns.
    series: Vec<Complex64>,
    /// For each node its complex unknown, or `NONE` if it is dead.
    unknown: Vec<u32>,
    first_supply: usize,
    matrix: Matrix,
}

/// The real Jacobian of complex equations. Complex unknown and equation `k` own the columns and rows `2k`, `2k + 1`.
struct Matrix {
    lu: SparseLu,
    /// What a unit of an unknown adds to its value. The equation is multiplied by the conjugate.
    basis: Vec<Complex64>,
    /// Whether the real and the imaginary row are left empty, for an equation that holds the voltage.
    fixed: Vec<[bool; 2]>,
}

impl Matrix {
    /// Adds `a·δx + b·conj(δx)` to an equation.
    #[inline]
    fn add(&mut self, row: u32, column: u32, a: Complex64, b: Complex64) {
        if row == NONE || column == NONE {
            return;
        }
        let (row, column) = (row as usize, column as usize);
        let (weight, basis) = (self.basis[row].conj(), self.basis[column]);
        let (a, b) = (weight * a * basis, weight * b * basis.conj());
        let entries = [[a.re + b.re, b.im - a.im], [a.im + b.im, a.re - b.re]];
        for (part, entries) in entries.into_iter().enumerate() {
            for (other, entry) in entries.into_iter().enumerate() {
                let entry = if self.fixed[row][part] { 0.0 } else { entry };
                self.lu.push(2 * row + part, 2 * column + other, entry);
            }
        }
    }
}

impl<'a> Newton<'a> {
    pub fn new(flow: &'a PowerFlow, holds: &'a Holds) -> Self {
        let network = flow.grid.network();
        let (topology, width) = (&network.topology, network.topology.width);
        let mut count = 0;
        let mut claim = |wanted: bool, number: usize| {
            count += if wanted { number } else { 0 };
            if wanted { (count - number) as u32 } else { NONE }
        };
        let unknown = (0..topology.nodes()).map(|node| claim(topology.is_live(node), 1)).collect();
        let (mut links, mut series) = (Vec::new(), Vec::new());
        for index in topology.real_links() {
            let buses = [false, true].map(|far| topology.end(index, far));
            let mut impedance = IDENTITY;
            for (i, j) in pairs(width) {
                impedance[3 * i + j] =
                    network.coefficients.impedance[(index * width + i) * width + j];
            }
            // The law that ties a dead node down carries no current, whatever impedance it is given.
            for i in 0..width {
                let touches = |end: usize| {
                    slots(topology.live[buses[end]])
                        .any(|j| ratio(network, index, end, i, j) != ZERO)
                };
                if impedance[4 * i] == ZERO && !touches(0) && !touches(1) {
                    impedance[4 * i] = ONE;
                }
            }
            let admittance = matrix::inverse_above(&impedance, 0.0)
                .filter(|inverse| inverse.iter().all(|entry| entry.l1_norm() < LARGEST_ADMITTANCE));
            let kept: PhaseMatrix = admittance.unwrap_or(impedance);
            series.extend(pairs(width).map(|(i, j)| kept[3 * i + j]));
            links.push(Link { index, buses, unknown: claim(admittance.is_none(), width) });
        }
        let first_supply = claim(true, holds.supplies.len() * width) as usize;
        let matrix = Matrix {
            lu: SparseLu::new(2 * count),
            basis: vec![ONE; count],
            fixed: vec![[false; 2]; count],
        };
        Self { flow, network, holds, links, series, unknown, first_supply, matrix }
    }

    /// The point with the given voltages and no currents.
    pub fn point(&self, voltage: Vec<Complex64>) -> Point {
        let topology = &self.network.topology;
        let currents = topology.conductors() + self.holds.supplies.len() * topology.width;
        Point { voltage, current: vec![ZERO; currents] }
    }

    /// Each live node of a bus whose voltage a generator holds, with that voltage.
    pub fn held_nodes(&self) -> impl Iterator<Item = (usize, f64)> + use<'a> {
        let topology = &self.network.topology;
        self.holds.controls.iter().flat_map(move |control| {
            slots(topology.live[control.bus]).filter_map(move |phase| {
                Some((control.bus * topology.width + phase, control.voltage?))
            })
        })
    }

    /// For each conductor of a link, what one end contributes to its law.
    fn driven(&self, link: &Link, end: usize, voltage: &[Complex64]) -> [Complex64; 3] {
        let width = self.network.topology.width;
        let mut sum = [ZERO; 3];
        for (i, j) in pairs(width) {
            sum[i] +=
                ratio(self.network, link.index, end, i, j) * voltage[link.buses[end] * width + j];
        }
        sum
    }

    /// Sets the currents that admittances eliminate to those that `voltage` drives, or adds those.
    fn drive(&self, voltage: &[Complex64], current: &mut [Complex64], adding: bool) {
        let width = self.network.topology.width;
        for (link, admittance) in self.links.iter().zip(self.series.chunks(width * width)) {
            if link.unknown == NONE {
                let [near, far] = [0, 1].map(|end| self.driven(link, end, voltage));
                let current = &mut current[link.index * width..][..width];
                if !adding {
                    current.fill(ZERO);
                }
                pairs(width).for_each(|(i, j)| {
                    current[i] += admittance[i * width + j] * (near[j] + far[j])
                });
            }
        }
    }

    /// Each port's power and its `|V|·dS/d|V|`.
    fn powers(&self, voltage: &[Complex64], form: Form) -> [Vec<Complex64>; 2] {
        let topology = &self.network.topology;
        let [mut power, mut elasticity] = [0, 1].map(|_| vec![ZERO; topology.ports()]);
        let share = match form {
            Form::Polar(share) | Form::Rectangular(share) => share,
            Form::Impedances => 1.0,
            Form::Unloaded { .. } => return [power, elasticity],
        };
        self.flow.demand.draw(topology, voltage, &mut power, |port, own| elasticity[port] += own);
        for control in &self.holds.controls {
            for phase in slots(topology.live[control.bus]) {
                power[control.bus * topology.ports_per_bus + phase] -= control.output;
            }
        }
        for (power, elasticity) in power.iter_mut().zip(&mut elasticity) {
            *power *= share;
            *elasticity = if form == Form::Impedances { *power * 2.0 } else { *elasticity * share };
        }
        [power, elasticity]
    }

    fn injecting_ports(&self) -> impl Iterator<Item = usize> + use<'a> {
        let per_bus = self.network.topology.ports_per_bus;
        (self.flow.injecting.iter().enumerate())
            .flat_map(move |(bus, &ports)| slots(ports).map(move |slot| bus * per_bus + slot))
    }

    /// The current that leaves each node through links, a share of the shunts, and ports.
    fn leaving(&self, point: &Point, power: &[Complex64], shunts: f64) -> Vec<Complex64> {
        let (topology, width) = (&self.network.topology, self.network.topology.width);
        let mut leaving = vec![ZERO; topology.nodes()];
        for link in &self.links {
            for (end, (i, j)) in (0..2).flat_map(|end| pairs(width).map(move |pair| (end, pair))) {
                leaving[link.buses[end] * width + j] += ratio(self.network, link.index, end, i, j)
                    .conj()
                    * point.current[link.index * width + i];
            }
        }
        for (k, shunt) in self.network.coefficients.total_shunt.iter().enumerate() {
            leaving[k / width] +=
                shunt * shunts * point.voltage[k / (width * width) * width + k % width];
        }
        for port in self.injecting_ports().filter(|&port| power[port] != ZERO) {
            let current = (power[port] / across(topology, &point.voltage, port).0).conj();
            let (from, to) = topology.port_nodes(port);
            leaving[from] += current;
            to.into_iter().for_each(|to| leaving[to] -= current);
        }
        leaving
    }

    /// Fills the Jacobian, and returns the equations' values.
    fn linearise(&mut self, point: &Point, form: Form) -> Vec<Complex64> {
        let (network, topology) = (self.network, &self.network.topology);
        let width = topology.width;
        let is_polar = matches!(form, Form::Polar(_));
        let shunts = match form {
            Form::Unloaded { .. } if width == 1 => 0.0,
            Form::Unloaded { .. } if !self.holds.controls.is_empty() => TRACE_OF_SHUNTS,
            _ => 1.0,
        };
        let [power, elasticity] = self.powers(&point.voltage, form);
        let mut leaving = self.leaving(point, &power, shunts);
        let mut values = vec![ZERO; self.matrix.basis.len()];
        for (&unknown, &voltage) in
            self.unknown.iter().zip(&point.voltage).filter(|(k, _)| **k != NONE)
        {
            self.matrix.basis[unknown as usize] = if is_polar { voltage } else { ONE };
        }
        let pinned = form == Form::Unloaded { pinned: true };
        for (node, _) in self.held_nodes() {
            self.matrix.fixed[self.unknown[node] as usize] = [pinned, pinned || is_polar];
        }

        for (k, supply) in self.holds.supplies.iter().enumerate() {
            let (impedance, first) = (supply.matrix(width), self.first_supply + k * width);
            let current = &point.current[topology.conductors() + k * width..];
            for i in 0..width {
                let (node, own) = (supply.bus * width + i, (first + i) as u32);
                leaving[node] -= current[i];
                values[first + i] = point.voltage[node] - supply.phase_voltage(i);
                self.matrix.add(self.unknown[node], own, -ONE, ZERO);
                self.matrix.add(own, self.unknown[node], ONE, ZERO);
                for j in 0..width {
                    values[first + i] += impedance[3 * i + j] * current[j];
                    self.matrix.add(own, (first + j) as u32, impedance[3 * i + j], ZERO);
                }
            }
        }
        (0..self.links.len()).for_each(|k| self.add_link(k, point, &mut values));
        for (k, &shunt) in
            network.coefficients.total_shunt.iter().enumerate().filter(|(_, y)| **y != ZERO)
        {
            let [row, column] =
                [k / width, k / (width * width) * width + k % width].map(|node| self.unknown[node]);
            self.matrix.add(row, column, shunt * shunts, ZERO);
        }
        for port in self.injecting_ports() {
            // I = conj(S/V), with δS = elasticity·Re(δV/V).
            let voltage = across(topology, &point.voltage, port).0;
            let half = (elasticity[port] / voltage).conj() * 0.5;
            let (a, b) = (half / voltage, (half - (power[port] / voltage).conj()) / voltage.conj());
            let (from, to) = topology.port_nodes(port);
            let nodes = [(self.unknown[from], 1.0), (to.map_or(NONE, |to| self.unknown[to]), -1.0)];
            for (i, j) in pairs(2) {
                let sign = nodes[i].1 * nodes[j].1;
                self.matrix.add(nodes[i].0, nodes[j].0, a * sign, b * sign);
            }
        }
        for (node, &unknown) in self.unknown.iter().enumerate().filter(|(_, k)| **k != NONE) {
            // A power mismatch is the current's times conj(V), which moves too.
            let by_weight =
                if is_polar { leaving[node] / point.voltage[node].conj() } else { ZERO };
            self.matrix.add(unknown, unknown, ZERO, by_weight);
            values[unknown as usize] = leaving[node] * self.matrix.basis[unknown as usize].conj();
        }
        // A start has no losses yet, and a plain step would send all the output that is meant for them into the
        // source. So the generators give way as they turn, by a droop that vanishes with the imbalance.
        let is_supplied = |node: usize| topology.source_at(node / width).is_some();
        let imbalance: f64 = (self.unknown.iter().enumerate())
            .filter(|&(node, &unknown)| is_polar && unknown != NONE && !is_supplied(node))
            .map(|(_, &unknown)| values[unknown as usize].re)
            .sum();
        let droop = imbalance.abs() / (LONGEST_TURN * self.held_nodes().count() as f64);
        for (node, held) in self.held_nodes() {
            let k = self.unknown[node] as usize;
            self.matrix.lu.push(2 * k, 2 * k + 1, if pinned { 1.0 } else { droop });
            self.matrix.lu.push(2 * k + 1, 2 * k, f64::from(pinned || is_polar));
            if pinned {
                values[k] = ZERO;
            } else if is_polar {
                values[k].im = 1.0 - held / point.voltage[node].norm();
            }
        }
        values
    }

    fn add_link(&mut self, k: usize, point: &Point, values: &mut [Complex64]) {
        let (network, width, link) = (self.network, self.network.topology.width, &self.links[k]);
        let series = &self.series[k * width * width..][..width * width];
        let column = |end: usize, j: usize| {
            (0..width).map(move |i| (i, ratio(network, link.index, end, i, j)))
        };
        let nodes = || (0..2).flat_map(|end| (0..width).map(move |j| (end, j)));
        let unknown = |end: usize, j: usize| self.unknown[link.buses[end] * width + j];
        if link.unknown == NONE {
            for (end, j) in nodes().filter(|&(end, j)| unknown(end, j) != NONE) {
                let mut current = [ZERO; 3];
                for (l, factor) in column(end, j) {
                    (0..width).for_each(|i| current[i] += series[i * width + l] * factor);
                }
                for (other_end, other) in nodes() {
                    let entry: Complex64 = column(other_end, other)
                        .map(|(i, factor)| factor.conj() * current[i])
                        .sum();
                    if entry != ZERO {
                        self.matrix.add(unknown(other_end, other), unknown(end, j), entry, ZERO);
                    }
                }
            }
            return;
        }
        for (end, j) in nodes() {
            for (i, factor) in column(end, j).filter(|&(_, factor)| factor != ZERO) {
                let own = link.unknown + i as u32;
                values[own as usize] += factor * point.voltage[link.buses[end] * width + j];
                self.matrix.add(own, unknown(end, j), factor, ZERO);
                self.matrix.add(unknown(end, j), own, factor.conj(), ZERO);
            }
        }
        for (i, j) in pairs(width) {
            let impedance = series[i * width + j];
            values[link.unknown as usize + i] -= impedance * point.current[link.index * width + j];
            self.matrix.add(link.unknown + i as u32, link.unknown + j as u32, -impedance, ZERO);
        }
    }

    /// The change that removes the given values of the equations, by the last factors.
    fn solve(&self, values: &[Complex64]) -> Vec<Complex64> {
        let mut side: Vec<f64> = values.iter().flat_map(|value| [-value.re, -value.im]).collect();
        self.matrix.lu.solve(&mut side);
        side.chunks(2).map(|parts| Complex64::new(parts[0], parts[1])).collect()
    }

    /// Takes a step, shortened so that no magnitude changes by more than the share `longest`. Returns the whole
    /// step's largest change of a voltage, or `None` if there is no step.
    pub fn step(&mut self, point: &mut Point, form: Form, longest: f64) -> Option<f64> {
        self.drive(&point.voltage, &mut point.current, false);
        let values = self.linearise(point, form);
        let step = self.matrix.lu.factorise().then(|| self.solve(&values))?;
        if !step.iter().all(|change| change.is_finite()) {
            return None;
        }
        let is_polar = matches!(form, Form::Polar(_));
        let of_nodes =
            || self.unknown.iter().map(|&k| step.get(k as usize).copied().unwrap_or(ZERO));
        let size = of_nodes().map(|change| change.l1_norm()).fold(0.0, f64::max);
        let reach = if is_polar {
            of_nodes().map(|change| change.re.abs()).fold(0.0, f64::max)
        } else {
            size
        };
        let length = (longest / reach).min(1.0);

        let mut moved = Vec::with_capacity(point.voltage.len());
        for (voltage, change) in
            point.voltage.iter_mut().zip(of_nodes().map(|change| change * length))
        {
            moved.push(if is_polar { *voltage * change } else { change });
            *voltage = if is_polar {
                *voltage * Complex64::from_polar(1.0 + change.re, change.im)
            } else {
                *voltage + change
            };
        }
        // Currents from the step, and not from the rounded voltages, obey Kirchhoff's law through any admittance.
        self.drive(&moved, &mut point.current, true);
        let (topology, width) = (&self.network.topology, self.network.topology.width);
        for link in self.links.iter().filter(|link| link.unknown != NONE) {
            for i in 0..width {
                point.current[link.index * width + i] += step[link.unknown as usize + i] * length;
            }
        }
        for (current, change) in
            point.current[topology.conductors()..].iter_mut().zip(&step[self.first_supply..])
        {
            *current += change * length;
        }
        Some(size)
    }

    /// Whether the solution that the last step led to is one that a grid can stay at: no link has more than 90°
    /// across it, and each bus's lowest voltage rises when all set-points do, which at a collapsed one it does not.
    ///
    /// The generators take up the change in the losses. In a large grid that change alone, if it all went through
    /// the source, would pull the source's neighbours down.
    pub fn is_stable(&self, point: &Point) -> bool {
        let (topology, width) = (&self.network.topology, self.network.topology.width);
        let mut values = vec![ZERO; self.matrix.basis.len()];
        for (k, supply) in self.holds.supplies.iter().enumerate() {
            (0..width)
                .for_each(|i| values[self.first_supply + k * width + i] = -supply.phase_voltage(i));
        }
        self.held_nodes().for_each(|(node, _)| values[self.unknown[node] as usize].im = -1.0);
        let mut change = self.solve(&values);
        if self.held_nodes().next().is_some() {
            values.fill(ZERO);
            self.held_nodes().for_each(|(node, _)| values[self.unknown[node] as usize] = ONE);
            let dispatch = self.solve(&values);
            let supplied = |change: &[Complex64]| -> f64 {
                let nodes =
                    self.holds.supplies.iter().flat_map(|s| s.bus * width..(s.bus + 1) * width);
                let currents = nodes.zip(&change[self.first_supply..]);
                currents.map(|(node, current)| (point.voltage[node] * current.conj()).re).sum()
            };
            let share = -supplied(&change) / supplied(&dispatch);
            change.iter_mut().zip(dispatch).for_each(|(own, other)| *own += other * share);
        }
        let rises = |bus: usize| {
            let nodes = slots(topology.live[bus]).map(|phase| bus * width + phase);
            nodes
                .min_by(|&a, &b| {
                    point.voltage[a].norm_sqr().total_cmp(&point.voltage[b].norm_sqr())
                })
                .is_none_or(|node| {
                    let k = self.unknown[node] as usize;
                    (change[k] * self.matrix.basis[k] * point.voltage[node].conj()).re > 0.0
                })
        };
        (0..topology.buses()).all(rises)
            && self.links.iter().all(|link| {
                let [near, far] = [0, 1].map(|end| self.driven(link, end, &point.voltage));
                (0..width).map(|i| (near[i] * far[i].conj()).re).sum::<f64>() <= 0.0
            })
    }

    /// The active power that flows into the sources at a solution, and that all ports together put in.
    pub fn export(&self, point: &Point, share: f64) -> [f64; 2] {
        let (topology, width) = (&self.network.topology, self.network.topology.width);
        let nodes = self.holds.supplies.iter().flat_map(|s| s.bus * width..(s.bus + 1) * width);
        let supplied = (nodes.zip(&point.current[topology.conductors()..]))
            .map(|(node, current)| (point.voltage[node] * current.conj()).re);
        let [power, _] = self.powers(&point.voltage, Form::Polar(share));
        [-supplied.sum::<f64>(), -power.iter().map(|power| power.re).sum::<f64>()]
    }

    /// A solution as one snapshot of a window's state.
    pub fn state(&self, point: Point) -> Vec<Complex64> {
        let (topology, width) = (&self.network.topology, self.network.topology.width);
        let [mut power, _] = self.powers(&point.voltage, Form::Polar(1.0));
        let leaving = self.leaving(&point, &power, 1.0);
        let supplied = self.holds.supplies.iter().flat_map(|s| s.bus * width..(s.bus + 1) * width);
        for node in supplied.chain(self.held_nodes().map(|(node, _)| node)) {
            power[node / width * topology.ports_per_bus + node % width] -=
                point.voltage[node] * leaving[node].conj();
        }
        [&point.voltage, &point.current[..topology.conductors()], &power].concat()
    }
}

fn pairs(width: usize) -> impl Iterator<Item = (usize, usize)> {
    (0..width).flat_map(move |i| (0..width).map(move |j| (i, j)))
}

/// The factor in conductor `i`'s law on node `j` of the near (0) or the far (1) bus.
#[inline]
fn ratio(network: &Network, link: usize, end: usize, i: usize, j: usize) -> Complex64 {
    let (figures, width) = (&network.coefficients, network.topology.width);
    let at = (link * width + i) * width + j;
    match end {
        0 => figures.ratio[at],
        _ => -figures.far_ratio.get(at).copied().unwrap_or(IDENTITY[3 * i + j]),
    }
}
