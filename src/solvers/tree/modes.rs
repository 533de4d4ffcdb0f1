//! Approximate steps for many slow loads, in time that is linear in them.
//!
//! If all snapshots had the same Jacobian and weights, the cosine transform over time would part the coupled
//! problem: mode `k` is one snapshot whose slow loads have the weight `4·sin²(πk/2T) / drift²`, and only mode 0
//! feels the forecasts. The snapshots are nearly the same, so solving those modes gives a good step for the exact
//! gradient, and Anderson's mixing of the last steps makes up the difference.

use std::f64::consts::PI;

use faer::Mat;
use num_complex::Complex64;

use super::{
    apart::{Apart, position},
    block::{Matrix, Vector},
    bus::gather,
};
use crate::{
    grid::network::NONE,
    jacobian::{equations::ignore, variables::Layout, window::Window},
    solvers::{linear::largest, mixing::Mixer, problem::Problem, sweep::sweep},
};

/// The transform is a dense matrix, whose square of the snapshots would dominate beyond this many.
pub(super) const MOST_SNAPSHOTS: usize = 2048;
/// A pass gives the gradient of the problem as linearised before it. After a move of this many pu, that takes another.
const FAR: f64 = 0.01;
/// The reference snapshot is swept until its voltages move by less than this, in pu, or this many times.
const SETTLED: (f64, usize) = (1e-14, 60);

#[derive(Debug)]
pub(super) struct Modes {
    /// The snapshot that stands for all: of those with the most readings, one near the middle.
    reference: usize,
    cosines: Mat<f64>,
    /// Where the next step is to hold the slow loads.
    next: Option<Mat<f64>>,
    mixer: Mixer,
}

impl Modes {
    /// The modes of a window, with the transform of `earlier` ones if that fits.
    pub fn new(window: &Window, earlier: Option<Self>) -> Self {
        let (snapshots, count) = (window.snapshots, window.snapshots as f64);
        let merit = |(snapshot, own): &(usize, &[_])| {
            (own.len(), snapshots - snapshot.abs_diff(snapshots / 2))
        };
        let reference = window.by_snapshot().enumerate().max_by_key(merit).map_or(0, |best| best.0);
        let scale = |mode: usize| (if mode == 0 { 1.0 } else { 2.0 } / count).sqrt();
        let cosine =
            |k: usize, t: usize| scale(k) * (PI * k as f64 * (t as f64 + 0.5) / count).cos();
        let kept =
            earlier.map(|modes| modes.cosines).filter(|cosines| cosines.nrows() == snapshots);
        let cosines = kept.unwrap_or_else(|| Mat::from_fn(snapshots, snapshots, cosine));
        Self { reference, cosines, next: None, mixer: Mixer::default() }
    }

    /// See [`Tree::step`](super::Tree::step).
    pub fn take<const N: usize>(
        &mut self,
        apart: &mut Apart<N>,
        problem: &Problem,
        state: &mut [Complex64],
    ) -> f64 {
        let (window, layout) = (problem.window, Layout::of(&problem.network.topology));
        let (snapshots, columns) = (window.snapshots, 2 * window.slow.len());
        let held = self.next.take().unwrap_or_else(|| apart.loads_in(problem, state));
        let (mut forces, mut size) = (Mat::<f64>::zeros(snapshots, columns), 0.0);
        for (snapshot, one) in state.chunks_exact_mut(layout.stride).enumerate() {
            size = apart.with_snapshot(problem, (snapshot, &held), |kernel, single| {
                let mut pass = || kernel.take(single, one, f64::INFINITY);
                let moved = pass();
                largest([size, moved, if moved > FAR { pass() } else { 0.0 }])
            });
            apart.note_forces(window, one, snapshot, &mut forces);
        }
        if size.is_nan() {
            return size;
        }
        for (residual, mean) in
            apart.add_own_forces(&held, &mut forces).into_iter().zip(&apart.means)
        {
            let force = mean.gradient * (residual / (mean.sigma * mean.sigma * snapshots as f64));
            for (column, part) in (2 * mean.load as usize..).zip([force.re, force.im]) {
                forces.col_mut(column).iter_mut().for_each(|entry| *entry += part);
            }
        }

        let mut modes = &self.cosines * forces;
        self.solve(
            apart,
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
        self.next = Some(Mat::from_fn(snapshots, columns, |t, column| {
            let power = next[column / 2 * snapshots + t];
            if column.is_multiple_of(2) { power.re } else { power.im }
        }));
        size
    }

    /// Turns each mode's force into its step, on a copy of the reference snapshot whose readings fit exactly.
    fn solve<const N: usize>(
        &self,
        apart: &mut Apart<N>,
        problem: &Problem,
        reference: &[Complex64],
        modes: &mut Mat<f64>,
    ) {
        let (network, window, layout) =
            (problem.network, problem.window, Layout::of(&problem.network.topology));
        let mut rest = reference.to_vec();
        let _ = (0..SETTLED.1).find(|_| {
            sweep(network, &window.injecting, &mut layout.view_mut(&mut rest, 0)) < SETTLED.0
        });
        let inputs = &mut apart.kernel.inputs;
        inputs.clone_from(&apart.inputs[self.reference]);
        for (bus, local) in inputs.buses.iter_mut().enumerate() {
            local.power = gather::<N, N, _>(&rest, layout, layout.first_power + bus * (N / 2));
            (0..N / 2).for_each(|phase| {
                local.voltage.0[2 * phase + 1] = rest[bus * (N / 2) + phase].norm_sqr().sqrt()
            });
        }
        for (_, observation) in &mut inputs.others {
            observation.value =
                apart.single.equations(network, &rest, 0).read(&observation.meter, &mut ignore);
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
                (1..window.snapshots).map(|snapshot| apart.drift_weights[(snapshot, column)]).sum();
            (drift / (count - 1.0), apart.own[0].col(column).sum() / count)
        };
        let weights: Vec<(f64, f64)> = (0..modes.ncols()).map(mean_weights).collect();
        let (mut moved, mut means) = (Vec::new(), apart.means.iter().peekable());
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
                let local = &mut apart.kernel.inputs.buses[bus];
                (local.power.0[at], local.power.0[at + 1]) =
                    (power.re + shift.0[0], power.im + shift.0[1]);
                let covariance = &mut apart.kernel.inputs.covariances[local.coupled as usize];
                (0..2).for_each(|part| {
                    covariance.0[at + part][at..at + 2].copy_from_slice(&block.0[part])
                });
            }
            moved.clone_from(&rest);
            apart.kernel.take(
                &Problem { window: &apart.single, ..*problem },
                &mut moved,
                f64::INFINITY,
            );
            for (index, load) in window.slow.iter().enumerate() {
                let change = moved[layout.first_power + load.port as usize]
                    - rest[layout.first_power + load.port as usize];
                (modes[(mode, 2 * index)], modes[(mode, 2 * index + 1)]) = (change.re, change.im);
            }
        }
    }
}
