//! A window whose snapshots are taken apart by holding the slow loads, for time that is linear in the snapshots.
//!
//! One pass of the kernel over each snapshot gives the gradient with respect to those loads. Their step comes from
//! the [`Smoother`], which is exact and dense in them, or else from the [`Modes`], which are neither.

use faer::Mat;
use num_complex::Complex64;

use super::{
    covariance::{DOUBTFUL_CONTRAST, Inverse},
    inputs::Inputs,
    kernel::Kernel,
    modes::{self, Modes},
    response::Responder,
    smoother::{Smoother, square_root},
};
use crate::{
    grid::network::NONE,
    jacobian::{
        equations::PortCurrent,
        factors::{Drift, Factor, Mean, Prior},
        variables::Layout,
        window::{Observation, Window},
    },
    solvers::{linear::largest, local::LocalCovariance, priors::Priors, problem::Problem},
};

/// Up to this many parts of slow loads, an exact step costs no more than the modes' further steps.
const FEW_PARTS: usize = 16;
/// The smoother keeps three dense matrices for each snapshot. This bounds the entries of one kind.
const MOST_ENTRIES: usize = 1 << 24;
/// The smoother squares the weights, so a load's variance times its weight from the readings must stay below this,
/// over the square of the kernel's own contrast.
const MOST_CONTRAST: f64 = 1e12;

/// The solver for `N = 2·phases`. Its matrices have a row per snapshot, and a column per part of a slow load.
#[derive(Debug)]
pub(crate) struct Apart<const N: usize> {
    pub(super) kernel: Kernel<N, N>,
    pub(super) inputs: Vec<Inputs<N>>,
    /// One snapshot, without slow loads, for the kernel to look at.
    pub(super) single: Window,
    /// The weight and the mean of the readings and priors on each slow power.
    pub(super) own: [Mat<f64>; 2],
    /// The weight of each slow power's change into each snapshot, which is infinite if it is constant.
    pub(super) drift_weights: Mat<f64>,
    /// The forecasts and power factors, with the sigmas that they have here, sorted by load.
    pub(super) means: Vec<Mean>,
    /// Present if the steps come from the modes.
    modes: Option<Modes>,
}

impl<const N: usize> Default for Apart<N> {
    fn default() -> Self {
        let (kernel, inputs, single, means, modes) = Default::default();
        Self {
            kernel,
            inputs,
            single,
            own: [Mat::new(), Mat::new()],
            drift_weights: Mat::new(),
            means,
            modes,
        }
    }
}

/// The bus of a slow load's part, and its position in that bus's vectors.
pub(super) fn position<const N: usize>(window: &Window, column: usize) -> (usize, usize) {
    let port = window.slow[column / 2].port as usize;
    (port / (N / 2), 2 * (port % (N / 2)) + column % 2)
}

/// Whether the smoother is faster than the sparse solver, by their measured microseconds for a snapshot.
fn is_affordable(problem: &Problem) -> bool {
    let (topology, window) = (&problem.network.topology, problem.window);
    let (parts, blocks) = (2 * window.slow.len(), (topology.nodes() * topology.width) as f64);
    let dense = 6e-4 * (parts as f64).powi(3) + 8e-3 * blocks * parts as f64;
    dense < blocks * (3 + window.snapshots) as f64
        && window.snapshots * parts * parts <= MOST_ENTRIES
}

impl<const N: usize> Apart<N> {
    /// See [`Tree::prepare`](super::Tree::prepare).
    pub fn prepare(&mut self, problem: &Problem, exact: bool) -> bool {
        let window = problem.window;
        // The modes take the snapshots to be alike, and a load without a forecast is seen by their differences.
        let wants_exact =
            exact || 2 * window.slow.len() <= FEW_PARTS || problem.priors.are_on_loads();
        let is_exact = wants_exact && is_affordable(problem);
        if !is_exact && (exact || window.snapshots > modes::MOST_SNAPSHOTS) {
            return false;
        }
        self.modes = (!is_exact).then(|| Modes::new(window, self.modes.take()));
        self.take_apart(problem)
    }

    pub fn is_approximate(&self) -> bool {
        self.modes.is_some()
    }

    fn take_apart(&mut self, problem: &Problem) -> bool {
        let window = problem.window;
        let (snapshots, columns) = (window.snapshots, 2 * window.slow.len());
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
        let of_snapshots = window.by_snapshot().zip(&priors);
        for (snapshot, (inputs, (own, priors))) in
            self.inputs.iter_mut().zip(of_snapshots).enumerate()
        {
            self.single.observations.clear();
            self.single
                .observations
                .extend(own.iter().map(|observation| Observation { snapshot: 0, ..*observation }));
            if !inputs.gather(&Problem { window: &self.single, priors, ..*problem }, false) {
                return false;
            }
            inputs.fold(problem);
            for column in 0..columns {
                let (bus, at) = position::<N>(window, column);
                let local = &mut inputs.buses[bus];
                if local.coupled != NONE || problem.network.topology.is_root(bus) {
                    return false;
                }
                let variance = std::mem::take(&mut local.variance.0[at]);
                self.own[0][(snapshot, column)] = if variance > 0.0 { 1.0 / variance } else { 0.0 };
                self.own[1][(snapshot, column)] = local.power.0[at];
            }
        }
        true
    }

    /// The slow loads of a state, with each constant one at its first value.
    pub(super) fn loads_in(&self, problem: &Problem, state: &[Complex64]) -> Mat<f64> {
        let (window, layout) = (problem.window, Layout::of(&problem.network.topology));
        Mat::from_fn(window.snapshots, 2 * window.slow.len(), |t, column| {
            let source = if self.drift_weights[(t, column)].is_infinite() { 0 } else { t };
            let power = layout.view(state, source).power[window.slow[column / 2].port as usize];
            [power.re, power.im][column % 2]
        })
    }

    /// Lends the kernel one snapshot, with its slow loads held.
    pub(super) fn with_snapshot<R>(
        &mut self,
        problem: &Problem,
        (snapshot, held): (usize, &Mat<f64>),
        work: impl FnOnce(&mut Kernel<N, N>, &Problem) -> R,
    ) -> R {
        std::mem::swap(&mut self.kernel.inputs, &mut self.inputs[snapshot]);
        for column in 0..held.ncols() {
            let (bus, at) = position::<N>(problem.window, column);
            self.kernel.inputs.buses[bus].power.0[at] = held[(snapshot, column)];
        }
        let result = work(&mut self.kernel, &Problem { window: &self.single, ..*problem });
        std::mem::swap(&mut self.kernel.inputs, &mut self.inputs[snapshot]);
        result
    }

    /// Notes minus the gradient that the kernel's last step found, at one snapshot's state.
    pub(super) fn note_forces(
        &self,
        window: &Window,
        one: &[Complex64],
        snapshot: usize,
        forces: &mut Mat<f64>,
    ) {
        for (index, load) in window.slow.iter().enumerate() {
            let ((bus, at), port) = (position::<N>(window, 2 * index), load.port as usize);
            let force = PortCurrent::new(Complex64::ZERO, one[port]).by_power
                * self.kernel.multiplier(bus).complex(at / 2).conj();
            (forces[(snapshot, 2 * index)], forces[(snapshot, 2 * index + 1)]) =
                (force.re, force.im);
        }
    }

    /// Adds that of the slow loads' own readings, priors and drifts, and returns the residuals of the means.
    pub(super) fn add_own_forces(&self, held: &Mat<f64>, forces: &mut Mat<f64>) -> Vec<f64> {
        for column in 0..held.ncols() {
            for t in 0..held.nrows() {
                forces[(t, column)] +=
                    self.own[0][(t, column)] * (self.own[1][(t, column)] - held[(t, column)]);
                let weight = self.drift_weights[(t, column)];
                if t > 0 && weight.is_finite() {
                    let force = weight * (held[(t, column)] - held[(t - 1, column)]);
                    forces[(t, column)] -= force;
                    forces[(t - 1, column)] += force;
                }
            }
        }
        let residual = |&Mean { load, gradient, value, .. }: &Mean| {
            let mean = |part| held.col(2 * load as usize + part).sum() / held.nrows() as f64;
            value - gradient.re * mean(0) - gradient.im * mean(1)
        };
        self.means.iter().map(residual).collect()
    }

    /// The smoother, given what the readings of each snapshot say of the slow loads.
    fn smoother(
        &mut self,
        mut of_readings: impl FnMut(&mut Self, usize) -> Option<Mat<f64>>,
    ) -> Option<Smoother> {
        let (weights, means) = (self.drift_weights.clone(), self.means.clone());
        Smoother::new(weights.as_ref(), &means, |snapshot| {
            let mut information = of_readings(self, snapshot)?;
            (0..weights.ncols()).for_each(|k| information[(k, k)] += self.own[0][(snapshot, k)]);
            Some(information)
        })
    }

    /// See [`Tree::step`](super::Tree::step).
    pub fn take(&mut self, problem: &Problem, state: &mut [Complex64], _: f64) -> f64 {
        if let Some(mut modes) = self.modes.take() {
            let size = modes.take(self, problem, state);
            self.modes = Some(modes);
            return size;
        }
        let (window, stride) = (problem.window, Layout::of(&problem.network.topology).stride);
        let mut held = self.loads_in(problem, state);
        if !window.slow.is_empty() {
            let (mut forces, mut moved) = (Mat::zeros(held.nrows(), held.ncols()), Vec::new());
            let smoother = self.smoother(|this, snapshot| {
                let one = &state[snapshot * stride..][..stride];
                one.clone_into(&mut moved);
                let information =
                    this.with_snapshot(problem, (snapshot, &held), |kernel, single| {
                        kernel.factorise(single, one, true);
                        kernel.substitute(single, &mut moved);
                        Responder::new(kernel, single, one, &window.slow).information()
                    });
                this.note_forces(window, one, snapshot, &mut forces);
                Some(information)
            });
            let Some(smoother) = smoother else { return f64::NAN };
            let residuals = self.add_own_forces(&held, &mut forces);
            held += smoother.solve(forces.as_ref(), &residuals);
        }
        largest(state.chunks_exact_mut(stride).enumerate().map(|(snapshot, one)| {
            self.with_snapshot(problem, (snapshot, &held), |kernel, single| {
                kernel.take(single, one, f64::INFINITY)
            })
        }))
    }

    /// See [`Tree::covariance`](super::Tree::covariance). Each is that with the slow loads held, plus what their
    /// own errors add.
    pub fn covariance(
        problem: &Problem,
        state: &[Complex64],
    ) -> Option<(LocalCovariance, Smoother)> {
        let (mut this, window) = (Self::default(), problem.window);
        this.prepare(problem, true).then_some(())?;
        let (held, stride) =
            (this.loads_in(problem, state), Layout::of(&problem.network.topology).stride);
        let (mut weights, mut inverse) = (vec![0.0; held.ncols()], Inverse::default());
        let smoother = this.smoother(|this, snapshot| {
            let one = &state[snapshot * stride..][..stride];
            this.with_snapshot(problem, (snapshot, &held), |kernel, single| {
                if window.slow.is_empty() {
                    return Some(Mat::new());
                }
                let contrast = kernel.factorise_closely(single, one)?.max(N as f64);
                let information = Responder::new(kernel, single, one, &window.slow).information();
                weights
                    .iter_mut()
                    .enumerate()
                    .for_each(|(k, sum)| *sum += information[(k, k)] * contrast * contrast);
                Some(information)
            })
        })?;
        let mut table = LocalCovariance::new(&problem.network.topology, window.snapshots);
        smoother.covariances(|snapshot, covariance| {
            let is_sound = |k: usize| {
                covariance[(k, k)] >= 0.0 && covariance[(k, k)] * weights[k] < MOST_CONTRAST
            };
            (0..weights.len()).all(is_sound).then_some(())?;
            let (one, root) = (&state[snapshot * stride..][..stride], square_root(covariance));
            this.with_snapshot(problem, (snapshot, &held), |kernel, single| {
                kernel.factorise_closely(single, one).filter(|most| *most <= DOUBTFUL_CONTRAST)?;
                kernel.invert(single, one, &|_| None, &mut inverse)?;
                Responder::new(kernel, single, one, &window.slow).add_spread(
                    single,
                    one,
                    root.as_ref(),
                    &mut inverse.joints,
                );
                kernel.tabulate(single, one, &inverse.joints, &mut table, snapshot)
            })
        })?;
        Some((table, smoother))
    }
}
