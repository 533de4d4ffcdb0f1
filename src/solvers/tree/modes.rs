//! Long windows on the tree, in time that is linear in the snapshots.
//!
//! With the slow loads held, the snapshots are apart, and one pass of the kernel over each gives the force on
//! those loads. If all snapshots had the same Jacobian and weights, the cosine transform over time would part
//! the coupled problem too: mode `k` is one snapshot whose slow loads have the weight `4·sin²(πk/2T) / drift²`,
//! and only mode 0 feels the forecasts. The snapshots are nearly the same, so solving those modes gives a good
//! step for the exact force, and Anderson's mixing of the last steps makes up the difference.

use std::f64::consts::PI;

use faer::Mat;
use num_complex::Complex64;

use super::{
    block::{Matrix, Vector},
    inputs::Inputs,
    kernel::{Kernel, gather},
};
use crate::{
    grid::network::NONE,
    jacobian::{
        equations::{PortCurrent, ignore},
        factors::{Drift, Factor, Mean, Prior},
        variables::Layout,
        window::{Observation, Window},
    },
    solvers::{linear::largest, mixing::Mixer, priors::Priors, problem::Problem, sweep::sweep},
};

/// The transform is a dense matrix, whose square of the snapshots would dominate beyond this many.
const MOST_SNAPSHOTS: usize = 2048;
/// A pass gives the force of the problem as linearised before it. After a move of this many pu, that takes another.
const FAR: f64 = 0.01;
/// The reference snapshot is swept until its voltages move by less than this, in pu, or this many times.
const SETTLED: (f64, usize) = (1e-14, 60);

/// The solver for `N = 2·phases`. Its matrices have a row per snapshot or mode, and a column per part of a slow load.
#[derive(Debug)]
pub(crate) struct Modes<const N: usize> {
    kernel: Kernel<N, N>,
    inputs: Vec<Inputs<N>>,
    /// One snapshot, without slow loads, for the kernel to look at.
    single: Window,
    /// The snapshot that stands for all in the modes.
    reference: usize,
    cosines: Mat<f64>,
    /// The weight and the mean of the readings and priors on each slow power.
    own: [Mat<f64>; 2],
    /// The weight of each slow power's change into each snapshot, which is infinite if it is constant.
    drift_weights: Mat<f64>,
    /// The forecasts and power factors, with the sigmas that they have here, sorted by load.
    means: Vec<Mean>,
    /// Where the next step is to hold the slow loads; empty before the first.
    next: Mat<f64>,
    mixer: Mixer,
}

impl<const N: usize> Default for Modes<N> {
    fn default() -> Self {
        let (kernel, inputs, single, mixer) = Default::default();
        Self {
            kernel,
            inputs,
            single,
            reference: 0,
            cosines: Mat::new(),
            own: [Mat::new(), Mat::new()],
            drift_weights: Mat::new(),
            means: Vec::new(),
            next: Mat::new(),
            mixer,
        }
    }
}

/// The bus of a slow load's part, and its position in that bus's vectors.
fn position<const N: usize>(window: &Window, column: usize) -> (usize, usize) {
    let port = window.slow[column / 2].port as usize;
    (port / (N / 2), 2 * (port % (N / 2)) + column % 2)
}

impl<const N: usize> Modes<N> {
    /// See [`Tree::prepare`](super::Tree::prepare).
    pub fn prepare(&mut self, problem: &Problem) -> bool {
        let window = problem.window;
        let (snapshots, columns) = (window.snapshots, 2 * window.slow.len());
        if snapshots > MOST_SNAPSHOTS {
            return false;
        }
        self.drift_weights = Mat::zeros(snapshots, columns);
        self.means.clear();
        let (mut priors, mut is_covered) = (vec![Priors::default(); snapshots], true);
        problem.terms(
            #[inline(always)]
            |factor, sigma| match factor {
                Factor::Reading(_, Observation { span: 1, .. }) => {}
                Factor::Prior(prior) => {
                    priors[prior.snapshot as usize].list.push(Prior { snapshot: 0, ..*prior })
                }
                Factor::Drift(Drift { load, snapshot: snapshot @ 1.., part, .. }) => {
                    self.drift_weights[(snapshot as usize, 2 * load as usize + usize::from(part))] =
                        sigma.powi(-2)
                }
                Factor::Mean(mean) => self.means.push(Mean { sigma, ..mean }),
                _ => is_covered = false,
            },
        );
        let is_constant = |column, snapshot| self.drift_weights[(snapshot, column)].is_infinite();
        if !is_covered
            || (0..columns).any(|k| (2..snapshots).any(|t| is_constant(k, t) != is_constant(k, 1)))
        {
            return false;
        }
        self.single.snapshots = 1;
        self.single.injecting.clone_from(&window.injecting);
        self.inputs.resize_with(snapshots, Inputs::default);
        self.own = [Mat::zeros(snapshots, columns), Mat::zeros(snapshots, columns)];
        let (mut rest, mut fullest) = (&window.observations[..], 0);
        for (snapshot, inputs) in self.inputs.iter_mut().enumerate() {
            let own;
            (own, rest) = rest.split_at(
                rest.partition_point(|observation| observation.snapshot as usize == snapshot),
            );
            if own.len() > fullest || (own.len() == fullest && snapshot <= snapshots / 2) {
                (self.reference, fullest) = (snapshot, own.len());
            }
            self.single.observations.clear();
            self.single
                .observations
                .extend(own.iter().map(|observation| Observation { snapshot: 0, ..*observation }));
            if !inputs.gather(
                &Problem { window: &self.single, priors: &priors[snapshot], ..*problem },
                false,
            ) {
                return false;
            }
            inputs.fold(problem);
            for column in 0..columns {
                let (bus, at) = position::<N>(window, column);
                let local = &mut inputs.buses[bus];
                if local.coupled != NONE {
                    return false;
                }
                let variance = std::mem::take(&mut local.variance.0[at]);
                self.own[0][(snapshot, column)] = if variance > 0.0 { 1.0 / variance } else { 0.0 };
                self.own[1][(snapshot, column)] = local.power.0[at];
            }
        }
        if self.cosines.nrows() != snapshots {
            let count = snapshots as f64;
            let scale = |mode: usize| (if mode == 0 { 1.0 } else { 2.0 } / count).sqrt();
            self.cosines = Mat::from_fn(snapshots, snapshots, |k, t| {
                scale(k) * (PI * k as f64 * (t as f64 + 0.5) / count).cos()
            });
        }
        self.next = Mat::new();
        self.mixer.forget();
        true
    }

    /// See [`Tree::step`](super::Tree::step).
    pub fn take(&mut self, problem: &Problem, state: &mut [Complex64], _: f64) -> f64 {
        let (window, layout) = (problem.window, Layout::of(&problem.network.topology));
        let (snapshots, columns) = (window.snapshots, 2 * window.slow.len());
        let part = |state: &[Complex64], column: usize| {
            let power = state[layout.first_power + window.slow[column / 2].port as usize];
            if column.is_multiple_of(2) { power.re } else { power.im }
        };
        if self.next.nrows() == 0 {
            let source = |snapshot, column| {
                if self.drift_weights[(1, column)].is_infinite() { 0 } else { snapshot }
            };
            self.next = Mat::from_fn(snapshots, columns, |t, column| {
                part(&state[source(t, column) * layout.stride..], column)
            });
        }
        let held = std::mem::replace(&mut self.next, Mat::new());

        let (mut force, mut size) = (Mat::<f64>::zeros(snapshots, columns), 0.0);
        for (snapshot, one) in state.chunks_exact_mut(layout.stride).enumerate() {
            std::mem::swap(&mut self.kernel.inputs, &mut self.inputs[snapshot]);
            for column in 0..columns {
                let (bus, at) = position::<N>(window, column);
                self.kernel.inputs.buses[bus].power.0[at] = held[(snapshot, column)];
            }
            let mut pass = || self.kernel.step(&Problem { window: &self.single, ..*problem }, one);
            let moved = pass();
            size = largest([size, moved, if moved > FAR { pass() } else { 0.0 }]);
            std::mem::swap(&mut self.kernel.inputs, &mut self.inputs[snapshot]);
            for (index, load) in window.slow.iter().enumerate() {
                let ((bus, at), port) = (position::<N>(window, 2 * index), load.port as usize);
                let weighted = PortCurrent::new(Complex64::ZERO, one[port]).by_power
                    * self.kernel.multiplier(bus).complex(at / 2).conj();
                (force[(snapshot, 2 * index)], force[(snapshot, 2 * index + 1)]) =
                    (weighted.re, weighted.im);
            }
        }
        if columns == 0 || size.is_nan() {
            return size;
        }
        self.add_own_forces(problem, &held, &mut force);

        let mut modes = &self.cosines * force;
        self.solve_modes(
            problem,
            &state[self.reference * layout.stride..][..layout.stride],
            &mut modes,
        );
        let asked = self.cosines.transpose() * modes;
        let size = if asked.is_all_finite() { size.max(asked.norm_max()) } else { f64::NAN };
        let pairs = |matrix: &Mat<f64>| -> Vec<Complex64> {
            let at = |k: usize, part: usize| matrix[(k % snapshots, k / snapshots * 2 + part)];
            (0..snapshots * columns / 2).map(|k| Complex64::new(at(k, 0), at(k, 1))).collect()
        };
        let mut next = pairs(&(&held + asked));
        self.mixer.mix(&pairs(&held), &mut next);
        self.next = Mat::from_fn(snapshots, columns, |t, column| {
            let power = next[column / 2 * snapshots + t];
            if column.is_multiple_of(2) { power.re } else { power.im }
        });
        size
    }

    /// Adds the forces of the rows that are on the slow loads alone.
    fn add_own_forces(&self, problem: &Problem, held: &Mat<f64>, force: &mut Mat<f64>) {
        let snapshots = problem.window.snapshots;
        for column in 0..held.ncols() {
            for t in 0..snapshots {
                force[(t, column)] +=
                    self.own[0][(t, column)] * (self.own[1][(t, column)] - held[(t, column)]);
                if let Some(weight) = (t > 0)
                    .then(|| self.drift_weights[(t, column)])
                    .filter(|weight| weight.is_finite())
                {
                    let tension = weight * (held[(t, column)] - held[(t - 1, column)]);
                    force[(t, column)] -= tension;
                    force[(t - 1, column)] += tension;
                }
            }
        }
        for &Mean { load, gradient, value, sigma, .. } in &self.means {
            let (first, factors) = (2 * load as usize, [gradient.re, gradient.im]);
            let mean = [0, 1].map(|part| held.col(first + part).sum() / snapshots as f64);
            let weighted = (value - factors[0] * mean[0] - factors[1] * mean[1])
                / (sigma * sigma * snapshots as f64);
            for (part, factor) in factors.into_iter().enumerate() {
                force
                    .col_mut(first + part)
                    .iter_mut()
                    .for_each(|entry| *entry += weighted * factor);
            }
        }
    }

    /// Turns each mode's force into its step, on a copy of the reference snapshot whose readings fit exactly.
    fn solve_modes(&mut self, problem: &Problem, reference: &[Complex64], modes: &mut Mat<f64>) {
        let (network, window, layout) =
            (problem.network, problem.window, Layout::of(&problem.network.topology));
        let mut rest = reference.to_vec();
        let _ = (0..SETTLED.1).find(|_| {
            sweep(network, &window.injecting, &mut layout.view_mut(&mut rest, 0)) < SETTLED.0
        });
        let inputs = &mut self.kernel.inputs;
        inputs.clone_from(&self.inputs[self.reference]);
        for (bus, local) in inputs.buses.iter_mut().enumerate() {
            local.power = gather::<N, N>(&rest, layout, layout.first_power + bus * (N / 2));
            (0..N / 2).for_each(|phase| {
                local.voltage.0[2 * phase + 1] = rest[bus * (N / 2) + phase].norm_sqr().sqrt()
            });
        }
        for (_, observation) in &mut inputs.others {
            observation.value =
                self.single.equations(network, &rest, 0).read(&observation.meter, &mut ignore);
        }
        for column in (0..modes.ncols()).step_by(2) {
            let bus = position::<N>(window, column).0;
            if inputs.buses[bus].coupled == NONE {
                let covariance = inputs.covariance(&inputs.buses[bus]);
                inputs.buses[bus].coupled = inputs.covariances.len() as u32;
                inputs.covariances.push(covariance);
            }
        }

        let count = window.snapshots as f64;
        let mean_weights = |column: usize| {
            let drift: f64 =
                (1..window.snapshots).map(|snapshot| self.drift_weights[(snapshot, column)]).sum();
            (drift / (count - 1.0), self.own[0].col(column).sum() / count)
        };
        let weights: Vec<(f64, f64)> = (0..modes.ncols()).map(mean_weights).collect();
        let (mut moved, mut means) = (Vec::new(), self.means.iter().peekable());
        for mode in 0..window.snapshots {
            let eigenvalue = 4.0 * (PI * mode as f64 / (2.0 * count)).sin().powi(2);
            for (index, load) in window.slow.iter().enumerate() {
                let mut block = Matrix::<2>::ZERO;
                if mode == 0 {
                    (0..2).for_each(|part| block.0[part][part] = weights[2 * index + part].1);
                    while let Some(mean) = means.next_if(|mean| mean.load as usize == index) {
                        let factors = Vector([mean.gradient.re, mean.gradient.im]);
                        block.add_outer(mean.sigma.powi(-2) / count, &factors, &factors);
                    }
                    block = block.inverse();
                } else {
                    (0..2).for_each(|part| {
                        block.0[part][part] = 1.0
                            / (eigenvalue * weights[2 * index + part].0
                                + weights[2 * index + part].1)
                    });
                }
                let shift =
                    block * Vector([modes[(mode, 2 * index)], modes[(mode, 2 * index + 1)]]);
                let ((bus, at), power) = (
                    position::<N>(window, 2 * index),
                    rest[layout.first_power + load.port as usize],
                );
                let local = &mut self.kernel.inputs.buses[bus];
                (local.power.0[at], local.power.0[at + 1]) =
                    (power.re + shift.0[0], power.im + shift.0[1]);
                let covariance = &mut self.kernel.inputs.covariances[local.coupled as usize];
                (0..2).for_each(|part| {
                    covariance.0[at + part][at..at + 2].copy_from_slice(&block.0[part])
                });
            }
            moved.clone_from(&rest);
            self.kernel.step(&Problem { window: &self.single, ..*problem }, &mut moved);
            for (index, load) in window.slow.iter().enumerate() {
                let change = moved[layout.first_power + load.port as usize]
                    - rest[layout.first_power + load.port as usize];
                (modes[(mode, 2 * index)], modes[(mode, 2 * index + 1)]) = (change.re, change.im);
            }
        }
    }
}
