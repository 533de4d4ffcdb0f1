//! Gauss-Newton iteration to the least-squares optimum.
//!
//! Most problems yield to full steps on all unknowns at once. The others get a careful iteration, which goes
//! back onto the power flow after each step and shortens the steps that do not help.

use num_complex::Complex64;

use super::{
    linear::{Linear, advance, largest},
    mixing::Mixer,
    priors::Priors,
    problem::{EXACT_SIGMA, Problem},
    start::{self, Restorer},
    sweep,
    tree::{LONGEST_STEP, Tree},
};
use crate::{
    grid::network::Network,
    jacobian::{variables::Layout, window::Window},
};

/// The iteration ends when the error that is left, in pu, is expected to be below this.
const TOLERANCE: f64 = 1e-8;
/// Sharp readings ask for this share of their sigma, but not for less than rounding allows.
const SHARE_OF_SIGMA: f64 = 1e-3;
const LEAST_TOLERANCE: f64 = 1e-11;
/// However fast the steps have shrunk, the next is expected to be at least this share of the last.
const LEAST_RATE: f64 = 0.01;
/// Below this step, in pu, the estimate is close enough for the priors to follow it.
const NEARLY_THERE: f64 = 1e-2;
/// Steps that shrink by less than this factor are mixed with earlier ones.
const SLOW_RATE: f64 = 0.1;
const MOST_FULL_STEPS: usize = 60;
/// Full steps are given up after more than this many have failed to shrink.
const MOST_SETBACKS: usize = 5;

/// A step that promises to lower the objective by less than this moves nothing by a thousandth of its sigma.
const NEGLIGIBLE_GAIN: f64 = 1e-6;
/// The same for three hundredths, which is accepted once the iteration crawls or rounding takes over.
const SMALL_GAIN: f64 = 1e-3;
/// From this many steps on the iteration counts as crawling.
const PATIENCE: usize = 25;
const MOST_SHORTENINGS: usize = 14;

/// How an iteration ended.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Outcome {
    pub converged: bool,
    pub iterations: usize,
}

/// The solvers, with the memory that they keep from one window to the next.
#[derive(Debug, Default)]
pub(crate) struct GaussNewton {
    pub priors: Priors,
    tree: Tree,
    /// Whether the tree has given up on this window, so that it is not tried again in every round.
    tree_has_failed: bool,
    linear: Linear,
    restorer: Restorer,
    step: Vec<f64>,
}

/// What to solve, and how hard to try.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Task<'a> {
    pub network: &'a Network,
    pub window: &'a Window,
    /// The least sigma of a reading.
    pub floor: f64,
    /// A factor on the priors' widths.
    pub narrowing: f64,
    pub most_iterations: usize,
}

impl<'a> Task<'a> {
    pub fn new(network: &'a Network, window: &'a Window, most_iterations: usize) -> Self {
        Self { network, window, floor: EXACT_SIGMA, narrowing: 1.0, most_iterations }
    }

    fn problem(&self, priors: &'a Priors) -> Problem<'a> {
        Problem {
            floor: self.floor,
            narrowing: self.narrowing,
            ..Problem::new(self.network, self.window, priors)
        }
    }
}

/// Whether a step of `size` after one of `previous` leaves an error within the tolerance.
fn has_arrived(size: f64, previous: f64, priors: &Priors) -> bool {
    let rate = if previous.is_finite() { (size / previous).clamp(LEAST_RATE, 1.0) } else { 1.0 };
    size == 0.0
        || size * rate < TOLERANCE.min((SHARE_OF_SIGMA * priors.sharpest).max(LEAST_TOLERANCE))
}

/// The largest change that a step makes to a voltage, and to a voltage or a power.
fn step_size(layout: Layout, snapshots: usize, step: &[f64]) -> (f64, f64) {
    let over = |range: std::ops::Range<usize>| {
        let parts = step
            .chunks_exact(2 * layout.stride)
            .take(snapshots)
            .flat_map(|one| &one[2 * range.start..2 * range.end]);
        largest(parts.map(|change| change.abs()))
    };
    let voltage = over(0..layout.first_current);
    (voltage, largest([voltage, over(layout.first_power..layout.stride)]))
}

impl GaussNewton {
    /// Chooses the priors and minimises from the readings' own start, into `state`.
    ///
    /// Returns `None` if not even a start on the power flow was found.
    pub fn solve(&mut self, task: Task, state: &mut Vec<Complex64>) -> Option<Outcome> {
        let Task { network, window, .. } = task;
        start::guess(network, window, self.priors.memory.as_ref(), state);
        self.priors.choose(network, window, state);
        self.tree_has_failed = false;
        let mut first = self.full_steps(task, state, true);
        if self.tree_has_failed && !sweep::applies(network) {
            start::guess(network, window, self.priors.memory.as_ref(), state);
            self.priors.choose(network, window, state);
            first = self.full_steps(task, state, true);
        }
        if first.converged {
            return Some(first);
        }
        // A meshed grid may have no power flow at the first guess, but has one close to where the full steps led.
        let reached = (!sweep::applies(network) && state.iter().all(|unknown| unknown.is_finite()))
            .then(|| state.clone());
        let restart = |solver: &mut Self, state: &mut Vec<Complex64>| {
            start::guess(network, window, solver.priors.memory.as_ref(), state);
            solver.priors.choose(network, window, state);
        };
        if first.iterations > 0 {
            restart(self, state);
        }
        let is_restored = self.restore(task, state)
            || reached.as_ref().is_some_and(|reached| {
                state.clone_from(reached);
                self.restore(task, state)
            })
            || {
                // Some reading asks for more than the grid can carry.
                restart(self, state);
                let layout = Layout::of(&network.topology);
                (0..window.snapshots).for_each(|snapshot| {
                    layout.view_mut(state, snapshot).power.fill(Complex64::ZERO)
                });
                self.restore(task, state)
            };
        if !is_restored {
            *state = reached?;
            return Some(first);
        }
        let rest = self.careful_steps(task, state);
        Some(Outcome { iterations: first.iterations + rest.iterations, ..rest })
    }

    /// Minimises from a `state` that is on the power flow, with the priors as they are.
    pub fn resume(&mut self, task: Task, state: &mut Vec<Complex64>) -> Outcome {
        let (saved, priors) = (state.clone(), self.priors.list.clone());
        let first = self.full_steps(task, state, false);
        if first.converged {
            return first;
        }
        (*state, self.priors.list) = (saved, priors);
        let rest = self.careful_steps(task, state);
        Outcome { iterations: first.iterations + rest.iterations, ..rest }
    }

    /// Moves any state onto the power flow, if the grid can carry its loads.
    pub fn restore(&mut self, task: Task, state: &mut [Complex64]) -> bool {
        self.restorer.restore(task.network, task.window, state)
    }

    /// Takes full steps for as long as they shrink. It takes none where a careful step costs no more.
    fn full_steps(&mut self, task: Task, state: &mut [Complex64], is_cold: bool) -> Outcome {
        let Task { network, window, .. } = task;
        let layout = Layout::of(&network.topology);
        let on_tree = !self.tree_has_failed && self.tree.prepare(&task.problem(&self.priors));
        let is_approximate = on_tree && self.tree.is_approximate();
        let mut outcome = Outcome { converged: false, iterations: 0 };
        let is_radial = sweep::applies(network);
        if on_tree && is_cold && is_radial {
            for snapshot in 0..window.snapshots {
                sweep::sweep(network, &window.injecting, &mut layout.view_mut(state, snapshot));
            }
        } else if !on_tree && is_radial {
            return outcome;
        }
        let (mut previous, mut setbacks, mut is_slow) = (f64::INFINITY, 0, false);
        let (mut mixer, mut before) = (Mixer::default(), Vec::new());
        while outcome.iterations < MOST_FULL_STEPS.min(task.most_iterations) {
            outcome.iterations += 1;
            let problem = task.problem(&self.priors);
            if is_slow {
                before.clear();
                before.extend_from_slice(state);
            }
            let size = if on_tree {
                self.tree.step(&problem, state)
            } else {
                problem.linearise(state, &mut self.linear);
                self.linear.factorise(problem.unknowns());
                self.linear.factor.solve(&mut self.step);
                let (voltage, size) = step_size(layout, window.snapshots, &self.step);
                advance(state, &self.step, (LONGEST_STEP / voltage).min(1.0));
                size
            };
            if has_arrived(
                size,
                if is_approximate || is_slow { f64::INFINITY } else { previous },
                &self.priors,
            ) && !self.priors.is_fresh()
            {
                outcome.converged = true;
                break;
            }
            setbacks += usize::from(size > 0.8 * previous);
            if !size.is_finite()
                || setbacks > MOST_SETBACKS
                || (size > 1.0 && size > 1e3 * previous)
            {
                break;
            }
            if is_slow {
                mixer.mix(&before, state);
            }
            is_slow |= !is_approximate && outcome.iterations > 2 && size > SLOW_RATE * previous;
            let was_fresh = self.priors.is_fresh();
            // Slow steps say little of how far there is to go, so the priors then move just once.
            let may_follow = size < NEARLY_THERE && (was_fresh || !is_slow);
            previous = size;
            if may_follow && self.priors.follow(network, window, state) {
                mixer.forget();
                if on_tree {
                    self.tree.prepare(&task.problem(&self.priors));
                }
                if was_fresh {
                    previous = f64::INFINITY;
                }
            }
        }
        self.tree_has_failed |= on_tree && !outcome.converged;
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

    fn careful_steps(&mut self, task: Task, state: &mut Vec<Complex64>) -> Outcome {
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
        outcome
    }
}
