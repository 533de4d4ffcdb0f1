//! The search for set-points: coordinate exchange, from whole feeders down to single inverters.
//!
//! A move sends a group of neighbouring inverters, in one snapshot, toward one corner of their ranges. If a
//! voltage then leaves its limits, all inverters give way in proportion to their effect on it, so that the
//! search slides along a limit and does not stall at it. Every move that is kept has passed the full power flow.
//! The search stops at a fixed amount of work, so that no result depends on the machine.

use std::ops::Range;

use num_complex::Complex64;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::{
    envelope::{Envelope, Outputs},
    inverter::CORNERS,
};
use crate::{
    error::Result,
    jacobian::GridState,
    metering::Metering,
    planning::target::{Goal, ROUNDING, window_state},
};

/// The work of a search, in power flows times nodes, which is a few seconds.
const MOST_WORK: f64 = 2.5e7;
/// Even the largest grid gets the work of this many judgements of a plan.
const LEAST_JUDGEMENTS: f64 = 150.0;
/// What one snapshot of a judgement costs, in power flows.
const FLOWS_PER_SNAPSHOT: f64 = 10.0;
/// The share of the work that goes into trying different starts. The rest refines the best.
const EXPLORING: f64 = 0.7;
/// More starts than this rarely find a better plan.
const MOST_STARTS: usize = 12;
/// A longer plan starts as one of this many steps, repeated.
const PERIOD: usize = 4;
/// The shares of the way to a corner that the moves of the refinement go.
const STRIDES: [f64; 4] = [1.0, 0.5, 0.25, 0.1];
/// A round of moves that lowers the variance by less than this share is the last.
const LEAST_PROGRESS: f64 = 2e-3;

/// How often the inverters give way before a move is given up.
const MOST_REPAIRS: usize = 8;
/// They aim this far inside a limit, in pu, and further by a share of the excess, as the slopes are not exact.
const CLEARANCE: (f64, f64) = (1e-5, 0.05);

/// One snapshot's outputs, which keep the limits, and its state at the expected loads.
#[derive(Debug, Clone)]
pub(super) struct Step {
    pub outputs: Outputs,
    pub state: GridState,
}

/// Steps, repeated until they fill the window, and the target's total variance.
struct Design {
    steps: Vec<Step>,
    variance: f64,
}

pub(super) struct Exchange<'a> {
    envelope: &'a Envelope<'a>,
    metering: &'a Metering,
    goal: &'a Goal,
    snapshots: usize,
    safe: Step,
    slopes: Vec<Vec<Complex64>>,
    /// The inverters in an order in which those of a subtree follow each other.
    order: &'a [usize],
    /// The envelope's power flows before this search, and the plans that it has judged.
    earlier_flows: usize,
    judgements: usize,
}

impl<'a> Exchange<'a> {
    pub fn new(
        envelope: &'a Envelope<'a>,
        (metering, goal): (&'a Metering, &'a Goal),
        snapshots: usize,
        order: &'a [usize],
        safe: Outputs,
    ) -> Result<Self> {
        let slopes = envelope.sensitivities(&safe)?;
        let safe = Step { state: envelope.expected(&safe)?, outputs: safe };
        let earlier_flows = envelope.flows.get();
        Ok(Self {
            envelope,
            metering,
            goal,
            snapshots,
            safe,
            slopes,
            order,
            earlier_flows,
            judgements: 0,
        })
    }

    /// The share of the work that has been done.
    fn progress(&self) -> f64 {
        let topology = &self.metering.grid().network().topology;
        // The slower sparse solver takes what does not fit the tree's blocks, and may take what has broad priors.
        let fits = self.snapshots <= PERIOD && topology.width == 1 && topology.is_radial();
        let has_priors = self.metering.slow_loads().iter().any(|load| load.forecast[0].is_none());
        let slower = if fits && !has_priors { 1.5 } else { 4.0 };
        let judgement = FLOWS_PER_SNAPSHOT * slower * self.snapshots as f64;
        let flow = if topology.is_radial() { 1.0 } else { 20.0 };
        let flows = (self.envelope.flows.get() - self.earlier_flows) as f64 * flow;
        let allowed = (MOST_WORK / topology.nodes() as f64).max(LEAST_JUDGEMENTS * judgement);
        (flows + self.judgements as f64 * judgement) / allowed
    }

    fn judge(&mut self, steps: &[Step]) -> f64 {
        self.judgements += 1;
        let state = window_state(steps.iter().cycle().take(self.snapshots).map(|step| &step.state));
        self.goal.variance(&self.goal.posterior(self.metering, self.snapshots, state))
    }

    /// Outputs near the given ones that keep the limits.
    fn repair(&self, mut outputs: Outputs) -> Option<Step> {
        for _ in 0..MOST_REPAIRS {
            let Ok(mut states) = self.envelope.states(&outputs) else {
                outputs = self.between(&outputs, &self.safe.outputs, 0.5);
                continue;
            };
            let worst = self.envelope.worst(&states);
            if worst.is_kept() {
                return Some(Step { outputs, state: states.swap_remove(0) });
            }
            let needed = CLEARANCE.0 - worst.room * (1.0 + CLEARANCE.1);
            let slopes: Outputs =
                self.slopes[worst.node].iter().map(|s| s * worst.sign()).collect();
            outputs = (self.give_way(&outputs, &slopes, needed))
                .unwrap_or_else(|| self.between(&outputs, &self.safe.outputs, 0.5));
        }
        None
    }

    /// The same, or failing that the safe outputs.
    pub fn nearest_safe(&self, outputs: Outputs) -> Step {
        self.repair(outputs).unwrap_or_else(|| self.safe.clone())
    }

    fn between(&self, from: &[Complex64], to: &[Complex64], share: f64) -> Outputs {
        let pairs = self.envelope.inverters.iter().zip(from).zip(to);
        pairs.map(|((inverter, from), to)| inverter.clamp(from + (to - from) * share)).collect()
    }

    /// Moves the outputs up the slopes of a margin, within their limits, until it has risen by `needed`.
    fn give_way(
        &self,
        outputs: &[Complex64],
        slopes: &[Complex64],
        needed: f64,
    ) -> Option<Outputs> {
        let inverters = self.envelope.inverters;
        let ascent: Outputs = inverters.iter().zip(slopes).map(|(k, s)| s * k.reach()).collect();
        let rate: f64 = ascent.iter().zip(slopes).map(|(a, slope)| (slope.conj() * a).re).sum();
        let (mut moved, mut length, mut risen) = (outputs.to_vec(), 0.0, 0.0);
        // Inverters at their limits do not follow, so the rate that is found sets the next length.
        for _ in 0..if rate > 0.0 { MOST_REPAIRS } else { 0 } {
            length =
                if risen > 0.0 { length * needed / risen } else { 4.0 * length + needed / rate };
            for (k, inverter) in inverters.iter().enumerate() {
                moved[k] = inverter.clamp(outputs[k] + ascent[k] * length);
            }
            risen = (0..moved.len()).map(|k| (slopes[k].conj() * (moved[k] - outputs[k])).re).sum();
            if (risen - needed).abs() <= CLEARANCE.1 / 2.0 * needed {
                break;
            }
        }
        (risen > 0.0).then_some(moved)
    }

    /// Ranges of `order`: all of it, its halves, their halves and so on.
    fn groups(&self) -> Vec<Range<usize>> {
        let mut groups = Vec::from([0..self.order.len(); 1]);
        let mut next = 0;
        while let Some(Range { start, end }) = groups.get(next).cloned() {
            if end - start > 1 {
                groups.extend([start..start.midpoint(end), start.midpoint(end)..end]);
            }
            next += 1;
        }
        groups
    }

    /// Tries each corner for one group in one step.
    fn try_group(&mut self, design: &mut Design, step: usize, group: Range<usize>, stride: f64) {
        let from = design.steps[step].outputs.clone();
        let mut tried = vec![from.clone()];
        for corner in 0..CORNERS {
            let mut outputs = from.clone();
            for &k in &self.order[group.clone()] {
                let inverter = &self.envelope.inverters[k];
                outputs[k] =
                    inverter.clamp(from[k] * (1.0 - stride) + inverter.corner(corner) * stride);
            }
            if tried.contains(&outputs) {
                continue;
            }
            tried.push(outputs.clone());
            if let Some(moved) = self.repair(outputs) {
                let old = std::mem::replace(&mut design.steps[step], moved);
                let variance = self.judge(&design.steps);
                if variance < design.variance * (1.0 - ROUNDING) {
                    design.variance = variance;
                } else {
                    design.steps[step] = old;
                }
            }
        }
    }

    /// Makes rounds of moves until they stop paying, or until the progress is `until`.
    fn descend(&mut self, design: &mut Design, stride: f64, until: f64) {
        loop {
            let before = design.variance;
            for group in self.groups() {
                for step in 0..design.steps.len() {
                    if self.progress() >= until {
                        return;
                    }
                    self.try_group(design, step, group.clone(), stride);
                }
            }
            if design.variance >= before * (1.0 - LEAST_PROGRESS) {
                return;
            }
        }
    }

    /// The first start swings all inverters together, and the others send each to a corner at random.
    fn start(&mut self, number: usize, dice: &mut ChaCha8Rng) -> Design {
        let mut steps = Vec::new();
        for together in [0, 3, 1, 2].into_iter().take(self.snapshots.min(PERIOD)) {
            let mut corner = || if number == 0 { together } else { dice.random_range(0..4) };
            let outputs =
                self.envelope.inverters.iter().map(|each| each.corner(corner())).collect();
            steps.push(self.nearest_safe(outputs));
        }
        Design { variance: self.judge(&steps), steps }
    }

    /// One step for each snapshot.
    pub fn search(&mut self) -> Vec<Step> {
        let mut dice = ChaCha8Rng::seed_from_u64(0);
        let mut best = self.start(0, &mut dice);
        self.descend(&mut best, 1.0, EXPLORING);
        for number in 1..MOST_STARTS {
            if self.progress() >= EXPLORING {
                break;
            }
            let mut other = self.start(number, &mut dice);
            self.descend(&mut other, 1.0, EXPLORING);
            best = if other.variance < best.variance { other } else { best };
        }
        best.steps = best.steps.iter().cycle().take(self.snapshots).cloned().collect();
        STRIDES.into_iter().for_each(|stride| self.descend(&mut best, stride, 1.0));
        best.steps
    }
}
