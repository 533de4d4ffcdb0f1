//! Gauss-Newton iteration to the least-squares optimum.
//!
//! Most problems yield to full steps on all unknowns at once. The others get a careful iteration, which goes
//! back onto the power flow after each step and shortens the steps that do not help.

mod careful;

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
    /// Sets `state` to the readings' own start, and chooses the priors there.
    fn begin(&mut self, task: Task, state: &mut Vec<Complex64>) {
        start::guess(task.network, task.window, self.priors.memory.as_ref(), state);
        self.priors.choose(task.network, task.window, state);
    }

    /// Chooses the priors and minimises from the readings' own start, into `state`.
    ///
    /// Returns `None` if not even a start on the power flow was found.
    pub fn solve(&mut self, task: Task, state: &mut Vec<Complex64>) -> Option<Outcome> {
        let Task { network, window, .. } = task;
        self.begin(task, state);
        self.tree_has_failed = false;
        let mut first = self.full_steps(task, state, true);
        if self.tree_has_failed && !sweep::applies(network) {
            self.begin(task, state);
            first = self.full_steps(task, state, true);
        }
        if first.converged {
            return Some(first);
        }
        // A meshed grid may have no power flow at the first guess, but has one close to where the full steps led.
        let reached = (!sweep::applies(network) && state.iter().all(|unknown| unknown.is_finite()))
            .then(|| state.clone());
        if first.iterations > 0 {
            self.begin(task, state);
        }
        let is_restored = self.restore(task, state)
            || reached.as_ref().is_some_and(|reached| {
                state.clone_from(reached);
                self.restore(task, state)
            })
            || {
                // Some reading asks for more than the grid can carry.
                self.begin(task, state);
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
        let rest = self.careful(task, state);
        Some(Outcome { iterations: first.iterations + rest.iterations, ..rest })
    }

    /// Takes only full steps from the readings' own start, and returns their outcome if they converge.
    pub fn solve_quickly(&mut self, task: Task, state: &mut Vec<Complex64>) -> Option<Outcome> {
        self.begin(task, state);
        self.tree_has_failed = false;
        Some(self.full_steps(task, state, true)).filter(|outcome| outcome.converged)
    }

    /// Minimises from a `state` that is on the power flow, with the priors as they are.
    pub fn resume(&mut self, task: Task, state: &mut Vec<Complex64>) -> Outcome {
        let (saved, priors) = (state.clone(), self.priors.list.clone());
        let first = self.full_steps(task, state, false);
        if first.converged {
            return first;
        }
        (*state, self.priors.list) = (saved, priors);
        let rest = self.careful(task, state);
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
                // Slow steps kept the priors from following. If they still have far to go, they go on now.
                if is_slow
                    && self.priors.follow(network, window, state)
                    && self.priors.last_move() > TOLERANCE
                {
                    previous = f64::INFINITY;
                    mixer.forget();
                    if on_tree {
                        self.tree.prepare(&task.problem(&self.priors));
                    }
                    continue;
                }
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
            // Slow steps say little of how far there is to go, so the priors then wait for their end.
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
}
