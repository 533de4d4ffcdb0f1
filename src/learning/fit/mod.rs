//! Finds the constants at which the history is likeliest, with the snapshots' own unknowns integrated out.
//!
//! Each pass filters the history, which gives the likelihood and Gauss and Newton's matrix, and smooths it, which
//! gives the exact gradient. A step that lowers the likelihood is shortened.

mod gradient;
mod information;
mod noise;
mod step;
#[cfg(test)]
mod tests;

use std::sync::{Arc, Mutex, PoisonError};

use self::{
    gradient::Gradient,
    step::{Proposal, Quadratic},
};
pub(super) use self::{information::Information, noise::Noise};
use super::{
    circuit::Circuit,
    dense::{Matrix, add_scaled, dot, mirror, times},
    filter::{BATCH, Knowledge, Pass, Setting, Smoothed, Step, Track},
    history::Channel,
    loads::mean,
    problem::{Belief, Prior, Problem, Timeline},
};
use crate::error::{Error, Result};

/// The passes at the expected loads, which remove the gross misfit before any load may absorb it. They leave
/// the impedances alone, which would bend to the loads' spikes before the heavy tails have taken those up.
const FIRST_PASSES: usize = 2;
/// Where a constant scales a process, the curvature is twice that of Gauss and Newton. This step suits both,
/// and after one that overshoots it is shortened, as far as the second figure.
const STEP: f64 = 0.7;
const SHORTEST_STEP: f64 = 0.3;
/// A rise of the log-likelihood that is worth another pass: this much, and this much more for each reading.
const WORTHWHILE: [f64; 2] = [0.2, 2e-4];
/// The rise that may be left at convergence: this much, and for each constant that of a tenth of its sigma.
const LEFT: [f64; 2] = [0.3, 0.005];
/// After so many passes in a row without a worthwhile rise, no more is to come.
const MOST_CALM: usize = 5;
/// No fit is expected to rise by more than this multiple of its last rise and of what its next step promises.
const HOPE: f64 = 5.0;
/// The shares of a step that are tried in turn.
const SHARES: [f64; 3] = [1.0, 0.4, 0.1];
/// A new point of linearisation may lower the objective whatever the step. So often, it is taken all the same.
const MOST_SETBACKS: usize = 2;

/// Is told of the work as it is done, in snapshots filtered, and may cancel it.
pub(super) type Watch<'a> = dyn FnMut(usize) -> Result<()> + 'a;

/// What the passes change.
#[derive(Debug, Clone)]
pub(super) struct State {
    pub values: Vec<f64>,
    pub noise: Noise,
    pub tracks: Vec<Track>,
}

/// A problem with its likeliest constants.
pub(super) struct Fit {
    pub problem: Arc<Problem>,
    pub timeline: Timeline,
    pub state: State,
    pub circuits: Vec<Circuit>,
    pub belief: Belief,
    /// The logarithm of the chance of the readings under this problem, up to a constant of theirs.
    pub evidence: f64,
    /// Of the objective by the constants, which is nearly zero at convergence.
    pub gradient: Vec<f64>,
    /// The rise of the evidence that more passes may still bring.
    pub promised: f64,
    pub passes: usize,
    pub is_converged: bool,
}

/// A state that has been filtered.
struct Trial {
    state: State,
    circuits: Vec<Circuit>,
    pass: Pass,
    information: Information,
    /// The logarithm of the likelihood times the priors.
    objective: f64,
}

/// The best trial, with what its pass proposes.
struct Summit {
    best: Trial,
    proposal: Proposal,
    evidence: f64,
    /// Whether no further rise is worthwhile.
    is_converged: bool,
}

struct Ascent<'a, 'b> {
    problem: &'a Problem,
    timeline: &'a Timeline,
    prior: Prior,
    most_strained: usize,
    watch: &'a mut Watch<'b>,
    passes: usize,
}

impl State {
    pub fn setting<'a>(
        &'a self,
        problem: &'a Problem,
        timeline: &'a Timeline,
        circuits: &'a [Circuit],
    ) -> Setting<'a> {
        let (values, log_noise, tracks) = (&self.values, &self.noise.channels, &self.tracks);
        Setting { problem, timeline, values, log_noise, circuits, tracks, directions: None }
    }

    /// A share of the way from this state's figures to another's. The point of linearisation is the other's.
    fn toward(&self, other: &Self, share: f64) -> Self {
        let between = |own: &[f64], other: &[f64]| {
            own.iter().zip(other).map(|(own, other)| own + share * (other - own)).collect()
        };
        let mut state = other.clone();
        state.values = between(&self.values, &other.values);
        state.noise.channels = between(&self.noise.channels, &other.noise.channels);
        state.noise.classes = std::array::from_fn(|k| {
            self.noise.classes[k] + share * (other.noise.classes[k] - self.noise.classes[k])
        });
        state
    }
}

/// Where a fit starts.
pub(super) enum Start<'a> {
    /// From the priors, with the meters' noise at these factors.
    Priors(Noise),
    /// The same for a problem that is only tried. It is given up if the grid often cannot carry its loads, and stops
    /// as soon as this evidence is out of its reach.
    OnTrial(Noise, f64),
    /// From the fit of a problem with the same channels and snapshots.
    Near(&'a Fit),
}

impl Fit {
    pub fn new(
        problem: Problem,
        timeline: Timeline,
        start: Start,
        most_passes: usize,
        watch: &mut Watch,
    ) -> Result<Self> {
        let prior = problem.constants.prior().ok_or_else(indefinite)?;
        let (values, tracks) = (prior.mean.clone(), vec![Track::default(); timeline.slices.len()]);
        let (most_strained, to_beat) = match start {
            Start::OnTrial(_, to_beat) => (timeline.slices.len() / 4, to_beat),
            _ => (timeline.slices.len(), f64::NEG_INFINITY),
        };
        let mut ascent = Ascent {
            most_strained,
            problem: &problem,
            timeline: &timeline,
            prior,
            watch,
            passes: 0,
        };
        let state = match start {
            Start::Priors(noise) | Start::OnTrial(noise, _) => {
                ascent.remove_gross_misfit(State { values, noise, tracks })?
            }
            Start::Near(near) => near.carried_over(
                &problem,
                &timeline,
                State { values, noise: near.state.noise.clone(), tracks },
            ),
        };
        let mut first = ascent.filter(state, false)?;
        let (sums, tracks) = ascent.smooth(&mut first)?;
        first.state.noise = first.state.noise.updated(&problem.meters, &sums.noise);
        let Summit {
            best,
            proposal: Proposal { root, gradient, promised, .. },
            evidence,
            is_converged,
        } = ascent.climb(State { tracks, ..first.state }, most_passes, to_beat)?;
        let belief = Belief {
            keys: problem.constants.keys.clone(),
            values: best.state.values.clone(),
            root,
        };
        let passes = ascent.passes;

        Ok(Self {
            problem: Arc::new(problem),
            timeline,
            state: best.state,
            circuits: best.circuits,
            belief,
            evidence,
            gradient,
            promised,
            passes,
            is_converged,
        })
    }

    pub fn setting(&self) -> Setting<'_> {
        self.state.setting(&self.problem, &self.timeline, &self.circuits)
    }

    /// The standard deviation over the history of the estimates of a tap's process.
    pub fn tap_spread(&self, process: usize) -> f64 {
        let both = self.timeline.slices.iter().zip(&self.state.tracks);
        let states: Vec<f64> = both
            .filter_map(|(slice, track)| {
                Some(track.states[slice.active.binary_search(&process).ok()?])
            })
            .collect();
        let centre = mean(states.iter().copied()).unwrap_or(0.0);
        mean(states.iter().map(|state| (state - centre).powi(2))).unwrap_or(0.0).sqrt()
    }

    /// A state of another problem, with this one's constants and swells wherever they have the same key.
    fn carried_over(&self, problem: &Problem, timeline: &Timeline, mut state: State) -> State {
        for (key, value) in problem.constants.keys.iter().zip(&mut state.values) {
            self.problem
                .constants
                .position(key)
                .into_iter()
                .for_each(|own| *value = self.state.values[own]);
        }
        let own: rustc_hash::FxHashMap<_, _> =
            self.problem.processes.iter().map(|process| &process.key).zip(0..).collect();
        let own: Vec<Option<usize>> =
            problem.processes.iter().map(|process| own.get(&process.key).copied()).collect();
        for (t, track) in state.tracks.iter_mut().enumerate() {
            let swell = |&process: &usize| {
                self.state.tracks[t]
                    .swell
                    .get(self.timeline.slices[t].active.binary_search(&own[process]?).ok()?)
            };
            track.swell = timeline.slices[t]
                .active
                .iter()
                .map(|process| swell(process).copied().unwrap_or(1.0))
                .collect();
        }
        state
    }
}

impl Ascent<'_, '_> {
    fn filter(&mut self, state: State, with_information: bool) -> Result<Trial> {
        let (problem, timeline) = (self.problem, self.timeline);
        let circuits = problem.circuits(&state.values, &timeline.switchings)?;
        let setting = state.setting(problem, timeline, &circuits);
        let mut information =
            Information::new(if with_information { problem.constants.len() } else { 0 });
        let pass = Pass::forward(&setting, Knowledge::none(1), |steps| {
            information.add(&setting, steps, None);
            (self.watch)(steps.len())
        })?;
        self.passes += 1;
        if information.strained > self.most_strained {
            return Err(self.overloaded());
        }
        let mut objective = information.log_likelihood + state.noise.log_prior(&problem.meters);
        objective +=
            dot(&self.prior_gradient(&state.values), &difference(&state.values, &self.prior.mean))
                / 2.0;
        for (slice, track) in timeline.slices.iter().zip(&state.tracks) {
            for (&process, swell) in slice.active.iter().zip(&track.swell) {
                objective -= timeline.weight
                    * problem.processes[process].tails.unwrap_or(0.0)
                    * (swell.ln() + 1.0 / swell - 1.0)
                    / 2.0;
            }
        }
        Ok(Trial { state, circuits, pass, information, objective })
    }

    fn smooth(&self, trial: &mut Trial) -> Result<(Gradient, Vec<Track>)> {
        let setting = trial.state.setting(self.problem, self.timeline, &trial.circuits);
        // Each snapshot of a batch adds to sums of its own, so that their order does not depend on the cores.
        let (sums, mut tracks) =
            ([(); BATCH].map(|()| Mutex::new(Gradient::new(&setting))), Vec::new());
        let track = |step: &Step, smoothed: &Smoothed| {
            let mut own = sums[step.frame.t % BATCH].lock().unwrap_or_else(PoisonError::into_inner);
            Track { skew: own.add(&setting, step, smoothed), ..step.track(&setting, smoothed) }
        };
        trial.pass.backward(&setting, track, |_, _, track| tracks.push(track))?;
        tracks.reverse();
        let sums = sums.map(|own| own.into_inner().unwrap_or_else(PoisonError::into_inner));
        let add = |sum: Gradient, own| sum.and(own, self.timeline.weight);
        Ok((sums.into_iter().fold(Gradient::new(&setting), add), tracks))
    }

    fn prior_gradient(&self, values: &[f64]) -> Vec<f64> {
        times(self.prior.information.as_ref(), &difference(&self.prior.mean, values))
    }

    /// The objective's form, from the lower triangle of the history's information and its gradient.
    fn with_prior(
        &self,
        mut information: Matrix,
        mut gradient: Vec<f64>,
        values: &[f64],
    ) -> Quadratic {
        mirror(&mut information);
        for &held in &self.problem.held {
            information.col_mut(held).fill(0.0);
            information.row_mut(held).fill(0.0);
            gradient[held] = 0.0;
        }
        information += &self.prior.information;
        add_scaled(&mut gradient, 1.0, &self.prior_gradient(values));
        Quadratic { information, gradient }
    }

    fn remove_gross_misfit(&mut self, mut state: State) -> Result<State> {
        for _ in 0..FIRST_PASSES {
            let Trial { state: same, information, .. } = self.filter(state, true)?;
            if 2 * information.overloaded > self.timeline.slices.len() {
                return Err(self.overloaded());
            }
            state = same;
            let gradient = information.gradient.col_as_slice(0).to_vec();
            let form = self.with_prior(information.matrix, gradient, &state.values);
            let keys = self.problem.constants.keys.iter();
            let bounds = keys.map(|key| if key.what == "impedance" { 0.0 } else { f64::INFINITY });
            add_scaled(&mut state.values, 1.0, &form.step(&bounds.collect::<Vec<_>>())?);
        }
        Ok(state)
    }

    fn overloaded(&self) -> Error {
        let readings = self.timeline.slices.iter().flat_map(|slice| &slice.readings);
        let powers =
            readings.filter(|reading| self.problem.meters[reading.channel].input.is_some());
        let largest = powers
            .max_by(|one, other| one.value.abs().total_cmp(&other.value.abs()))
            .map(|reading| {
                let Channel { filed, scale, .. } = &self.problem.channels[reading.channel];
                format!(
                    "; the largest is the {filed}, with {:.0} {}",
                    reading.value * scale,
                    filed.quantity.unit()
                )
            });
        let cause = "the grid cannot carry the loads of most snapshots, so check their units and the grid's";
        Error::no_solution("learning", format!("{cause}{}", largest.unwrap_or_default()))
    }

    fn climb(&mut self, state: State, most_passes: usize, to_beat: f64) -> Result<Summit> {
        let readings: usize = self.timeline.slices.iter().map(|slice| slice.readings.len()).sum();
        let worthwhile = WORTHWHILE[0] + WORTHWHILE[1] * self.timeline.weight * readings as f64;
        let left = LEFT[0] + LEFT[1] * self.problem.constants.len() as f64;
        let (mut length, mut last_step, mut rise) = (STEP, None::<(Vec<f64>, f64)>, f64::INFINITY);
        let (mut best, mut calm, mut setbacks) = (self.filter(state, true)?, 0, 0);
        loop {
            let (sums, tracks) = self.smooth(&mut best)?;
            let gradient =
                sums.total(&best.state.setting(self.problem, self.timeline, &best.circuits));
            let information = std::mem::replace(&mut best.information.matrix, Matrix::zeros(0, 0));
            let form = self.with_prior(information, gradient, &best.state.values);
            let proposal = form.propose(self.problem, &self.prior.information, &sums)?;
            let Proposal { step, promised, root, gradient } = &proposal;
            let narrowing: f64 = (0..root.nrows()).map(|k| root[(k, k)].ln()).sum();
            let evidence = best.objective + narrowing + self.prior.log_determinant / 2.0;
            // The slope along the last step has fallen by this share, which tells how long that should have been.
            if let Some((last, slope)) = &last_step {
                let fall = 1.0 - dot(last, gradient) / slope;
                length = if fall > 0.0 { (length / fall).clamp(SHORTEST_STEP, STEP) } else { STEP };
            }
            let is_converged = calm >= MOST_CALM || calm > 0 && *promised < left;
            let is_beaten = evidence + HOPE * (promised + rise + left) < to_beat;
            if is_converged || is_beaten || self.passes >= most_passes {
                return Ok(Summit { best, proposal, evidence, is_converged });
            }
            let mut next = State {
                values: best.state.values.clone(),
                noise: best.state.noise.updated(&self.problem.meters, &sums.noise),
                tracks,
            };
            add_scaled(&mut next.values, length, step);
            last_step = Some((step.clone(), dot(step, gradient)));
            let (least, mut tried) = (best.objective - worthwhile, None::<Trial>);
            for share in SHARES {
                // A step may also lead to a grid that cannot be solved.
                match self.filter(best.state.toward(&next, share), true) {
                    Err(Error::Cancelled) => return Err(Error::Cancelled),
                    trial => tried = trial.ok(),
                }
                if tried.as_ref().is_some_and(|trial| trial.objective > least) {
                    break;
                }
                tried.take_if(|_| share > SHARES[SHARES.len() - 1]);
            }
            setbacks += usize::from(tried.as_ref().is_none_or(|trial| trial.objective <= least));
            let Some(tried) = tried.filter(|_| setbacks <= MOST_SETBACKS) else {
                let is_converged = *promised < left + worthwhile;
                return Ok(Summit { best, proposal, evidence, is_converged });
            };
            rise = (tried.objective - best.objective).abs();
            calm = if rise < worthwhile { calm + 1 } else { 0 };
            best = tried;
        }
    }
}

fn difference(left: &[f64], right: &[f64]) -> Vec<f64> {
    left.iter().zip(right).map(|(left, right)| left - right).collect()
}

fn indefinite() -> Error {
    Error::no_solution(
        "learning",
        "the readings are too far from any state of the grid; check their units and signs",
    )
}
