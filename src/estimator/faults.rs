//! Finds meters that are wrong throughout a window, and says how.
//!
//! A suspect's readings are all left out, and then compared with what the other meters say of them.

use std::collections::BTreeMap;

use rustc_hash::FxHashMap;

use super::{
    findings::{FaultKind, MeterFault, Rejection},
    fit::Fit,
    suspects::{LEAST_REDUNDANCY, RIVALRY},
};
use crate::{
    jacobian::{
        factors::{Factor, Origin},
        system::sink,
        window::Observation,
    },
    metering::{Quantity, meter::Meter},
    solvers::linear::Linear,
};

/// Fewer snapshots than this show no pattern.
const FEWEST_SNAPSHOTS: usize = 3;
/// A reading counts against its meter from this many standard deviations, and most of them must.
const OFF: f64 = 3.0;
/// A pattern explains the readings if it misses them by less than this, in the mean square of sigmas.
const EXPLAINED: f64 = 4.0;
/// A meter is suspect only if its typical reading is off by this share of the worst single one. Less is what
/// one gross error smears over its neighbours.
const TYPICAL: f64 = 0.3;
/// How many of the worst meters are tried, as a fault shows in its neighbours' residuals too.
const MOST_TRIED: usize = 8;

/// One sensor's readings beside what the others say.
struct Verdict {
    members: Vec<usize>,
    kind: FaultKind,
    /// What their pattern leaves unexplained.
    unexplained: f64,
    normalised: Vec<f64>,
}

/// A reading, the prediction of it, and the variances of the two.
struct Comparison {
    read: f64,
    predicted: f64,
    noise: f64,
    doubt: f64,
}

/// The simplest pattern that explains the comparisons, with its misfit and a price for its freedom.
fn classify(quantity: Quantity, comparisons: &[Comparison]) -> (FaultKind, f64) {
    let count = comparisons.len() as f64;
    let misfit = |factor: f64| -> f64 {
        let term = |c: &Comparison| {
            (c.read - factor * c.predicted).powi(2)
                / (c.noise.max(c.noise * factor * factor) + factor * factor * c.doubt)
        };
        comparisons.iter().map(term).sum()
    };
    let weighted = |term: &dyn Fn(&Comparison) -> f64| {
        comparisons.iter().map(|c| term(c) / (c.noise + c.doubt)).sum::<f64>()
    };
    let factor = weighted(&|c| c.read * c.predicted) / weighted(&|c| c.predicted * c.predicted);
    let is_known = comparisons.iter().all(|c| c.predicted * c.predicted > OFF * OFF * c.doubt);
    if comparisons.windows(2).all(|pair| pair[0].read == pair[1].read) {
        (FaultKind::Stuck, count)
    } else if !quantity.is_voltage() && misfit(-1.0) < EXPLAINED * count {
        (FaultKind::ReversedSign, misfit(-1.0))
    } else if is_known && factor.is_finite() && misfit(factor) < EXPLAINED * count {
        (FaultKind::WrongScale { factor }, misfit(factor) + 8.0 + 2.0 * factor.abs().ln().abs())
    } else {
        (FaultKind::Biased, (EXPLAINED + 1.0) * count + 20.0)
    }
}

impl Fit<'_> {
    /// Leaves out the meter that is wrong in most snapshots, if there is one, and records how.
    ///
    /// It has to explain more than the `rival` chi-square, that of the worst single reading or step.
    pub fn remove_faulty_meter(
        &mut self,
        linear: &Linear,
        in_sigmas: &[(f64, f64)],
        rival: f64,
    ) -> bool {
        let suspects = if self.window.snapshots < FEWEST_SNAPSHOTS {
            Vec::new()
        } else {
            self.persistent_suspects(linear, in_sigmas, (OFF - 1.0).max(TYPICAL * rival.sqrt()))
        };
        if suspects.is_empty() {
            return false;
        }
        let before: f64 = in_sigmas
            .iter()
            .map(|(residual, _)| residual * residual)
            .filter(|square| square.is_finite())
            .sum();
        let all = self.window.observations.clone();
        // Each trial is of one sensor, or of a meter's two powers, with the objective that is left without it.
        let mut trials: Vec<(f64, Vec<Verdict>)> = Vec::new();
        for sensors in suspects {
            self.leave_out(&all, &sensors.concat());
            let linear = self.problem().factorise(&self.state);
            let verdicts: Option<Vec<_>> =
                sensors.into_iter().map(|members| self.compare(&linear, &all, members)).collect();
            trials.extend(verdicts.map(|verdicts| {
                (linear.cost() + verdicts.iter().map(|one| one.unexplained).sum::<f64>(), verdicts)
            }));
        }
        trials.sort_by(|a, b| a.0.total_cmp(&b.0));
        let Some((score, best)) = trials.first().filter(|best| before - best.0 > rival) else {
            self.leave_out(&all, &[]);
            return false;
        };
        self.leave_out(
            &all,
            &best.iter().flat_map(|verdict| &verdict.members).copied().collect::<Vec<_>>(),
        );
        let sensor = |verdict: &Verdict| self.reading(&all[verdict.members[0]]).sensor.clone();
        let close =
            trials[1..].iter().filter(|other| other.0 < score + RIVALRY).flat_map(|other| &other.1);
        let rivals: Vec<_> = close
            .map(sensor)
            .filter(|other| best.iter().all(|own| sensor(own) != *other))
            .collect();
        let faults: Vec<_> = best
            .iter()
            .map(|verdict| MeterFault { sensor: sensor(verdict), kind: verdict.kind })
            .collect();
        self.findings.faults.extend(faults);
        for (&member, &normalised) in
            best.iter().flat_map(|verdict| verdict.members.iter().zip(&verdict.normalised))
        {
            self.findings.rejected.push(Rejection {
                rivals: rivals.clone(),
                ..self.rejection(&all[member], normalised)
            });
        }
        true
    }

    /// Names the sensors that have lost most of their readings one by one.
    pub fn name_faults_among(&mut self, removed: &[Observation]) {
        let mut sensors = BTreeMap::<_, Vec<usize>>::new();
        for (index, observation) in removed.iter().enumerate() {
            sensors.entry(self.reading(observation).sensor.clone()).or_default().push(index);
        }
        sensors.retain(|_, members| {
            members.len() >= FEWEST_SNAPSHOTS && 2 * members.len() > self.window.snapshots
        });
        if !sensors.is_empty() {
            let linear = self.problem().factorise(&self.state);
            let fault = |(sensor, members)| {
                Some(MeterFault { sensor, kind: self.compare(&linear, removed, members)?.kind })
            };
            let faults: Vec<_> = sensors.into_iter().filter_map(fault).collect();
            self.findings.faults.extend(faults);
        }
    }

    fn leave_out(&mut self, all: &[Observation], members: &[usize]) {
        self.window.observations = (0..all.len())
            .filter(|index| !members.contains(index))
            .map(|index| all[index])
            .collect();
        self.optimise();
    }

    /// The observations of each of the meters whose typical normalised residual is the largest, if it exceeds `least`.
    /// A power comes alone, and with its meter's other power.
    fn persistent_suspects(
        &self,
        linear: &Linear,
        in_sigmas: &[(f64, f64)],
        least: f64,
    ) -> Vec<Vec<Vec<usize>>> {
        let mut meters = FxHashMap::<_, Vec<(usize, f64)>>::default();
        // Two meters on one quantity are told apart by their order within each snapshot.
        let mut seen = FxHashMap::<_, u32>::default();
        for (origin, &(residual, variance)) in linear.system.origins.iter().zip(in_sigmas) {
            let Origin::Reading(index) = *origin else { continue };
            let Observation { meter, sigma, snapshot, .. } =
                self.window.observations[index as usize];
            let key = (meter.index, meter.terminal, meter.quantity, meter.phase);
            let order = *seen.entry((key, snapshot)).and_modify(|count| *count += 1).or_default();
            if sigma > 0.0 {
                let size = if variance > LEAST_REDUNDANCY {
                    residual.abs() / variance.sqrt()
                } else {
                    0.0
                };
                meters.entry((key, order)).or_default().push((index as usize, size));
            }
        }
        let median = |readings: &[(usize, f64)]| {
            let mut sizes: Vec<f64> = readings.iter().map(|reading| reading.1).collect();
            sizes.sort_by(f64::total_cmp);
            sizes[(sizes.len() - 1) / 2]
        };
        let mut ranked: Vec<(f64, Vec<usize>)> = (meters
            .into_values()
            .filter(|readings| readings.len() >= FEWEST_SNAPSHOTS))
        .map(|readings| (median(&readings), readings.iter().map(|reading| reading.0).collect()))
        .filter(|(size, _)| *size > least)
        .collect();
        ranked.sort_by(|a, b| b.0.total_cmp(&a.0).then_with(|| a.1.cmp(&b.1)));
        let worst = ranked.first().map_or(0.0, |meter| meter.0);
        let observations = &self.window.observations;
        let is_stuck = |members: &[usize]| {
            members.iter().all(|&k| observations[k].value == observations[members[0]].value)
        };
        let mut trials = Vec::new();
        for (rank, (size, members)) in ranked.iter().enumerate() {
            if (rank < MOST_TRIED && *size > 0.5 * worst)
                || (is_stuck(members) && trials.len() < 3 * MOST_TRIED)
            {
                trials.push(vec![members.clone()]);
                let own = observations[members[0]].meter;
                let is_sibling = |other: &&(f64, Vec<usize>)| {
                    let other = observations[other.1[0]].meter;
                    let parts = own.quantity.power_part().zip(other.quantity.power_part());
                    parts.is_some_and(|(a, b)| a != b)
                        && Meter { quantity: own.quantity, ..other } == own
                };
                if let Some((_, sibling)) = ranked.iter().find(is_sibling) {
                    let mut pair = vec![members.clone(), sibling.clone()];
                    pair.sort();
                    if !trials.contains(&pair) {
                        trials.push(pair);
                    }
                }
            }
        }
        trials
    }

    /// Compares the observations that have been left out with the present fit, unless most of them agree with it.
    fn compare(
        &self,
        linear: &Linear,
        all: &[Observation],
        members: Vec<usize>,
    ) -> Option<Verdict> {
        let at = self.window.at(self.grid.network(), &self.state);
        let comparisons: Vec<Comparison> = (members.iter().map(|&member| &all[member]))
            .map(|observation| {
                let mut row = Vec::new();
                let predicted =
                    Factor::Reading(0, observation).evaluate(&at, &mut sink(&mut row, &at));
                let read = predicted + observation.residual(predicted);
                Comparison {
                    read,
                    predicted,
                    noise: observation.sigma.powi(2),
                    doubt: linear.factor.variance(&row),
                }
            })
            .collect();
        let normalised: Vec<f64> = comparisons
            .iter()
            .map(|c| (c.read - c.predicted) / (c.noise + c.doubt).sqrt())
            .collect();
        let is_persistent =
            2 * normalised.iter().filter(|off| off.abs() > OFF).count() > normalised.len();
        let (kind, unexplained) = classify(all[members[0]].meter.quantity, &comparisons);
        is_persistent.then_some(Verdict { members, kind, unexplained, normalised })
    }
}
