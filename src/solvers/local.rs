//! The covariance of the unknowns at each bus and on each link, which gives the variance of any reading.

use num_complex::Complex64;

use super::{linear::Linear, problem::Problem};
use crate::{
    grid::network::Topology,
    jacobian::{
        equations::Equations,
        variables::{Layout, Variable},
    },
    metering::meter::{Meter, Terminal},
};

/// The most real unknowns of a bus or a link: three voltages and six ports, or twice three and three currents.
const MOST_UNKNOWNS: usize = 18;

/// The share to which a variance must agree when it is found twice.
const AGREEMENT: f64 = 1e-5;
/// Variances that differ by less than this, in pu squared, agree whatever their size.
const NEGLIGIBLE: f64 = 1e-21;

/// A state that differs from the given one by so little that only the roundings of what is found there differ.
pub(crate) fn jittered(state: &[Complex64]) -> Vec<Complex64> {
    state.iter().map(|unknown| unknown * (1.0 + 3e-13)).collect()
}

/// Lower triangles, row by row. A bus has its voltages and then its ports; a link has the voltages at its near
/// and its far end and then its currents.
#[derive(Debug)]
pub(crate) struct LocalCovariance {
    values: Vec<f64>,
    /// The same with other roundings, or nothing.
    twin: Vec<f64>,
    buses: usize,
    per_bus: usize,
    per_link: usize,
    per_snapshot: usize,
}

fn agree(one: f64, other: f64) -> bool {
    (one - other).abs() < AGREEMENT * one + NEGLIGIBLE
}

/// The complex position of an unknown within a bus's block, or a link's.
#[inline]
fn position(topology: &Topology, link: Option<usize>, variable: Variable) -> usize {
    let width = topology.width;
    let split = |index: usize, size: usize| {
        if size == 1 { (index, 0) } else { (index / size, index % size) }
    };
    match variable {
        Variable::Voltage(node) => {
            let (bus, phase) = split(node, width);
            phase + if link.is_some_and(|link| topology.end(link, true) == bus) { width } else { 0 }
        }
        Variable::Current(conductor) => 2 * width + split(conductor, width).1,
        Variable::Power(port) => width + split(port, topology.ports_per_bus).1,
    }
}

impl LocalCovariance {
    pub fn new(topology: &Topology, snapshots: usize) -> Self {
        let triangle = |complex: usize| complex * (2 * complex + 1);
        let (per_bus, per_link) =
            (triangle(topology.width + topology.ports_per_bus), triangle(3 * topology.width));
        let per_snapshot = topology.buses() * per_bus + topology.links() * per_link;
        Self {
            values: vec![0.0; snapshots * per_snapshot],
            twin: Vec::new(),
            buses: topology.buses(),
            per_bus,
            per_link,
            per_snapshot,
        }
    }

    /// Takes it from the sparse solver's factor of `problem`.
    pub fn from_factor(problem: &Problem, linear: &Linear) -> Self {
        let (topology, layout) = (&problem.network.topology, Layout::of(&problem.network.topology));
        let mut table = Self::new(topology, problem.window.snapshots);
        let queries = problem.unknowns().neighbourhoods();
        let per_snapshot = topology.buses() + topology.links();
        let mut columns = Vec::new();
        linear.factor.select(&linear.plan, &queries, |query, root| {
            let (snapshot, index) = (query / per_snapshot, query % per_snapshot);
            let link = index.checked_sub(topology.buses());
            columns.clear();
            for &(column, _) in queries.row(query) {
                let at = 2 * position(topology, link, layout.variable(column as usize / 2).1);
                columns.extend([(at, column), (at + 1, column + 1)]);
            }
            let packed = match link {
                Some(link) => table.link_mut(snapshot, link),
                None => table.bus_mut(snapshot, index),
            };
            for (count, &(row, first)) in columns.iter().enumerate() {
                for &(column, second) in &columns[..=count] {
                    packed[row * (row + 1) / 2 + column] = root.covariance(first, second);
                }
            }
        });
        table
    }

    /// From now on it lacks what differs in another table of the same problem. Returns whether it still has all buses.
    ///
    /// A flow's variance may be a small difference of a link's entries, so it is compared when it is asked for.
    pub fn keep_what_agrees(&mut self, other: Self) -> bool {
        let mut is_whole = true;
        for first in (0..self.values.len()).step_by(self.per_snapshot) {
            for start in (first..).step_by(self.per_bus).take(self.buses) {
                let block = start..start + self.per_bus;
                let mut diagonal =
                    (0..).map(|row| start + row * (row + 3) / 2).take_while(|at| *at < block.end);
                if !diagonal.all(|at| agree(self.values[at], other.values[at])) {
                    self.values[block].fill(f64::NAN);
                    is_whole = false;
                }
            }
        }
        self.twin = other.values;
        is_whole
    }

    #[inline]
    fn start(&self, snapshot: usize, index: usize, is_link: bool) -> usize {
        snapshot * self.per_snapshot
            + if is_link {
                self.buses * self.per_bus + index * self.per_link
            } else {
                index * self.per_bus
            }
    }

    #[inline]
    pub fn bus_mut(&mut self, snapshot: usize, bus: usize) -> &mut [f64] {
        let start = self.start(snapshot, bus, false);
        &mut self.values[start..start + self.per_bus]
    }

    #[inline]
    pub fn link_mut(&mut self, snapshot: usize, link: usize) -> &mut [f64] {
        let start = self.start(snapshot, link, true);
        &mut self.values[start..start + self.per_link]
    }

    /// The variance of what a meter would read in a snapshot, whose `equations` are given, or NaN if the table
    /// lacks it.
    #[inline(always)]
    pub fn variance(&self, equations: &Equations, snapshot: usize, meter: &Meter) -> f64 {
        let (topology, index) = (equations.topology, meter.index as usize);
        let is_of_one = topology.width == 1 || meter.phase.is_some_and(|phase| !phase.is_delta());
        if meter.terminal != Terminal::Bus || !is_of_one || equations.injecting[index] >= 0b1000 {
            return self.variance_of_any(equations, snapshot, meter);
        }
        // Most of what is asked for rests on one complex unknown.
        let slot = meter.phase.map_or(0, |phase| phase.slot());
        let packed = &self.values[self.start(snapshot, index, false)..];
        let entry = |row: usize, back: usize| packed[row * (row + 3) / 2 - back];
        let variance = if let Some(part) = meter.quantity.power_part() {
            entry(2 * (topology.width + slot) + part, 0)
        } else if meter.quantity.is_voltage() {
            let mut gradient = Complex64::ZERO;
            equations.voltage_gradient(meter, slot, &mut |_, term| gradient = term);
            let (Complex64 { re: x, im: y }, row) = (gradient, 2 * slot);
            x * x * entry(row, 0) + 2.0 * x * y * entry(row + 1, 1) + y * y * entry(row + 1, 0)
        } else {
            return self.variance_of_any(equations, snapshot, meter);
        };
        if variance < 0.0 { 0.0 } else { variance }
    }

    #[inline(never)]
    fn variance_of_any(&self, equations: &Equations, snapshot: usize, meter: &Meter) -> f64 {
        let index = meter.index as usize;
        let link = matches!(meter.terminal, Terminal::Near | Terminal::Far).then_some(index);
        let (mut gradient, mut used) = ([0.0; MOST_UNKNOWNS], 0);
        equations.read(meter, &mut |variable, term| {
            let at = 2 * position(equations.topology, link, variable);
            gradient[at] += term.re;
            gradient[at + 1] += term.im;
            used = used.max(at + 2);
        });
        let form = |values: &[f64]| -> f64 {
            let packed = &values[self.start(snapshot, index, link.is_some())..];
            let row_sum = |row: usize| {
                let entries = &packed[row * (row + 1) / 2..][..=row];
                let before: f64 = entries[..row]
                    .iter()
                    .zip(&gradient)
                    .map(|(entry, factor)| entry * factor)
                    .sum();
                gradient[row] * (2.0 * before + entries[row] * gradient[row])
            };
            (0..used).filter(|&row| gradient[row] != 0.0).map(row_sum).sum()
        };
        let variance = form(&self.values);
        if link.is_some() && !self.twin.is_empty() && !agree(variance, form(&self.twin)) {
            return f64::NAN;
        }
        if variance <= 0.0 { 0.0 } else { variance }
    }
}
