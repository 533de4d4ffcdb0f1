//! The iterations for hard problems, which go back onto the power flow after each step.

use num_complex::Complex64;

use super::{GaussNewton, NEARLY_THERE, Outcome, Task, has_arrived, step_size};
use crate::{
    jacobian::variables::Layout,
    solvers::{linear::advance, mixing::Mixer},
};

/// A step that promises to lower the objective by less than this moves nothing by a thousandth of its sigma.
const NEGLIGIBLE_GAIN: f64 = 1e-6;
/// The same for three hundredths, which is accepted once the iteration crawls or rounding takes over.
const SMALL_GAIN: f64 = 1e-3;
/// From this many steps on the iteration counts as crawling.
const PATIENCE: usize = 25;
const MOST_SHORTENINGS: usize = 14;

/// After this many shortened steps, what is left to gain lies along a curved valley of states that all but fit.
const MOST_SHORTENED_STEPS: usize = 40;
/// A step of less than half a sigma along such a valley is not worth following.
const VALLEY_GAIN: f64 = 0.25;
/// Damping that is this strong holds every load against even an exact reading.
const STRONGEST_DAMPING: f64 = 1e-14;

impl GaussNewton {
    /// Minimises from a state on the power flow: by shortened steps, and if those crawl by damped ones.
    pub(super) fn careful(&mut self, task: Task, state: &mut Vec<Complex64>) -> Outcome {
        if self.priors.list.is_empty() || task.most_iterations <= MOST_SHORTENED_STEPS {
            return self.shortened_steps(task, state).0;
        }
        let start = state.clone();
        let (first, gain) =
            self.shortened_steps(Task { most_iterations: MOST_SHORTENED_STEPS, ..task }, state);
        if first.converged || gain < VALLEY_GAIN {
            return Outcome { converged: true, ..first };
        }
        *state = start;
        let rest = self.damped_steps(
            Task { most_iterations: task.most_iterations - first.iterations, ..task },
            state,
        );
        Outcome { iterations: first.iterations + rest.iterations, ..rest }
    }

    /// Levenberg and Marquardt's method. The priors sit on the estimate, so they only damp the step, and are
    /// narrowed for as long as it fails. It ends at a state that fits, close to where it began.
    fn damped_steps(&mut self, task: Task, state: &mut Vec<Complex64>) -> Outcome {
        let Task { network, window, .. } = task;
        let (mut step, mut trial, mut narrowing) = (Vec::new(), Vec::new(), 0.1 * task.narrowing);
        let (mut outcome, mut near_misses) = (Outcome { converged: false, iterations: 0 }, 0);
        while outcome.iterations < task.most_iterations && narrowing > STRONGEST_DAMPING {
            outcome.iterations += 1;
            self.priors.centre_on(network, window, state);
            let damped = Task { narrowing, ..task };
            let cost = damped.problem(&self.priors).linearise(state, &mut self.linear);
            let gain = self.solve_linear(damped, &mut step);
            if narrowing >= task.narrowing {
                near_misses += usize::from(gain < VALLEY_GAIN);
                outcome.converged =
                    gain < SMALL_GAIN || (gain < VALLEY_GAIN && near_misses > PATIENCE);
                if outcome.converged {
                    break;
                }
            }
            trial.clone_from(state);
            // A good step may land on the valley's wall, so it gets two more to come down.
            let mut tries = 0;
            while tries < 3 {
                advance(&mut trial, &step, 1.0);
                if !self.restorer.restore(network, window, &mut trial) {
                    tries = 3;
                    break;
                }
                self.priors.centre_on(network, window, &trial);
                let stiffer = Task { narrowing: 0.3 * narrowing, ..task };
                if cost - stiffer.problem(&self.priors).linearise(&trial, &mut self.linear)
                    >= 0.25 * gain - SMALL_GAIN
                {
                    std::mem::swap(state, &mut trial);
                    break;
                }
                tries += 1;
                if tries < 3 {
                    self.solve_linear(stiffer, &mut step);
                }
            }
            narrowing = (narrowing * [10.0, 3.0, 1.5, 0.1][tries]).min(task.narrowing);
        }
        outcome
    }

    /// Factorises the rows in `linear` and solves for `step`. Returns the gain that the step promises.
    fn solve_linear(&mut self, task: Task, step: &mut Vec<f64>) -> f64 {
        self.linear.factorise(task.problem(&self.priors).unknowns());
        self.linear.factor.solve(step);
        let change = |row: usize| {
            self.linear
                .system
                .row(row)
                .iter()
                .map(|&(column, g)| g * step[column as usize])
                .sum::<f64>()
        };
        let weighted =
            self.linear.targets.iter().enumerate().filter(|(_, target)| target.sigma > 0.0);
        weighted.map(|(row, target)| (change(row) / target.sigma).powi(2)).sum()
    }

    /// Shortens the steps that do not help. Returns the last gain too.
    fn shortened_steps(&mut self, task: Task, state: &mut Vec<Complex64>) -> (Outcome, f64) {
        let Task { network, window, .. } = task;
        let layout = Layout::of(&network.topology);
        let size_of = |step: &[f64]| step_size(layout, window.snapshots, step).1;
        let (mut step, mut next_step, mut trial) =
            (std::mem::take(&mut self.step), Vec::new(), Vec::new());
        let mut cost = task.problem(&self.priors).linearise(state, &mut self.linear);
        let mut gain = self.solve_linear(task, &mut step);
        let (mut outcome, mut previous) =
            (Outcome { converged: false, iterations: 0 }, f64::INFINITY);
        let (mut mixer, mut swings) = (Mixer::default(), false);
        while outcome.iterations < task.most_iterations && gain.is_finite() {
            outcome.iterations += 1;
            let size = size_of(&step);
            let enough = if outcome.iterations > PATIENCE { SMALL_GAIN } else { NEGLIGIBLE_GAIN };
            let is_tiny =
                has_arrived(size, previous, &self.priors) && size < NEARLY_THERE * NEARLY_THERE;
            let arrived = is_tiny || (gain < enough && size > 0.3 * previous);
            // A long step that gains nothing would only leave the floor of the valley.
            let (mut length, mut accepted) = (if arrived && !is_tiny { 0.0 } else { 1.0 }, None);
            // Once steps have had to be shortened, a mix of the last ones tends to do better.
            if swings && !arrived {
                trial.clone_from(state);
                advance(&mut trial, &step, 1.0);
                if mixer.mix(state, &mut trial)
                    && self.restorer.restore(network, window, &mut trial)
                {
                    let new_cost = task.problem(&self.priors).linearise(&trial, &mut self.linear);
                    accepted = (cost - new_cost >= 0.1 * gain).then_some((new_cost, None));
                }
            }
            for _ in 0..if accepted.is_some() { 0 } else { MOST_SHORTENINGS } {
                trial.clone_from(state);
                advance(&mut trial, &step, length);
                if !self.restorer.restore(network, window, &mut trial) {
                    length *= 0.4;
                    continue;
                }
                if arrived {
                    accepted = Some((cost, None));
                    break;
                }
                let new_cost = task.problem(&self.priors).linearise(&trial, &mut self.linear);
                let promised = length * (2.0 - length) * gain;
                if cost - new_cost
                    >= 0.25 * promised - if gain < NEGLIGIBLE_GAIN { SMALL_GAIN } else { 0.0 }
                {
                    accepted = Some((new_cost, None));
                    break;
                }
                // In a narrow, curved valley a good step lands on the wall. The next step then is short.
                let next_gain = self.solve_linear(task, &mut next_step);
                if size_of(&next_step) < (1.0 - 0.5 * length) * size
                    && new_cost - next_gain < cost - 0.25 * promised
                {
                    accepted = Some((new_cost, Some(next_gain)));
                    break;
                }
                // The least of the parabola through both costs with the known first slope.
                let least = gain * length * length / (new_cost - cost + 2.0 * gain * length);
                length = if least.is_finite() {
                    least.clamp(0.25 * length, 0.7 * length)
                } else {
                    0.25 * length
                };
                if gain < SMALL_GAIN && length < 0.1 {
                    break;
                }
            }
            let Some((new_cost, mut known_gain)) = accepted else {
                outcome.converged = gain < SMALL_GAIN.max(1e-13 * cost);
                if outcome.converged
                    && self.priors.is_fresh()
                    && self.priors.follow(network, window, state)
                {
                    cost = task.problem(&self.priors).linearise(state, &mut self.linear);
                    gain = self.solve_linear(task, &mut step);
                    outcome.converged = false;
                    continue;
                }
                break;
            };
            std::mem::swap(state, &mut trial);
            let was_fresh = self.priors.is_fresh();
            if arrived && !was_fresh {
                outcome.converged = true;
                break;
            }
            (cost, previous) = (new_cost, size);
            swings |= length < 1.0 || outcome.iterations > 8;
            if (arrived || (gain < 1e-2 && length == 1.0))
                && self.priors.follow(network, window, state)
            {
                (cost, known_gain) =
                    (task.problem(&self.priors).linearise(state, &mut self.linear), None);
                previous = if was_fresh { f64::INFINITY } else { size };
                mixer.forget();
            }
            gain = known_gain.unwrap_or_else(|| self.solve_linear(task, &mut next_step));
            std::mem::swap(&mut step, &mut next_step);
        }
        self.step = step;
        (outcome, gain)
    }
}
