//! A problem's rows, sorted to the buses of the tree.
//!
//! Rows on a bus's own powers are linear, so they are merged once into a mean and a covariance.

use super::block::{Matrix, Vector};
use crate::{
    grid::network::NONE,
    jacobian::{
        factors::{Drift, Factor, Mean, Prior, Subject},
        window::Observation,
    },
    metering::{Quantity, meter::Terminal, slots},
    solvers::{priors::read_port, problem::Problem},
};

/// This solver squares weights, so a reading of anything but a load may be no sharper than this, in pu.
const LEAST_SIGMA: f64 = 1e-7;
/// A row that ties powers together may be at most this much sharper than the loosest of them, for the same reason.
const MOST_CONTRAST: f64 = 1e12;
/// The covariance of a bus's powers is right if it undoes their weights to within this.
const INVERSION_TOLERANCE: f64 = 1e-4;

/// The weight of a power that is free: too small to pull at anything, and large enough to be inverted.
const FREE_WEIGHT: f64 = 1e-30;

/// What is read at one bus.
#[derive(Debug, Clone, Copy)]
pub(super) struct Local<const N: usize, T = f64> {
    /// The mean of its ports' powers.
    pub power: Vector<N, T>,
    /// Their variances, if they are independent.
    pub variance: Vector<N, T>,
    /// For each node, the weight of its voltage readings and then their mean.
    pub voltage: Vector<N, T>,
    /// The position in `covariances` if the powers are not independent, else `NONE`.
    pub coupled: u32,
    pub has_voltage: bool,
    pub fold: Fold,
}

/// How a step may skip a bus that draws nothing and reads nothing, as most of a low-voltage feeder's do.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub(super) struct Fold {
    /// Its whole subtree is such, so no current flows into it.
    pub is_idle: bool,
    /// It only passes the current of its one child that is not idle.
    pub passes: bool,
    /// Its parent passes its current, so their two lines are as one.
    pub is_passed: bool,
    /// Those that are idle, or in the core.
    pub idle_children: u8,
    /// It is on a loop or on the way to one, so that the tree kernel only gathers what hangs on it.
    pub is_core: bool,
}

#[derive(Debug, Clone, Default)]
pub(super) struct Inputs<const N: usize, T = f64> {
    pub buses: Vec<Local<N, T>>,
    pub covariances: Vec<Matrix<N, T>>,
    /// Every other reading, with the bus that its link feeds or that it is at, sorted by that bus.
    pub others: Vec<(u32, Observation)>,
    /// The readings of a phase's angle at a root that are too sharp to be among those.
    pub root_angles: Vec<Observation>,
    /// For each snapshot and island, whether a phasor fixes its angle.
    pub synchronised: Vec<bool>,
    /// The readings of the power of several phases together, sorted by bus.
    sums: Vec<Observation>,
    /// The pseudo-measurements of the slow loads, with the sigmas that they have here, sorted by port.
    drifts: Vec<Drift>,
    means: Vec<Mean>,
}

/// Rows on one bus's powers, as `½·xᵀ·weights·x − weighted·x`.
struct Information<const N: usize> {
    weights: Matrix<N>,
    weighted: Vector<N>,
}

impl<const N: usize> Information<N> {
    #[inline]
    fn add(&mut self, gradient: &Vector<N>, value: f64, sigma: f64) {
        let weight = 1.0 / (sigma * sigma);
        self.weights.add_outer(weight, gradient, gradient);
        self.weighted.add_scaled(weight * value, gradient);
    }
}

impl<const N: usize> Inputs<N> {
    /// Sorts the factors, and returns whether all are of a kind that the tree can take.
    ///
    /// With `roots_as_loads`, a root's power is a load like any other, which is all but free where it is not read.
    pub fn gather(&mut self, problem: &Problem, roots_as_loads: bool) -> bool {
        let Problem { network, window, .. } = *problem;
        let (topology, width) = (&network.topology, network.topology.width);
        let empty = Local {
            power: Vector::ZERO,
            variance: Vector::ZERO,
            voltage: Vector::ZERO,
            coupled: NONE,
            has_voltage: false,
            fold: Fold::default(),
        };
        self.buses.clear();
        self.buses.resize(topology.buses(), empty);
        self.covariances.clear();
        self.others.clear();
        self.root_angles.clear();
        self.sums.clear();
        self.drifts.clear();
        self.means.clear();

        let mut is_covered = true;
        problem.terms(
            #[inline(always)]
            |factor, sigma| match factor {
                Factor::Reading(_, observation @ Observation { span: 1, .. }) => {
                    is_covered &= self.add_reading(problem, observation, sigma, roots_as_loads)
                }
                Factor::Drift(drift @ Drift { snapshot: 1.., .. }) => {
                    self.drifts.push(Drift { sigma, ..drift })
                }
                Factor::Mean(mean) => self.means.push(Mean { sigma, ..mean }),
                Factor::Prior(&Prior { subject, snapshot, centre, .. }) => match subject {
                    Subject::Power { port, part } => {
                        self.add_power(width, (port as usize, snapshot, part.into()), centre, sigma)
                    }
                    Subject::Voltage(meter) => self
                        .others
                        .push((meter.index, Observation::new(meter, snapshot, centre, sigma))),
                },
                _ => is_covered = false,
            },
        );
        if !is_covered {
            return false;
        }
        for (island, at) in topology
            .islands
            .iter()
            .filter(|_| roots_as_loads)
            .flat_map(|island| (0..N).map(move |at| (island, at)))
        {
            let weight = &mut self.buses[island.start].variance.0[at];
            *weight = weight.max(FREE_WEIGHT);
        }
        self.others.sort_by_key(|&(bus, _)| bus);
        self.sums.sort_by_key(|observation| observation.meter.index);
        self.synchronised.clear();
        if !self.root_angles.is_empty()
            || self.others.iter().any(|(_, other)| other.meter.quantity.is_synchronised())
        {
            self.synchronised = window.synchronised(network);
        }
        self.merge_powers(problem)
    }

    /// Until they are merged, `variance` and `power` collect weights and weighted values.
    #[inline(always)]
    fn add_power(
        &mut self,
        width: usize,
        (port, snapshot, part): (usize, u32, usize),
        value: f64,
        sigma: f64,
    ) {
        let (bus, slot) = if width == 1 { (port, 0) } else { (port / 3, port % 3) };
        let (local, at) = (&mut self.buses[bus], 2 * (snapshot as usize * width + slot) + part);
        let weight = 1.0 / (sigma * sigma);
        local.variance.0[at] += weight;
        local.power.0[at] += weight * value;
    }

    /// Returns whether the tree can take it.
    #[inline(always)]
    fn add_reading(
        &mut self,
        problem: &Problem,
        observation: &Observation,
        sigma: f64,
        roots_as_loads: bool,
    ) -> bool {
        let (topology, meter) = (&problem.network.topology, &observation.meter);
        let (bus, at_bus, width) =
            (meter.index as usize, meter.terminal == Terminal::Bus, topology.width);
        let is_root = !roots_as_loads && at_bus && topology.is_root(bus);
        let is_magnitude = meter.quantity == Quantity::VoltagePu;
        let is_of_phase = || meter.phase.is_some_and(|phase| !phase.is_delta());
        if let Some((port, part)) =
            read_port(problem.network, problem.window, meter).filter(|_| !is_root)
        {
            self.add_power(width, (port, observation.snapshot, part), observation.value, sigma);
        } else if at_bus && !is_root && meter.quantity.power_part().is_some() {
            self.sums.push(Observation { sigma, ..*observation });
        } else if sigma < LEAST_SIGMA
            && is_root
            && meter.quantity == Quantity::VoltageAngleDeg
            && is_of_phase()
        {
            self.root_angles.push(Observation { sigma, ..*observation });
        } else if (at_bus && !is_root && !meter.quantity.is_voltage())
            || (sigma < LEAST_SIGMA && !(is_root && width == 1 && is_magnitude))
        {
            return false;
        } else if is_magnitude && (width == 1 || is_of_phase()) {
            let at = 2
                * (observation.snapshot as usize * width
                    + meter.phase.map_or(0, |phase| phase.slot()));
            let (local, weight) = (&mut self.buses[bus], 1.0 / (sigma * sigma));
            local.voltage.0[at] += weight;
            local.voltage.0[at + 1] +=
                (observation.value - local.voltage.0[at + 1]) * (weight / local.voltage.0[at]);
            local.has_voltage = true;
        } else {
            self.others.push((meter.index, Observation { sigma, ..*observation }));
        }
        true
    }

    /// Marks the buses that a step may skip.
    pub fn fold(&mut self, problem: &Problem) {
        let (topology, extras) = (&problem.network.topology, &problem.network.extras);
        let is_read =
            |bus: usize| self.others.binary_search_by_key(&(bus as u32), |other| other.0).is_ok();
        let is_plain = |bus: usize| !extras[bus].has_ratio && !is_read(bus);
        for bus in (0..topology.buses()).rev().filter(|&bus| problem.window.injecting[bus] == 0) {
            if extras[bus].has_shunt || self.buses[bus].has_voltage || !is_plain(bus) {
                continue;
            }
            let mut busy =
                topology.children_of(bus).filter(|&child| !self.buses[child].fold.is_idle);
            match (busy.next(), busy.next()) {
                (None, _) => {
                    self.buses[bus].fold.is_idle = true;
                    if let Some(parent) = self.buses.get_mut(topology.near[bus] as usize) {
                        parent.fold.idle_children += 1;
                    }
                }
                (Some(child), None) if is_plain(child) => {
                    (self.buses[bus].fold.passes, self.buses[child].fold.is_passed) = (true, true)
                }
                _ => {}
            }
        }
    }

    fn merge_powers(&mut self, problem: &Problem) -> bool {
        let (window, width) = (problem.window, problem.network.topology.width);
        let (mut drifts, mut means, mut sums) = (&self.drifts[..], &self.means[..], &self.sums[..]);
        for (bus, local) in self.buses.iter_mut().enumerate() {
            let is_here = |port: u32| (port as usize) < (bus + 1) * width;
            let has_slow = drifts.first().is_some_and(|one| is_here(one.port))
                || means.first().is_some_and(|one| is_here(one.port));
            let has_sum = |sums: &[Observation]| {
                sums.first().is_some_and(|sum| sum.meter.index as usize == bus)
            };
            if !has_slow && !has_sum(sums) {
                for at in 0..N {
                    let weight = local.variance.0[at];
                    local.variance.0[at] = if weight > 0.0 { 1.0 / weight } else { 0.0 };
                    local.power.0[at] *= local.variance.0[at];
                }
                continue;
            }

            let mut information = Information { weights: Matrix::ZERO, weighted: local.power };
            (0..N).for_each(|at| information.weights.0[at][at] = local.variance.0[at]);
            while has_sum(sums) {
                let (sum, mut gradient) = (&sums[0], Vector::ZERO);
                let first = 2 * sum.snapshot as usize * width
                    + sum.meter.quantity.power_part().unwrap_or(0);
                slots(window.injecting[bus]).for_each(|slot| gradient.0[first + 2 * slot] = 1.0);
                information.add(&gradient, sum.value, sum.sigma);
                sums = &sums[1..];
            }
            // Powers are written as `basis·x`, where a slow load's later `x` are its changes in sigmas of
            // drift. A constant load then needs no infinite weight.
            let (mut basis, mut own) = (Matrix::<N>::identity(), Vector::<N>::ZERO);
            let at = |port: u32, snapshot: usize| 2 * (snapshot * width + port as usize % width);
            while let [drift, rest @ ..] = drifts
                && is_here(drift.port)
            {
                let now = at(drift.port, drift.snapshot as usize) + usize::from(drift.part);
                basis.0[now] = basis.0[now - 2 * width];
                (basis.0[now][now], own.0[now], drifts) = (drift.sigma, 1.0, rest);
            }
            while let [mean, rest @ ..] = means
                && is_here(mean.port)
            {
                let (mut gradient, share) = (Vector::ZERO, mean.gradient / window.snapshots as f64);
                (0..window.snapshots)
                    .for_each(|snapshot| gradient.add_complex(at(mean.port, snapshot) / 2, share));
                information.add(&gradient, mean.value, mean.sigma);
                means = rest;
            }
            for at in (0..N).filter(|at| window.injecting[bus] >> (at / 2 % width) & 1 == 0) {
                (basis.0[at][at], own.0[at]) = (0.0, 1.0);
            }
            let mut weights = basis.t() * information.weights * basis;
            (0..N).for_each(|at| weights.0[at][at] += own.0[at]);
            let Some(inverse) = checked_inverse(weights) else { return false };
            let covariance = basis * inverse * basis.t();
            local.power = covariance * information.weighted;
            local.coupled = self.covariances.len() as u32;
            self.covariances.push(covariance);
        }
        true
    }

    /// The covariance of a bus's powers.
    #[inline(always)]
    pub fn covariance(&self, local: &Local<N>) -> Matrix<N> {
        self.covariances.get(local.coupled as usize).copied().unwrap_or_else(|| {
            let mut diagonal = Matrix::ZERO;
            (0..N).for_each(|at| diagonal.0[at][at] = local.variance.0[at]);
            diagonal
        })
    }
}

/// The inverse of a positive definite matrix, unless it is too close to singular.
#[inline]
fn checked_inverse<const N: usize>(weights: Matrix<N>) -> Option<Matrix<N>> {
    let inverse = weights.inverse();
    // The product of the two diagonals is what the inversion has lost in that direction.
    let contrast = |at: usize| weights.0[at][at] * inverse.0[at][at];
    (0..N)
        .all(|at| {
            (1.0 - INVERSION_TOLERANCE..MOST_CONTRAST * INVERSION_TOLERANCE).contains(&contrast(at))
        })
        .then_some(inverse)
}
