//! Selected inversion on the tree: the pass back, for responses in place of changes.
//!
//! The inverse of the optimality conditions gives the response of each unknown to a force on another. For
//! voltages, currents and powers that is their covariance. The pass also carries the responses of `λ`.

use std::collections::VecDeque;

use num_complex::Complex64;

use super::{
    block::{Matrix, Repeated},
    kernel::{Kernel, gather, ratio},
};
use crate::{
    jacobian::{equations::PortCurrent, variables::Layout},
    solvers::{local::LocalCovariance, problem::Problem},
};

/// A load's variance is found as its prior's less what the readings take off. Below this share of the prior's,
/// too few digits are left.
const LEAST_SHARE: f64 = 1e-9;
/// The same at a single bus, where the rounding error grows with the square of the contrast.
const MOST_CONTRAST: f64 = 3e5;

/// A flow is a product of a voltage and a current, each far less certain than a reading of it below this, in pu.
const LEAST_SIGMA: f64 = 1e-5;

/// The responses among a bus's `u` and `λ`.
#[derive(Clone, Copy)]
struct Responses<const N: usize> {
    uu: Matrix<N>,
    ul: Matrix<N>,
    ll: Matrix<N>,
}

impl<const N: usize, const B: usize> Kernel<N, B> {
    /// See [`Tree::covariance`](super::Tree::covariance).
    pub(super) fn covariance(
        &mut self,
        problem: &Problem,
        state: &[Complex64],
    ) -> Option<LocalCovariance> {
        let is_sharp =
            self.inputs.others.iter().any(|(_, observation)| observation.sigma < LEAST_SIGMA);
        if is_sharp || self.eliminate(problem, state, true) > MOST_CONTRAST {
            return None;
        }
        let (topology, width) = (&problem.network.topology, B / 2);
        let layout = Layout::of(topology);
        let mut table = LocalCovariance::new(topology, N / B);
        let mut roots = self.roots.iter().rev();
        // The buses whose children are yet to come, each with its index.
        let mut parents = VecDeque::<(u32, Responses<N>)>::new();
        for (bus, (record, local)) in self.records.iter().rev().zip(&self.inputs.buses).enumerate()
        {
            let is_root = topology.is_root(bus);
            while parents.front().is_some_and(|(parent, _)| *parent != topology.near[bus]) {
                parents.pop_front();
            }
            let Responses { uu, ul: mut ug, ll: mut gg } = match parents.front() {
                Some((_, responses)) => *responses,
                None => Responses { uu: roots.next()?.0, ul: Matrix::ZERO, ll: Matrix::ZERO },
            };
            let (ratio, impedance) = (
                ratio::<B>(problem, bus),
                Repeated::<B>::of(&problem.network.coefficients.impedance, bus),
            );
            if let Some(a) = ratio {
                (ug, gg) = (ug * a.t(), a * gg * a.t());
            }
            let carried = |matrix: Matrix<N>| ratio.map_or(matrix, |a| a * matrix);

            // Here `u` is the parent's voltage, `g` its multiplier, `i` the current and `v` the bus's voltage.
            let (admittance, covariance) = (record.admittance, record.covariance);
            let (iu, ig) =
                (admittance * uu + covariance * ug.t(), admittance * ug + covariance * gg);
            let ii = iu * admittance.t() + ig * covariance + covariance;
            let (by_u, by_g) = (record.by_voltage, record.by_force);
            let (lu, lg) = (by_u * uu + by_g * ug.t(), by_u * ug + by_g * gg);
            let ll =
                lu * by_u.t() + lg * by_g.t() + self.own_responses[self.records.len() - 1 - bus];
            let li = lu * admittance.t() + lg * covariance + by_g;
            let (vu, vi) = (carried(uu) - impedance * iu, carried(iu.t()) - impedance * ii);
            let (vv, vl) =
                (carried(vu.t()) - impedance * vi.t(), carried(lu.t()) - impedance * li.t());
            if !topology.children_of(bus).is_empty() {
                parents.push_back((bus as u32, Responses { uu: vv, ul: vl, ll }));
            }

            let (mut sv, mut ss) = (Matrix::ZERO, Matrix::ZERO);
            let injecting = problem.window.injecting[bus];
            if injecting != 0 {
                let [voltage, power] = [0, layout.first_power]
                    .map(|first| gather::<N, B>(state, layout, first + bus * width));
                let (mut by_power, mut by_voltage, mut by_current) =
                    (Matrix::<N>::ZERO, Matrix::<N>::ZERO, Matrix::<N>::ZERO);
                for pair in
                    (0..N / 2).filter(|pair| width == 1 || injecting >> (pair % width) & 1 == 1)
                {
                    let drawn = PortCurrent::new(power.complex(pair), voltage.complex(pair));
                    by_power.add_conjugating(pair, drawn.by_power);
                    if is_root {
                        by_voltage.add_linear(pair, pair, drawn.current.conj());
                        by_current.add_conjugating(pair, -voltage.complex(pair));
                    }
                }
                if is_root {
                    sv = by_voltage * vv + by_current * vi.t();
                    ss = sv * by_voltage.t() + (by_voltage * vi + by_current * ii) * by_current.t();
                } else {
                    let prior = self.inputs.covariance(local);
                    let gain = prior * by_power;
                    (sv, ss) = (gain * vl.t(), prior + gain * ll * gain.t());
                    if (0..N).any(|at| ss.0[at][at] < LEAST_SHARE * prior.0[at][at]) {
                        return None;
                    }
                }
            }
            if !(0..N).all(|at| (vv.0[at][at] + ii.0[at][at] + ss.0[at][at]).is_finite()) {
                return None;
            }
            for snapshot in 0..N / B {
                pack::<N, B>(table.bus_mut(snapshot, bus), snapshot, &[&[&vv], &[&sv, &ss]]);
                pack::<N, B>(
                    table.link_mut(snapshot, bus),
                    snapshot,
                    &[&[&uu], &[&vu, &vv], &[&iu, &vi.t(), &ii]],
                );
            }
        }
        Some(table)
    }
}

/// Writes one snapshot's part of a lower triangle of blocks, row by row.
#[inline(always)]
fn pack<const N: usize, const B: usize>(
    packed: &mut [f64],
    snapshot: usize,
    blocks: &[&[&Matrix<N>]],
) {
    let mut next = 0;
    for (block_row, row_of_blocks) in blocks.iter().enumerate() {
        for row in 0..B {
            for (block_column, block) in row_of_blocks.iter().enumerate() {
                let count = if block_column == block_row { row + 1 } else { B };
                packed[next..next + count]
                    .copy_from_slice(&block.0[snapshot * B + row][snapshot * B..][..count]);
                next += count;
            }
        }
    }
}
