//! The estimate of every snapshot at given constants, with error bars that include what is unknown of those.
//!
//! The smoother is followed along each column of a root of the constants' covariance. What the estimate moves
//! along them adds to every variance, and is the same error in every snapshot, so it does not average away.

mod held;
mod screening;
mod spread;
mod states;
mod totals;

use std::{
    ops::Range,
    sync::{Arc, Mutex, OnceLock, PoisonError},
};

use rand::{RngExt, SeedableRng};
use rustc_hash::FxHashMap;

pub(super) use self::screening::suspects;
use self::{
    held::Held,
    screening::Check,
    spread::{Probe, Spread},
    totals::Totals,
};
use super::{
    circuit::{Circuit, Point},
    dense::{Matrix, dot, product},
    filter::{Hindsight, Knowledge, Pass, Setting, Smoothed, Step},
    fit::State,
    history::{Channel, History},
    problem::{Belief, Problem, Timeline},
};
use crate::{
    error::Result,
    estimator::{
        ChiSquare, ErrorBars, Estimate, Outside, Rejection, Residual, Status, Undetermined,
    },
    metering::Sensor,
};

/// With more constants than this, their covariance is followed along as many random combinations of its root's
/// columns. That leaves an error of 4 % in their share of a sigma.
const MOST_DIRECTIONS: usize = 384;
/// An error is noticed from this normalised residual on.
const NOTICED: f64 = 4.0;
/// The sigmas that are worked out together, which bounds the memory.
const BATCH: usize = 256;

/// The directions along which a belief about the constants is followed.
pub(super) fn directions(belief: &Belief) -> Matrix {
    let mut root = belief.root.clone();
    for constant in (0..root.nrows()).filter(|&constant| belief.keys[constant].is_of_variance()) {
        root.row_mut(constant).fill(0.0);
    }
    if root.ncols() <= MOST_DIRECTIONS {
        return root;
    }
    let (mut random, size) =
        (rand_chacha::ChaCha8Rng::seed_from_u64(0), (MOST_DIRECTIONS as f64).powf(-0.5));
    let signs = Matrix::from_fn(root.ncols(), MOST_DIRECTIONS, |_, _| {
        if random.random::<bool>() { size } else { -size }
    });
    product(root.as_ref(), signs.as_ref())
}

/// By the switching and the sensor. One that is de-energised has none.
type Probes = FxHashMap<(usize, Sensor), Arc<Option<Probe>>>;

/// What is solved.
pub(super) struct Solved {
    pub problem: Arc<Problem>,
    pub timeline: Timeline,
    pub state: State,
    pub circuits: Arc<Vec<Circuit>>,
    pub directions: Arc<Matrix>,
}

pub(super) struct Posterior {
    pub solved: Solved,
    /// For each snapshot: the estimate, the readings' checks, and the sum of its squared surprises.
    points: Vec<Point>,
    checks: Vec<Vec<Check>>,
    surprises: Vec<(f64, usize)>,
    /// For each snapshot and customer, the estimate of its active power before any limit.
    pub active_powers: Vec<Vec<f32>>,
    /// For each snapshot, the variances of the customers' powers. They are asked for the most, and in any order.
    pub power_variances: Vec<Vec<f64>>,
    /// Each stretch with the knowledge before it and the hindsight after it.
    stretches: Vec<(Range<usize>, Knowledge, Option<Hindsight>)>,
    held: Mutex<Held>,
    probes: Mutex<Probes>,
    /// The covariance of the customers' powers, summed over all snapshots.
    totals: OnceLock<Option<Matrix>>,
}

/// What an estimate reports beside its numbers.
#[derive(Debug, Clone)]
pub(super) struct Outcome {
    pub is_converged: bool,
    pub passes: usize,
    pub rejected: Vec<Rejection>,
    pub labels: Vec<String>,
    pub absent: usize,
    pub de_energised: usize,
}

impl Outcome {
    pub fn new(
        history: &History,
        rejected: Vec<Rejection>,
        passes: usize,
        is_converged: bool,
    ) -> Self {
        let labels = history.moments.iter().map(|moment| moment.label.clone()).collect();
        Self {
            is_converged,
            passes,
            rejected,
            labels,
            absent: history.absent,
            de_energised: history.de_energised,
        }
    }
}

impl Solved {
    pub fn setting(&self) -> Setting<'_> {
        Setting {
            directions: Some(&self.directions),
            ..self.state.setting(&self.problem, &self.timeline, &self.circuits)
        }
    }
}

impl Posterior {
    /// `start` is what is known before the first snapshot.
    pub fn new(
        solved: Solved,
        start: Knowledge,
        mut watch: impl FnMut(usize) -> Result<()>,
    ) -> Result<Self> {
        let (setting, problem) = (solved.setting(), &solved.problem);
        let mut surprises = Vec::new();
        let mut pass = Pass::forward(&setting, start, |steps| {
            surprises.extend(
                steps
                    .iter()
                    .map(|step| step.surprises.col_as_slice(0))
                    .map(|own| (dot(own, own), own.len())),
            );
            watch(steps.len())
        })?;
        let (mut points, mut checks, mut held) = (Vec::new(), Vec::new(), Vec::new());
        let (mut active_powers, mut power_variances) = (Vec::new(), Vec::new());
        let (base_kva, first_end) = (problem.plan.grid.network().base_kva, pass.stretches[0].0.end);
        let spread = |step: &Step, smoothed: &Smoothed| Spread::new(&setting, step, smoothed);
        let later = pass.backward(&setting, spread, |step, smoothed, (spread, mut estimate)| {
            let t = step.frame.t;
            let inputs = || 0..problem.plan.source_input(0);
            active_powers.push(inputs().step_by(2).map(|input| estimate[input] as f32).collect());
            power_variances.push(inputs().map(|input| spread.covariance[(input, input)]).collect());
            let unread = (0..problem.customers.len())
                .filter(|port| !solved.timeline.slices[t].is_read[2 * port]);
            let limits = unread.map(|port| {
                let most = problem.customers[port]
                    .rating_kva
                    .map_or(f64::INFINITY, |rating| rating / base_kva);
                // A rating is no law, so it gives way to readings that clearly say more.
                let most = most.max(
                    estimate[2 * port].abs()
                        - 2.0 * spread.covariance[(2 * port, 2 * port)].max(0.0).sqrt(),
                );
                (2 * port, [if problem.load_models[port].generates { -most } else { 0.0 }, most])
            });
            let limits: Vec<_> = limits.collect();
            spread.confine(&mut estimate, &limits);
            points.push(setting.circuit(t).solve(
                &problem.plan,
                estimate,
                &step.frame.point.drives,
            ));
            checks.push(screening::checks(step, smoothed));
            if t < first_end {
                held.push(spread);
            }
        })?;
        points.reverse();
        checks.reverse();
        active_powers.reverse();
        power_variances.reverse();
        held.reverse();
        let stretches = pass
            .stretches
            .into_iter()
            .zip(later)
            .map(|((range, before), later)| (range, before, later))
            .collect();
        let (held, probes, totals) =
            (Mutex::new(Held::new(held)), Mutex::default(), OnceLock::new());
        Ok(Self {
            solved,
            points,
            checks,
            surprises,
            active_powers,
            power_variances,
            stretches,
            held,
            probes,
            totals,
        })
    }

    fn spread(&self, t: usize) -> Result<Arc<Spread>> {
        let index = self.stretches.partition_point(|stretch| stretch.0.end <= t);
        let (range, before, later) = &self.stretches[index];
        self.held.lock().unwrap_or_else(PoisonError::into_inner).get(t, range.start, || {
            let (setting, mut spreads) = (self.solved.setting(), Vec::new());
            let steps = setting.filter(range.clone(), &mut before.clone())?;
            let spread = |step: &Step, smoothed: &Smoothed| Spread::new(&setting, step, smoothed).0;
            setting.smooth(&steps, &mut later.clone(), spread, |_, _, own| spreads.push(own));
            spreads.reverse();
            Ok(spreads)
        })
    }

    fn probes(&self, t: usize, sensors: &[Sensor]) -> Result<Vec<Arc<Option<Probe>>>> {
        let switching = self.solved.timeline.slices[t].switching;
        let mut known = self.probes.lock().unwrap_or_else(PoisonError::into_inner);
        let key = |sensor: &Sensor| (switching, sensor.clone());
        let new: Vec<&Sensor> =
            sensors.iter().filter(|sensor| !known.contains_key(&key(sensor))).collect();
        if !new.is_empty() {
            let probes = Probe::of(&self.solved.circuits[switching], &new)?;
            known.extend(new.into_iter().map(key).zip(probes.into_iter().map(Arc::new)));
        }
        Ok(sensors.iter().map(|sensor| known[&key(sensor)].clone()).collect())
    }

    /// The gradient of the sum of each `summed` sensors in one snapshot.
    fn gradients(&self, t: usize, sensors: &[Sensor], summed: usize) -> Result<Matrix> {
        let probes = self.probes(t, sensors)?;
        let probes: Vec<Option<&Probe>> =
            probes.iter().map(|probe| probe.as_ref().as_ref()).collect();
        let circuit = &self.solved.circuits[self.solved.timeline.slices[t].switching];
        let at = (&self.solved.problem.plan, circuit, &self.points[t]);
        spread::gradients(at, probes.chunks(summed), || self.spread(t))
    }

    /// The variance that goes with each column of a snapshot's gradients.
    fn variances(&self, t: usize, gradients: &Matrix) -> Result<Vec<f64>> {
        let of_one_power = |column: usize| {
            let parts = gradients.col_as_slice(column).iter().enumerate();
            let mut parts = parts.filter(|(_, part)| **part != 0.0);
            let Some((input, part)) = parts.next() else { return Some(0.0) };
            let variance = self.power_variances[t].get(input).filter(|_| parts.next().is_none())?;
            Some(part * part * variance)
        };
        match (0..gradients.ncols()).map(of_one_power).collect() {
            Some(variances) => Ok(variances),
            None => Ok(self.spread(t)?.variances(gradients)),
        }
    }

    /// The covariance of some sums over time, of which `gradients` gives each snapshot's part.
    fn totals(
        &self,
        count: usize,
        mut gradients: impl FnMut(usize) -> Result<Matrix>,
    ) -> Result<Matrix> {
        let (setting, mut knowledge) = (self.solved.setting(), self.stretches[0].1.clone());
        let mut totals = Totals::new(&setting, count, knowledge.active.len());
        for (range, ..) in &self.stretches {
            for step in setting.filter(range.clone(), &mut knowledge)? {
                totals.add(&setting, &step, &gradients(step.frame.t)?);
            }
        }
        Ok(totals.covariance())
    }

    fn variance_of_sum(&self, snapshots: Range<usize>, sensors: &[Sensor]) -> Result<f64> {
        let first = self.gradients(snapshots.start, sensors, sensors.len())?;
        if snapshots.len() == 1 {
            return Ok(self.variances(snapshots.start, &first)?[0]);
        }
        let powers = self.solved.problem.plan.source_input(0);
        let is_of_ports = self
            .probes(0, sensors)?
            .iter()
            .all(|probe| probe.as_ref().as_ref().is_none_or(Probe::is_of_ports));
        if is_of_ports && snapshots.len() == self.points.len() {
            let all = self.totals.get_or_init(|| {
                self.totals(powers, |_| Ok(Matrix::identity(first.nrows(), powers))).ok()
            });
            let gradient = first.col_as_slice(0);
            return Ok(all.as_ref().map_or(f64::INFINITY, |all| {
                (0..powers).map(|k| gradient[k] * dot(all.col_as_slice(k), gradient)).sum()
            }));
        }
        let part = |t: usize| match snapshots.contains(&t) {
            true => self.gradients(t, sensors, sensors.len()),
            false => Ok(Matrix::zeros(first.nrows(), 1)),
        };
        Ok(self.totals(1, part)?[(0, 0)])
    }

    /// A variance in pu as a sigma in a sensor's unit.
    fn sigma(&self, sensor: &Sensor, variance: f64) -> f64 {
        let grid = &self.solved.problem.plan.grid;
        let scale = match sensor.quantity.unit() {
            "pu" if sensor.site.phase().is_none_or(|phase| !phase.is_delta()) => 1.0,
            "deg" => 1.0_f64.to_degrees(),
            "A" | "pu" => {
                Channel::new(grid, sensor).ok().flatten().map_or(0.0, |channel| channel.scale)
            }
            _ => grid.network().base_kva,
        };
        if variance.is_nan() { f64::INFINITY } else { scale * variance.max(0.0).sqrt() }
    }

    /// The estimate of the snapshots from `first` on.
    pub fn estimate(self: &Arc<Self>, first: usize, mut outcome: Outcome) -> Result<Estimate> {
        let (problem, slices) = (&self.solved.problem, &self.solved.timeline.slices[first..]);
        let states = states::states(&self.solved.setting(), &self.points)?.split_off(first);
        let (objective, rows) = self.surprises[first..]
            .iter()
            .fold((0.0, 0), |sum, own| (sum.0 + own.0, sum.1 + own.1));
        let is_sound =
            outcome.is_converged && self.points[first..].iter().all(|point| !point.is_strained);
        let is_unmetered = |port: usize| {
            2 * slices.iter().filter(|slice| slice.is_read[2 * port]).count() <= slices.len()
        };
        let unmetered = (0..problem.customers.len())
            .filter(|&port| is_unmetered(port))
            .map(|port| problem.customers[port].place.clone());
        outcome.rejected.retain(|rejection| rejection.snapshot >= first);
        outcome.rejected.iter_mut().for_each(|rejection| rejection.snapshot -= first);
        outcome.rejected.sort_by_key(|rejection| rejection.snapshot);
        let this = self.clone();
        Ok(Estimate::from_outside(Outside {
            states,
            labels: outcome.labels.split_off(first),
            status: if is_sound { Status::Converged } else { Status::NotConverged },
            iterations: outcome.passes,
            error_bars: Arc::new(Bars { posterior: self.clone(), first }),
            chi_square: ChiSquare::new(objective, rows),
            residuals: Box::new(move || this.residuals(first)),
            undetermined: Box::new(Undetermined::default),
            rejected: outcome.rejected,
            unmetered: unmetered.collect(),
            used: slices
                .iter()
                .flat_map(|slice| &slice.readings)
                .filter(|reading| !reading.is_echo)
                .count(),
            absent: outcome.absent,
            de_energised: outcome.de_energised,
        }))
    }

    fn residuals(&self, first: usize) -> Vec<Residual> {
        let mut residuals = Vec::new();
        for (slice, checks) in self.solved.timeline.slices.iter().zip(&self.checks).skip(first) {
            for (check, reading) in
                checks.iter().map(|check| (check, slice.readings[check.position as usize]))
            {
                let channel = &self.solved.problem.channels[reading.channel];
                if let Some(snapshot) =
                    (reading.origin.0 as usize).checked_sub(first).filter(|_| !reading.is_echo)
                {
                    residuals.push(Residual {
                        snapshot,
                        reading_index: reading.origin.1 as usize,
                        sensor: channel.sensor.clone(),
                        residual: f64::from(check.residual) * channel.scale,
                        normalised: check
                            .sigma_apart
                            .is_finite()
                            .then_some(f64::from(check.normalised)),
                        detectable_error: NOTICED * f64::from(check.sigma_apart) * channel.scale,
                    });
                }
            }
        }
        residuals.sort_by_key(|residual| (residual.snapshot, residual.reading_index));
        residuals
    }
}

/// The error bars of the snapshots from some one on.
struct Bars {
    posterior: Arc<Posterior>,
    first: usize,
}

impl ErrorBars for Bars {
    fn sigma_of_sum(&self, snapshots: Range<usize>, sensors: &[Sensor]) -> f64 {
        let Some(sensor) = sensors.first() else { return 0.0 };
        let variance = self
            .posterior
            .variance_of_sum(self.first + snapshots.start..self.first + snapshots.end, sensors);
        self.posterior.sigma(sensor, variance.unwrap_or(f64::NAN)) / snapshots.len() as f64
    }

    fn sigmas(&self, snapshot: usize, sensors: &[Sensor], sigmas: &mut Vec<f64>) {
        for sensors in sensors.chunks(BATCH) {
            let t = self.first + snapshot;
            let variances = (self.posterior.gradients(t, sensors, 1))
                .and_then(|gradients| self.posterior.variances(t, &gradients))
                .unwrap_or_else(|_| vec![f64::NAN; sensors.len()]);
            sigmas.extend(
                sensors
                    .iter()
                    .zip(variances)
                    .map(|(sensor, variance)| self.posterior.sigma(sensor, variance)),
            );
        }
    }
}
