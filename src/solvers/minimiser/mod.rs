//! The minimiser: Gauss-Newton under a watchdog, with a backtracking line search.
//!
//! It takes full steps for as long as they shrink, which needs no value of the objective. If they do not, it
//! returns to where it began, and from there on goes back onto the power flow after each step and shortens the
//! steps that do not lower the objective. `docs/maths.md` gives the sources.

mod line_search;
mod together;

use num_complex::Complex64;

use self::line_search::Damping;
use super::{
    linear::advance,
    mixing::Mixer,
    priors::Priors,
    problem::Problem,
    restore::Restorer,
    stepper::{Demand, LONGEST_STEP, Stepper},
    summary::{LinearSolver, SolverStop, SolverSummary},
    sweep::sweep,
    tree::Together,
};
use crate::{
    grid::network::Network,
    jacobian::{variables::Layout, window::Window},
};

/// It has arrived when the error that is left, in pu, is expected to be below this…
const TOLERANCE: f64 = 1e-8;
/// …and below this share of the sharpest reading's sigma, or when no value can move by this share of its sigma.
const SHARE_OF_SIGMA: f64 = 1e-3;
/// Rounding allows no smaller error, in pu.
const LEAST_TOLERANCE: f64 = 1e-11;
/// However fast the steps have shrunk, the next is expected to be at least this share of the last.
pub(super) const LEAST_RATE: f64 = 0.01;
/// Steps that shrink by less than this factor are mixed with earlier ones.
const SLOW_RATE: f64 = 0.1;
/// Below this step, in pu, the linearisation holds well enough for a rough minimum.
const NEARLY_THERE: f64 = 1e-2;
/// The watchdog steps in after more than this many full steps have failed to shrink.
const MOST_SETBACKS: usize = 5;
/// After this many steps it is crawling, and settles for twice the gain left with each further one…
const PATIENCE: usize = 22;
/// …up to that of a step of half a sigma.
const MOST_GAIN_LEFT: f64 = 0.25;
/// A change of the objective below this may be rounding, where readings are exact.
const ROUNDING: f64 = 1e-3;

/// What to minimise, but for the priors, and how hard to try.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Task<'a> {
    pub network: &'a Network,
    pub window: &'a Window,
    /// The least sigma of a reading.
    pub floor: f64,
    /// A factor on the priors' widths.
    pub narrowing: f64,
    pub most_iterations: usize,
    /// Whether no current flows yet in the state that it starts from.
    pub is_cold: bool,
    /// Whether to go on with a line search if full steps fail.
    pub may_search: bool,
    /// Whether a rough minimum will do, as a start for another problem.
    pub is_rough: bool,
}

impl<'a> Task<'a> {
    pub fn new(
        network: &'a Network,
        window: &'a Window,
        floor: f64,
        most_iterations: usize,
    ) -> Self {
        Self {
            network,
            window,
            floor,
            narrowing: 1.0,
            most_iterations,
            is_cold: false,
            may_search: true,
            is_rough: false,
        }
    }

    pub fn problem(&self, priors: &'a Priors) -> Problem<'a> {
        Problem {
            floor: self.floor,
            narrowing: self.narrowing,
            ..Problem::new(self.network, self.window, priors)
        }
    }
}

/// The minimiser of one grid, with the memory that it keeps from one window to the next.
#[derive(Debug, Default)]
pub(crate) struct Minimiser {
    pub restorer: Restorer,
    stepper: Stepper,
    together: Together,
    /// Where the watchdog returns to.
    checkpoint: Vec<Complex64>,
    trial: Vec<Complex64>,
    step: Vec<Complex64>,
    next_step: Vec<Complex64>,
}

/// How the way down from one start has gone so far.
struct Descent {
    demand: Demand,
    is_searching: bool,
    /// The steps since the watchdog last stepped in.
    steps: usize,
    /// The size of the last step, and its ratio to the one before on the same objective.
    previous: f64,
    rate: f64,
    is_slow: bool,
    mixer: Mixer,
    damping: Damping,
    summary: SolverSummary,
}

/// What holds for one objective only.
#[derive(Default)]
struct Run {
    steps: usize,
    longest: f64,
    setbacks: usize,
    /// The size of the step that is in the minimiser's `step` already.
    found: Option<f64>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Aim {
    OneStep,
    Rough,
    Minimum,
}

/// What came of one step.
enum Verdict {
    /// It was taken, and had this size. If it was shortened, that says little of what is left.
    Taken {
        size: f64,
        is_whole: bool,
    },
    /// The minimum is reached but for this gain.
    Arrived {
        gain_left: f64,
    },
    Failed,
}

/// The error, in pu, that may be left.
fn tolerance(priors: &Priors) -> f64 {
    (SHARE_OF_SIGMA * priors.sharpest).clamp(LEAST_TOLERANCE, TOLERANCE)
}

impl Descent {
    fn new() -> Self {
        Self {
            demand: Demand::Fast,
            is_searching: false,
            steps: 0,
            previous: f64::INFINITY,
            rate: 1.0,
            is_slow: false,
            mixer: Mixer::default(),
            damping: Damping::default(),
            summary: SolverSummary::UNSOLVED,
        }
    }

    fn count_step(&mut self, run: &mut Run) {
        self.summary.iterations += 1;
        self.steps += 1;
        run.steps += 1;
    }

    /// The watchdog's verdict on a full step, of this size and expected to leave this error.
    fn judge(&self, run: &mut Run, size: f64, error: f64, tolerance: f64) -> Verdict {
        if error < tolerance {
            return Verdict::Arrived { gain_left: 0.0 };
        }
        // A long step has been cut short, so the next is nearly as long.
        run.setbacks +=
            usize::from(size > self.previous * if size < LONGEST_STEP { 0.8 } else { 1.0 });
        let has_blown_up = !size.is_finite() || size > (1e3 * self.previous).max(1.0);
        if has_blown_up || run.setbacks > MOST_SETBACKS || self.steps > 3 * PATIENCE {
            return Verdict::Failed;
        }
        Verdict::Taken { size, is_whole: true }
    }

    /// Notes how fast the steps shrink.
    fn note(&mut self, run: &mut Run, size: f64, is_whole: bool) {
        if run.steps > 1 {
            self.rate = (size / self.previous).min(1.0);
            self.is_slow |= !is_whole || (self.steps > 2 && self.rate > SLOW_RATE);
        }
        (self.previous, run.longest) = (size, run.longest.max(size));
    }

    /// The error that a step is expected to leave.
    fn error_after(&self, size: f64) -> f64 {
        let is_steady = self.is_slow || self.previous.is_infinite();
        size * if is_steady { 1.0 } else { (size / self.previous).clamp(LEAST_RATE, 1.0) }
    }

    /// The gain that is not worth a further step.
    fn negligible_gain(&self) -> f64 {
        (SHARE_OF_SIGMA.powi(2) * (self.steps.saturating_sub(PATIENCE) as f64).exp2())
            .min(MOST_GAIN_LEFT)
    }
}

impl Minimiser {
    /// Minimises from `state`, then lets the priors follow and minimises again, for as long as they do.
    pub fn descend(
        &mut self,
        task: Task,
        priors: &mut Priors,
        state: &mut [Complex64],
    ) -> SolverSummary {
        let mut descent = Descent::new();
        loop {
            let aim = if task.is_rough || priors.may_follow() { Aim::Rough } else { Aim::Minimum };
            let stop = self.minimise(task, &task.problem(priors), aim, &mut descent, state);
            let has_moved = stop.is_none_or(SolverStop::has_converged)
                && self.follow(task, priors, &mut descent, state);
            if let Some(stop) = stop
                .or(task.is_rough.then_some(SolverStop::ShortOfTolerance))
                .filter(|_| !has_moved)
            {
                return SolverSummary {
                    stop,
                    linear_solver: self.stepper.kind(),
                    ..descent.summary
                };
            }
        }
    }

    /// Lets the priors follow a minimum, and returns whether they did. Their first move is tried by one step, and
    /// taken back if some load follows them: it then rests on its prior, which must stay where it is plausible.
    fn follow(
        &mut self,
        task: Task,
        priors: &mut Priors,
        descent: &mut Descent,
        state: &mut [Complex64],
    ) -> bool {
        let is_first = priors.are_fresh();
        if !priors.follow(&task.window.at(task.network, state), tolerance(priors)) {
            return false;
        }
        let (mixer, previous) = (std::mem::take(&mut descent.mixer), descent.previous);
        if is_first {
            let (before, summary) = (state.to_vec(), descent.summary);
            let stop = self.minimise(
                Task { may_search: false, ..task },
                &task.problem(priors),
                Aim::OneStep,
                descent,
                state,
            );
            let at = task.window.at(task.network, state);
            if !stop.is_none_or(SolverStop::has_converged) || priors.are_followed(&at) {
                *priors = priors.at_origin().fixed();
                state.copy_from_slice(&before);
                (descent.mixer, descent.previous) = (mixer, previous);
                descent.summary.sigmas_left = summary.sigmas_left;
                return false;
            }
            priors.follow(&at, tolerance(priors));
        }
        true
    }

    /// Minimises one objective. Returns `None` where it meets an aim that is short of the minimum.
    fn minimise(
        &mut self,
        task: Task,
        problem: &Problem,
        aim: Aim,
        descent: &mut Descent,
        state: &mut [Complex64],
    ) -> Option<SolverStop> {
        if !self.begin(task, problem, descent, state) {
            return Some(SolverStop::Diverged);
        }
        let mut run = Run::default();
        while descent.summary.iterations < task.most_iterations {
            descent.count_step(&mut run);
            let verdict = match descent.is_searching {
                false => self.full_step(problem, descent, &mut run, state),
                true => self.searched_step(problem, descent, &mut run, state),
            };
            match verdict {
                // The mesh kernel's rounding may hide part of what is left, so the sparse solver has the last word.
                Verdict::Arrived { gain_left }
                    if gain_left > SHARE_OF_SIGMA.powi(2)
                        && self.stepper.kind() == LinearSolver::Mesh =>
                {
                    (descent.demand, run) = (Demand::Stable, Run::default());
                    self.stepper.prepare(problem, descent.demand);
                }
                Verdict::Arrived { gain_left } => {
                    let is_short = gain_left > SHARE_OF_SIGMA.powi(2);
                    descent.summary.sigmas_left = is_short.then(|| gain_left.sqrt());
                    return Some(if is_short {
                        SolverStop::ShortOfTolerance
                    } else {
                        SolverStop::Tolerance
                    });
                }
                Verdict::Taken { size, is_whole } => {
                    descent.note(&mut run, size, is_whole);
                    let is_rough_minimum = is_whole
                        && size < NEARLY_THERE
                        && size * descent.rate <= SLOW_RATE * run.longest;
                    if aim == Aim::OneStep || (aim == Aim::Rough && is_rough_minimum) {
                        return None;
                    }
                }
                Verdict::Failed if !descent.is_searching => {
                    if !task.may_search || !self.start_searching(problem, descent, state) {
                        return Some(SolverStop::Diverged);
                    }
                    run = Run::default();
                }
                Verdict::Failed if self.stepper.kind() == LinearSolver::Sparse => {
                    return Some(SolverStop::Stalled);
                }
                Verdict::Failed => {
                    // The fast solvers square the weights, which may have cost the step its digits.
                    descent.demand = Demand::Stable;
                    self.stepper.prepare(problem, descent.demand);
                    run = Run::default();
                }
            }
        }
        descent.summary.sigmas_left = None;
        Some(SolverStop::IterationLimit)
    }

    /// Picks the linear solver and sets the checkpoint. Returns false if there is no state to begin from.
    fn begin(
        &mut self,
        task: Task,
        problem: &Problem,
        descent: &mut Descent,
        state: &mut [Complex64],
    ) -> bool {
        self.stepper.prepare(problem, descent.demand);
        if descent.is_searching {
            return true;
        }
        state.clone_into(&mut self.checkpoint);
        if self.restorer.is_feeder(task.network) {
            // Beside a sparse factorisation, sweeps and the objective cost nothing.
            if self.stepper.kind() == LinearSolver::Sparse && task.may_search {
                return self.start_searching(problem, descent, state);
            }
            for snapshot in
                (0..task.window.snapshots).filter(|_| task.is_cold && descent.steps == 0)
            {
                let mut view = Layout::of(&task.network.topology).view_mut(state, snapshot);
                sweep(task.network, &task.window.injecting, &mut view);
            }
        }
        true
    }

    /// Returns to the checkpoint, and from there onto the power flow.
    fn start_searching(
        &mut self,
        problem: &Problem,
        descent: &mut Descent,
        state: &mut [Complex64],
    ) -> bool {
        (descent.is_searching, descent.is_slow, descent.steps) = (true, false, 0);
        (descent.demand, descent.previous, descent.rate) = (Demand::Exact, f64::INFINITY, 1.0);
        self.stepper.prepare(problem, descent.demand);
        descent.mixer.forget();
        state.copy_from_slice(&self.checkpoint);
        self.restorer.restore_lightened(problem.network, problem.window, state)
    }

    /// Takes a whole step, mixed with the last ones where they shrink slowly.
    fn full_step(
        &mut self,
        problem: &Problem,
        descent: &mut Descent,
        run: &mut Run,
        state: &mut [Complex64],
    ) -> Verdict {
        // An approximate solver mixes its own steps.
        let mixes = descent.is_slow && !self.stepper.is_approximate();
        if mixes {
            state.clone_into(&mut self.trial);
        }
        let size = self.stepper.take(problem, state);
        let error = if self.stepper.is_approximate() { size } else { descent.error_after(size) };
        let verdict = descent.judge(run, size, error, tolerance(problem.priors));
        if mixes && matches!(verdict, Verdict::Taken { .. }) {
            if size < NEARLY_THERE * NEARLY_THERE {
                state.clone_into(&mut self.step);
                advance(&mut self.step, &self.trial, -1.0);
                let gain_left = problem.squared_length(state, &self.step);
                if gain_left < SHARE_OF_SIGMA.powi(2) && is_noisy(problem, state) {
                    return Verdict::Arrived { gain_left };
                }
            }
            descent.mixer.mix(&self.trial, state);
        }
        verdict
    }
}

/// Whether the residuals are large enough for a thousandth of a sigma not to show in them. Readings without
/// noise are followed to their last digits, whatever their sigmas.
fn is_noisy(problem: &Problem, state: &[Complex64]) -> bool {
    problem.objective(state).noisy > ROUNDING
}
