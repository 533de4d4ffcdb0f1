//! Finds bad readings and load steps by their normalised residuals.
//!
//! Both are rows that miss by more than their sigma allows: a reading, or the drift of a load. One can look
//! like the other, so they are judged together. The worst is taken out first, and the others are corrected
//! for that through their covariance, so that one factorisation serves for many.

use std::collections::BTreeMap;

use num_complex::Complex64;
use statrs::function::erf::erfc_inv;

use super::{
    findings::{LoadStep, Rejection},
    fit::Fit,
    suspects::{Cause, Culprit, LEAST_REDUNDANCY, Suspects},
};
use crate::{
    jacobian::{
        factors::{Origin, Unknown},
        variables::{Layout, Variable},
        window::Observation,
    },
    metering::{Quantity, meter::Meter},
    solvers::{guess::guess, linear::Linear},
};

/// The chance that a window of loads that merely drift is said to have a step.
const FALSE_STEP_CHANCE: f64 = 0.05;
/// A constant load is tested as one that drifts by this share of the feeder's load.
const TRIAL_DRIFT: f64 = 1e-5;
/// From this normalised residual on, a reading may have bent the fit beyond recognition.
const WILD: f64 = 100.0;
/// No power is this many times the feeder's load, and at once drops the voltage by this many pu.
const IMPOSSIBLE: (f64, f64) = (5.0, 0.3);
/// The most rows that are judged against each other after one factorisation.
const MOST_SUSPECTS: usize = 240;
const MOST_ROUNDS: usize = 200;

/// The chi-square of one row that a standard deviation of `z` allows where `tests` are made.
fn step_threshold(tests: usize) -> f64 {
    let z = std::f64::consts::SQRT_2 * erfc_inv(FALSE_STEP_CHANCE / tests.max(1) as f64);
    z.max(3.0).powi(2)
}

impl Fit<'_> {
    /// Rejects bad readings and lets loads jump, as far as the settings ask for either. The `impossible` readings
    /// have been taken out already.
    pub fn screen(&mut self, impossible: Vec<Observation>) {
        // Rejection looks for clear steps too, or it would blame sound readings for them.
        let follows_steps = self.transitions > 0 && !self.window.slow.is_empty();
        if !(self.settings.reject_bad_data || (self.settings.follow_steps && follows_steps)) {
            return;
        }
        let for_readings = self.settings.rejection_threshold.powi(2);
        let least_for_steps = if self.settings.follow_steps { 0.0 } else { for_readings };
        let for_steps =
            step_threshold(self.window.slow.len() * self.transitions).max(least_for_steps);
        let threshold =
            |cause| if matches!(cause, Cause::Step { .. }) { for_steps } else { for_readings };
        let mut removed: Vec<_> =
            impossible.into_iter().map(|one| (one, f64::NAN, Vec::new())).collect();
        let mut steps = Vec::new();
        for _ in 0..MOST_ROUNDS {
            let (mut linear, mut in_sigmas) = self.residuals_in_sigmas(&self.state, follows_steps);
            let mut culprits = self
                .suspects(&linear, &in_sigmas, 0.5 * for_steps.min(for_readings))
                .identify(threshold);
            let worst = |culprits: &[Culprit]| {
                culprits.first().map_or(0.0, |culprit| culprit.normalised.powi(2))
            };
            // A wild reading drags the fit to where its linearisation misleads, so judge that one from a plain state.
            if (!self.has_converged() || worst(&culprits) > WILD * WILD)
                && self.settings.reject_bad_data
                && let Some(plain) = self.plain_state()
            {
                let seen = self.residuals_in_sigmas(&plain, follows_steps);
                let wild = self.suspects(&seen.0, &seen.1, WILD).identify(|_| WILD * WILD);
                if !wild.is_empty() {
                    (culprits, (linear, in_sigmas)) = (wild, seen);
                }
            }
            if self.settings.reject_bad_data
                && self.remove_faulty_meter(&linear, &in_sigmas, worst(&culprits))
            {
                continue;
            }
            if culprits.is_empty() {
                break;
            }
            let mut dropped = Vec::new();
            for culprit in culprits {
                match culprit.cause {
                    Cause::Reading(_) | Cause::Pair(..) => {
                        let sensor = |index: u32| {
                            self.reading(&self.window.observations[index as usize]).sensor.clone()
                        };
                        for index in culprit.cause.readings() {
                            let mut rivals = Vec::new();
                            for rival in culprit.rivals.iter().flat_map(|rival| rival.readings()) {
                                if culprit.cause.readings().all(|own| own != rival)
                                    && !rivals.contains(&sensor(rival))
                                {
                                    rivals.push(sensor(rival));
                                }
                            }
                            dropped.push(index as usize);
                            removed.push((
                                self.window.observations[index as usize],
                                culprit.normalised,
                                rivals,
                            ));
                        }
                    }
                    Cause::Step { snapshot, load } => {
                        steps.push((snapshot, self.allow_jump(snapshot, load, &culprit)))
                    }
                }
            }
            let mut index = 0..;
            self.window
                .observations
                .retain(|_| index.next().is_some_and(|index| !dropped.contains(&index)));
            self.optimise();
        }

        self.name_faults_among(&removed.iter().map(|one| one.0).collect::<Vec<_>>());
        for (observation, normalised, rivals) in removed {
            let plain = observation.residual(self.predict(&observation)) / observation.sigma;
            let rejection =
                self.rejection(&observation, if normalised.is_nan() { plain } else { normalised });
            self.findings.rejected.push(Rejection { rivals, ..rejection });
        }
        self.findings.rejected.sort_by_key(|rejection| rejection.snapshot);
        steps.sort_by_key(|step| step.0);
        self.findings.steps = steps
            .into_iter()
            .map(|(snapshot, loads)| self.load_step(snapshot as usize, &loads))
            .collect();
    }

    /// Takes out the powers that are far beyond both the feeder's load and what its lines can carry, such as
    /// watts that were given as kilowatts. Any fit to them is meaningless.
    pub fn take_impossible(&mut self) -> Vec<Observation> {
        if !self.settings.reject_bad_data {
            return Vec::new();
        }
        let network = self.grid.network();
        let is_impossible = |observation: &mut Observation| {
            let (bus, size) = (observation.meter.bus(&network.topology), observation.value.abs());
            let is_beyond_load =
                size > IMPOSSIBLE.0 * (network.total_load + f64::from(network.bus_load[bus]));
            let is_beyond_lines = size * f64::from(network.distance[bus]).max(0.01) > IMPOSSIBLE.1;
            observation.meter.quantity.power_part().is_some()
                && observation.sigma > 0.0
                && is_beyond_load
                && is_beyond_lines
        };
        let impossible: Vec<_> = self.window.observations.extract_if(.., is_impossible).collect();
        self.ahead.take_if(|_| !impossible.is_empty());
        impossible
    }

    pub fn reading(&self, observation: &Observation) -> &crate::metering::Reading {
        &self.snapshots[observation.snapshot as usize].readings[observation.reading as usize]
    }

    /// The record of an observation that is no longer in the window.
    pub fn rejection(&self, observation: &Observation, normalised_residual: f64) -> Rejection {
        Rejection {
            snapshot: observation.snapshot as usize,
            reading: self.reading(observation).clone(),
            expected: self.predict(observation) * observation.meter.scale(self.grid),
            normalised_residual,
            rivals: Vec::new(),
        }
    }

    /// Lets a load jump, and those that cannot be told from it. Returns them all.
    fn allow_jump(&mut self, snapshot: u32, load: u32, culprit: &Culprit) -> Vec<u32> {
        let rivals = culprit.rivals.iter().filter_map(|rival| match *rival {
            Cause::Step { snapshot: when, load } if when == snapshot => Some(load),
            _ => None,
        });
        let loads: Vec<u32> = std::iter::once(load).chain(rivals).collect();
        // Wide enough not to hold a single load back, and to let each of a group be the one that jumped.
        let sigma = culprit.size * if loads.len() == 1 { 5.0 } else { 1.5 };
        for &load in &loads {
            match self.window.jumps.binary_search_by_key(&(load, snapshot), |jump| jump.0) {
                Ok(found) => self.window.jumps[found].1 = sigma.hypot(self.window.jumps[found].1),
                Err(place) => self.window.jumps.insert(place, ((load, snapshot), sigma)),
            }
        }
        loads
    }

    fn load_step(&self, snapshot: usize, loads: &[u32]) -> LoadStep {
        let (network, ports) = (
            self.grid.network(),
            loads.iter().map(|&load| self.window.slow[load as usize].port as usize),
        );
        let at = self.window.at(network, &self.state);
        let change = |(&load, port): (&u32, usize)| {
            let power = |snapshot| Unknown::In(snapshot, Variable::Power(port));
            let before = snapshot.checked_sub(1).map_or(Unknown::Shared(load as usize), power);
            self.state[at.index(power(snapshot))] - self.state[at.index(before)]
        };
        let change: Complex64 = loads.iter().zip(ports.clone()).map(change).sum();
        let places = ports.filter_map(|port| self.grid.port_place(port)).collect();
        LoadStep {
            snapshot,
            places,
            p_kw: change.re * network.base_kva,
            q_kvar: change.im * network.base_kva,
        }
    }

    /// The state that the loads' readings give by themselves, leaving out any that the grid cannot carry.
    fn plain_state(&mut self) -> Option<Vec<Complex64>> {
        let (network, mut state) = (self.grid.network(), Vec::new());
        let layout = Layout::of(&network.topology);
        // 1 pu drops the voltage by about a tenth.
        [3.0, 1.0, 0.0].into_iter().find(|&most| {
            state = guess(network, &self.window);
            for snapshot in 0..self.window.snapshots {
                let powers = layout.view_mut(&mut state, snapshot).power.iter_mut();
                powers
                    .filter(|power| power.norm() >= most)
                    .for_each(|power| *power = Complex64::ZERO);
            }
            self.minimiser.restorer.restore(network, &self.window, &mut state)
        })?;
        Some(state)
    }

    /// The problem factorised at a state, with each row's residual in sigmas after a step from there, and
    /// that residual's variance.
    fn residuals_in_sigmas(
        &self,
        state: &[Complex64],
        tests_constant_loads: bool,
    ) -> (Linear, Vec<(f64, f64)>) {
        let (problem, mut linear) = (self.problem(), Linear::default());
        problem.linearise(state, &mut linear);
        for (origin, target) in linear.system.origins.iter().zip(&mut linear.targets) {
            if tests_constant_loads && matches!(origin, Origin::Drift { .. }) {
                target.sigma = target.sigma.max(TRIAL_DRIFT * problem.priors.feeder_size);
            }
        }
        linear.factorise(problem.unknowns());
        let variances = linear
            .factor
            .variances(&linear.plan, &linear.system.only(|origin| origin != Origin::Law));
        let in_sigmas = (linear.remainders().zip(variances).zip(&linear.targets))
            .map(|((remainder, variance), target)| {
                (remainder / target.sigma, 1.0 - variance / (target.sigma * target.sigma))
            })
            .collect();
        (linear, in_sigmas)
    }

    /// The causes whose chi-square exceeds `least`, or the worst of them.
    fn suspects(&self, linear: &Linear, in_sigmas: &[(f64, f64)], least: f64) -> Suspects {
        let mut causes = BTreeMap::<Cause, (f64, Vec<usize>)>::new();
        for (row, (&origin, &(residual, variance))) in
            linear.system.origins.iter().zip(in_sigmas).enumerate()
        {
            let cause = match origin {
                Origin::Reading(index)
                    if self.settings.reject_bad_data
                        && self.window.observations[index as usize].sigma > 0.0 =>
                {
                    Cause::Reading(index)
                }
                Origin::Drift { load, snapshot } => Cause::Step { snapshot, load },
                _ => continue,
            };
            let fall =
                if variance > LEAST_REDUNDANCY { residual * residual / variance } else { 0.0 };
            if fall > least || matches!(cause, Cause::Step { .. }) {
                let entry = causes.entry(cause).or_default();
                entry.0 += fall;
                entry.1.push(row);
            }
        }
        let mut ranked: Vec<_> =
            causes.into_iter().filter(|(_, (fall, _))| *fall > least).collect();
        ranked.sort_by(|a, b| b.1.0.total_cmp(&a.1.0));
        let cut_off = ranked.get(MOST_SUSPECTS).map_or(0.0, |(_, (fall, _))| 0.5 * fall);
        ranked.truncate(MOST_SUSPECTS);

        let rows: Vec<usize> = ranked.iter().flat_map(|(_, (_, rows))| rows).copied().collect();
        let sigmas: Vec<f64> = rows.iter().map(|&row| linear.targets[row].sigma).collect();
        let mut covariance =
            linear.factor.covariance_matrix(rows.iter().map(|&row| linear.system.row(row)));
        for (i, entries) in covariance.iter_mut().enumerate() {
            for (j, entry) in entries.iter_mut().enumerate() {
                *entry = f64::from(u8::from(i == j)) - *entry / (sigmas[i] * sigmas[j]);
            }
        }
        let size = |&row: &usize| match linear.system.origins[row] {
            Origin::Reading(index)
                if self.window.observations[index as usize]
                    .meter
                    .quantity
                    .power_part()
                    .is_some() =>
            {
                (
                    self.window.observations[index as usize].value,
                    self.grid.network().total_load.max(1.0),
                )
            }
            _ => (0.0, f64::INFINITY),
        };
        let sizes = rows.iter().map(size).collect();
        let mut next = 0..;
        let mut causes: Vec<(Cause, Vec<usize>)> = ranked
            .into_iter()
            .map(|(cause, (_, own))| (cause, next.by_ref().take(own.len()).collect()))
            .collect();
        let singles: Vec<_> = causes
            .iter()
            .filter_map(|(cause, rows)| Some((cause.readings().next()?, rows[0])))
            .collect();
        for (&(active, first), &(reactive, second)) in
            singles.iter().flat_map(|one| singles.iter().map(move |other| (one, other)))
        {
            let [p, q] = [active, reactive].map(|index| &self.window.observations[index as usize]);
            if p.snapshot == q.snapshot
                && p.meter.quantity == Quantity::ActivePowerKw
                && q.meter == (Meter { quantity: Quantity::ReactivePowerKvar, ..p.meter })
            {
                causes.push((Cause::Pair(active, reactive), vec![first, second]));
            }
        }
        Suspects {
            causes,
            residuals: rows.iter().map(|&row| in_sigmas[row].0).collect(),
            covariance,
            sigmas,
            sizes,
            cut_off,
        }
    }
}
