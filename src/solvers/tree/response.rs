//! How a factorised snapshot answers changes of the loads that are held in it, several changes at a time.
//!
//! The optimality conditions are symmetric, so the pass from the leaves is the transpose of the pass back.

use faer::{Mat, MatRef};
use num_complex::Complex64;

use super::{
    block::{Matrix, Vector},
    bus::{by_power, ratio},
    covariance::Joint,
    kernel::Kernel,
    lanes::{LANES, Lanes, Wide, vectorised},
};
use crate::{metering::unmetered::SlowLoad, solvers::problem::Problem};

/// What some changes of the held loads do to one section.
#[derive(Clone, Copy)]
struct Answer<const N: usize> {
    /// At its last bus. On the way up these hold `b` and `h`, and then the record's offset and constant.
    voltage: Vector<N, Wide>,
    multiplier: Vector<N, Wide>,
    current: Vector<N, Wide>,
    is_reached: bool,
}

/// The passes over one factorised snapshot.
pub(super) struct Responder<'a, const N: usize> {
    kernel: &'a Kernel<N, N>,
    /// For each section the one above it, or else its root counted from beyond the sections, and its ratio.
    above: Vec<(usize, Option<usize>)>,
    ratios: Vec<Matrix<N>>,
    /// For each held load its section, its complex pair there, and the factor from its power to its current.
    loads: Vec<(usize, usize, Matrix<2>)>,
    /// For each section, and then for what lies above each root.
    answers: Vec<Answer<N>>,
}

impl<'a, const N: usize> Responder<'a, N> {
    pub fn new(
        kernel: &'a Kernel<N, N>,
        problem: &Problem,
        state: &[Complex64],
        held: &[SlowLoad],
    ) -> Self {
        let (mut roots, mut ratios) = (kernel.sections.len().., Vec::new());
        let above = kernel.sections.iter().map(|section| {
            let ratio = ratio::<N, f64>(problem, section.top as usize).map(|a| {
                ratios.push(a.0);
                ratios.len() - 1
            });
            (
                kernel.section_above(problem, section.top).or_else(|| roots.next()).unwrap_or(0),
                ratio,
            )
        });
        let above = above.collect();
        let loads = held.iter().map(|load| {
            let (bus, pair) = (load.port as usize / (N / 2), load.port as usize % (N / 2));
            let map = by_power::<N, N>(problem, state, bus).0;
            let own = [0, 1].map(|row| [0, 1].map(|column| map[2 * pair + row][2 * pair + column]));
            (kernel.section_at[bus] as usize, pair, Matrix(own))
        });
        Self { kernel, above, ratios, loads: loads.collect(), answers: Vec::new() }
    }

    /// Finds the answers to changes of the held loads' parts.
    #[inline(never)]
    fn answer(&mut self, changes: &[Vector<2, Wide>]) {
        vectorised(
            #[inline(always)]
            || self.both_passes(changes),
        );
    }

    #[inline(always)]
    fn both_passes(&mut self, changes: &[Vector<2, Wide>]) {
        let Kernel { records, sections, roots, .. } = self.kernel;
        let (answers, zero) = (&mut self.answers, Vector::ZERO);
        let blank = Answer { voltage: zero, multiplier: zero, current: zero, is_reached: false };
        answers.resize(sections.len() + roots.len(), blank);
        for answer in answers.iter_mut() {
            answer.is_reached = false;
        }
        #[inline(always)]
        fn reach<const N: usize>(answer: &mut Answer<N>) -> &mut Answer<N> {
            if !std::mem::replace(&mut answer.is_reached, true) {
                (answer.voltage, answer.multiplier) = (Vector::ZERO, Vector::ZERO);
            }
            answer
        }
        for (&(section, pair, ref by_power), change) in self.loads.iter().zip(changes) {
            if change.0[0].0 != [0.0; LANES] || change.0[1].0 != [0.0; LANES] {
                let drawn = by_power.apply(false, change).complex(0);
                reach(&mut answers[section]).voltage.add_complex(pair, drawn);
            }
        }
        for (index, (section, record)) in sections.iter().zip(records).enumerate() {
            if !answers[index].is_reached {
                continue;
            }
            let (drawn, mut weighted) = (answers[index].voltage, answers[index].multiplier);
            let on_current = -section.impedance.0.apply(true, &weighted);
            let mut offset =
                record.by_force.apply(true, &drawn) + record.covariance.apply(false, &on_current);
            answers[index].voltage = offset;
            answers[index].multiplier = record.by_force.apply(false, &on_current)
                + section.own_response.apply(false, &drawn);
            let (above, ratio) = self.above[index];
            if let Some(a) = ratio {
                (offset, weighted) =
                    (self.ratios[a].apply(true, &offset), self.ratios[a].apply(true, &weighted));
            }
            let parent = reach(&mut answers[above]);
            parent.voltage += offset;
            parent.multiplier += weighted
                + record.admittance.apply(true, &on_current)
                + record.by_voltage.apply(true, &drawn);
        }
        for (answer, root) in answers[sections.len()..].iter_mut().zip(roots) {
            let answer = reach(answer);
            (answer.voltage, answer.multiplier) = (root.0.apply(false, &answer.multiplier), zero);
        }
        for (index, (section, record)) in sections.iter().zip(records).enumerate().rev() {
            let (above, ratio) = self.above[index];
            let (parent, mut force) = (answers[above].voltage, answers[above].multiplier);
            let mut carried = parent;
            if let Some(a) = ratio {
                (carried, force) =
                    (self.ratios[a].apply(false, &parent), self.ratios[a].apply(false, &force));
            }
            let mut current =
                record.admittance.apply(false, &parent) + record.covariance.apply(false, &force);
            let mut multiplier =
                record.by_voltage.apply(false, &parent) + record.by_force.apply(false, &force);
            let own = &mut answers[index];
            if own.is_reached {
                (current, multiplier) = (current + own.voltage, multiplier + own.multiplier);
            }
            own.voltage = carried - section.impedance.0.apply(false, &current);
            (own.current, own.multiplier) = (current, multiplier);
        }
    }

    /// Some columns of a matrix with a row for each part of a held load, one in each lane.
    fn in_lanes(&self, first: usize, entry: impl Fn(usize, usize) -> f64) -> Vec<Vector<2, Wide>> {
        let part = |row| Wide::each(|lane| entry(row, first + lane));
        (0..self.loads.len()).map(|load| Vector([part(2 * load), part(2 * load + 1)])).collect()
    }

    /// The information matrix that the snapshot's readings give on the held loads.
    pub fn information(&mut self) -> Mat<f64> {
        let size = 2 * self.loads.len();
        let mut matrix = Mat::zeros(size, size);
        for first in (0..size).step_by(LANES) {
            self.answer(&self.in_lanes(first, |row, column| f64::from(u8::from(row == column))));
            for (load, (section, pair, by_power)) in self.loads.iter().enumerate() {
                let multiplier = self.answers[*section].multiplier.complex(*pair);
                let force = by_power.apply(false, &Vector([multiplier.re, multiplier.im]));
                for (lane, column) in (first..size.min(first + LANES)).enumerate() {
                    matrix[(2 * load, column)] = -force.0[0].0[lane];
                    matrix[(2 * load + 1, column)] = -force.0[1].0[lane];
                }
            }
        }
        matrix
    }

    /// Adds what the held loads' own errors, of covariance `root·rootᵀ`, do to the sections' covariances.
    pub fn add_spread(
        &mut self,
        problem: &Problem,
        state: &[Complex64],
        root: MatRef<f64>,
        joints: &mut [Joint<N>],
    ) {
        let kernel = self.kernel;
        // From a bus's multiplier to the change of its other powers.
        let gains: Vec<Option<Matrix<N>>> =
            (kernel.sections.iter().map(|section| section.bottom as usize))
                .map(|bus| {
                    let is_load = problem.window.injecting[bus] != 0
                        && !problem.network.topology.is_root(bus);
                    is_load.then(|| {
                        kernel.inputs.covariance(&kernel.inputs.buses[bus])
                            * by_power::<N, N>(problem, state, bus)
                    })
                })
                .collect();
        let mut powers = vec![Vector::<N, Wide>::ZERO; gains.len()];
        for first in (0..root.ncols()).step_by(LANES) {
            let changes =
                self.in_lanes(
                    first,
                    |row, column| if column < root.ncols() { root[(row, column)] } else { 0.0 },
                );
            self.answer(&changes);
            for (&(section, pair, _), change) in self.loads.iter().zip(&changes) {
                (powers[section].0[2 * pair], powers[section].0[2 * pair + 1]) =
                    (change.0[0], change.0[1]);
            }
            vectorised(
                #[inline(always)]
                || {
                    for (index, joint) in joints.iter_mut().rev().enumerate() {
                        let (own, parent) =
                            (&self.answers[index], &self.answers[self.above[index].0].voltage);
                        add_products(&mut joint.uu, parent, parent);
                        add_products(&mut joint.iu, &own.current, parent);
                        add_products(&mut joint.ii, &own.current, &own.current);
                        if let Some(gain) = &gains[index] {
                            let power = gain.apply(false, &own.multiplier) + powers[index];
                            add_products(&mut joint.sv, &power, &own.voltage);
                            add_products(&mut joint.ss, &power, &power);
                        }
                    }
                },
            );
        }
    }
}

/// Adds `left·rightᵀ` of each lane.
#[inline(always)]
fn add_products<const N: usize>(
    sum: &mut Matrix<N>,
    left: &Vector<N, Wide>,
    right: &Vector<N, Wide>,
) {
    for i in 0..N {
        for j in 0..N {
            sum.0[i][j] += (left.0[i] * right.0[j]).sum();
        }
    }
}
