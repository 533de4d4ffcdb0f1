//! Gauss-Newton iteration to the least-squares optimum.
//!
//! Most problems yield to full steps on all unknowns at once. The others get a careful iteration, which goes
//! back onto the power flow after each step and shortens the steps that do not help.

use num_complex::Complex64;

use super::{
    linear::{Linear, advance, largest},
    priors::Priors,
    problem::{EXACT_SIGMA, Problem},
    start::{self, Restorer},
    sweep,
    tree::Tree,
};
use crate::{
    grid::network::Network,
    jacobian::{variables::Layout, window::Window},
};

/// The iteration ends when the error that is left, in pu, is expected to be below this.
const TOLERANCE: f64 = 1e-8;
/// However fast the steps have shrunk, the next is expected to be at least this share of the last.
const LEAST_RATE: f64 = 0.01;
/// Below this step, in pu, the estimate is close enough for the priors to follow it.
const NEARLY_THERE: f64 = 1e-2;
/// The most that one full step may move a voltage, in pu.
const LONGEST_STEP: f64 = 0.4;
const MOST_FULL_STEPS: usize = 40;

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
    pub most_iterations: usize,
}

impl<'a> Task<'a> {
    pub fn new(network: &'a Network, window: &'a Window, most_iterations: usize) -> Self {
        Self { network, window, floor: EXACT_SIGMA, most_iterations }
    }

    fn problem(&self, priors: &'a Priors) -> Problem<'a> {
        Problem { floor: self.floor, ..Problem::new(self.network, self.window, priors) }
    }
}

/// Whether a step of `size` after one of `previous` leaves an error within the tolerance.
fn has_arrived(size: f64, previous: f64) -> bool {
    let rate = if previous.is_finite() { (size / previous).clamp(LEAST_RATE, 1.0) } else { 1.0 };
    size == 0.0 || size * rate < TOLERANCE
}

/// The largest change that a step makes to a voltage, and to a voltage or a power.
fn step_size(layout: Layout, snapshots: usize, step: &[f64]) -> (f64, f64) {
    let over = |range: std::ops::Range<usize>| {
        let parts = step.chunks_exact(2 * layout.stride).take(snapshots).flat_map(|one| &one[2 * range.start..2 * range.end]);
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
        let first = self.full_steps(task, state, true);
        if first.converged {
            return Some(first);
        }
        if first.iterations > 0 {
            start::guess(network, window, self.priors.memory.as_ref(), state);
            self.priors.choose(network, window, state);
        }
        if !self.restorer.restore(network, window, state) {
            // Some reading asks for more than the grid can carry.
            start::guess(network, window, None, state);
            let layout = Layout::of(&network.topology);
            (0..window.snapshots).for_each(|snapshot| layout.view_mut(state, snapshot).power.fill(Complex64::ZERO));
            self.restorer.restore(network, window, state).then_some(())?;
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
        self.tree_has_failed &= !is_cold;
        let on_tree = !self.tree_has_failed && self.tree.prepare(&task.problem(&self.priors));
        let is_approximate = on_tree && self.tree.is_approximate();
        let mut outcome = Outcome { converged: false, iterations: 0 };
        if on_tree && is_cold {
            for snapshot in 0..window.snapshots {
                sweep::sweep(network, &window.injecting, &mut layout.view_mut(state, snapshot));
            }
        } else if !on_tree && sweep::applies(network) {
            return outcome;
        }
        let (mut previous, mut setbacks) = (f64::INFINITY, 0);
        while outcome.iterations < MOST_FULL_STEPS.min(task.most_iterations) {
            outcome.iterations += 1;
            let problem = task.problem(&self.priors);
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
            if has_arrived(size, if is_approximate { f64::INFINITY } else { previous }) && !self.priors.is_fresh() {
                outcome.converged = true;
                break;
            }
            setbacks += usize::from(size > 0.7 * previous);
            if !size.is_finite() || setbacks > if on_tree && !is_approximate { 2 } else { 5 } {
                break;
            }
            previous = size;
            if size < NEARLY_THERE {
                let was_fresh = self.priors.is_fresh();
                if self.priors.follow(network, window, state) && on_tree {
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
        let change = |row: usize| self.linear.system.row(row).iter().map(|&(column, g)| g * step[column as usize]).sum::<f64>();
        let weighted = self.linear.targets.iter().enumerate().filter(|(_, target)| target.sigma > 0.0);
        weighted.map(|(row, target)| (change(row) / target.sigma).powi(2)).sum()
    }

    fn careful_steps(&mut self, task: Task, state: &mut Vec<Complex64>) -> Outcome {
        let Task { network, window, .. } = task;
        let layout = Layout::of(&network.topology);
        let size_of = |step: &[f64]| step_size(layout, window.snapshots, step).1;
        let (mut step, mut next_step, mut trial) = (std::mem::take(&mut self.step), Vec::new(), Vec::new());
        let mut cost = task.problem(&self.priors).linearise(state, &mut self.linear);
        let mut gain = self.solve_linear(task, &mut step);
        let (mut outcome, mut previous) = (Outcome { converged: false, iterations: 0 }, f64::INFINITY);
        while outcome.iterations < task.most_iterations && gain.is_finite() {
            outcome.iterations += 1;
            let size = size_of(&step);
            let enough = if outcome.iterations > PATIENCE { SMALL_GAIN } else { NEGLIGIBLE_GAIN };
            let arrived = has_arrived(size, previous) || (gain < enough && size > 0.3 * previous);
            let (mut length, mut accepted) = (1.0, None);
            for _ in 0..MOST_SHORTENINGS {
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
                if cost - new_cost >= 0.25 * promised || gain < NEGLIGIBLE_GAIN {
                    accepted = Some((new_cost, None));
                    break;
                }
                // In a narrow, curved valley a good step lands on the wall. The next step then is short.
                let next_gain = self.solve_linear(task, &mut next_step);
                if size_of(&next_step) < (1.0 - 0.5 * length) * size && new_cost - next_gain < cost - 0.25 * promised {
                    accepted = Some((new_cost, Some(next_gain)));
                    break;
                }
                // The least of the parabola through both costs with the known first slope.
                let least = gain * length * length / (new_cost - cost + 2.0 * gain * length);
                length = if least.is_finite() { least.clamp(0.25 * length, 0.7 * length) } else { 0.25 * length };
                if gain < SMALL_GAIN && length < 0.1 {
                    break;
                }
            }
            let Some((new_cost, mut known_gain)) = accepted else {
                outcome.converged = gain < SMALL_GAIN.max(1e-13 * cost);
                if outcome.converged && self.priors.is_fresh() && self.priors.follow(network, window, state) {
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
            if (arrived || (gain < 1e-2 && length == 1.0)) && self.priors.follow(network, window, state) {
                (cost, known_gain) = (task.problem(&self.priors).linearise(state, &mut self.linear), None);
                previous = if was_fresh { f64::INFINITY } else { size };
            }
            gain = known_gain.unwrap_or_else(|| self.solve_linear(task, &mut next_step));
            std::mem::swap(&mut step, &mut next_step);
        }
        self.step = step;
        outcome
    }
}
