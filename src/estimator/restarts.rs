//! Minimises a window, and tries other starts where the first one ends badly.

use num_complex::Complex64;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::{fit::Fit, options::Method};
use crate::{
    error::{Error, Result},
    jacobian::{
        variables::{Layout, Variable},
        window::Window,
    },
    metering::unmetered::SlowLoad,
    solvers::{
        PowerFlow, cones,
        gauss_newton::{Outcome, Task},
        priors::Priors,
        problem::misfits,
    },
};

/// The sigma, in pu, from which sharper readings are approached by stages.
const LOOSE_SIGMA: f64 = 1e-4;
/// The share of their widths from which the priors are widened by stages.
const NARROWEST: f64 = 1.0 / 64.0;
/// The least sigma, in pu, that a reading counts with when two fits are compared.
pub(super) const RESOLUTION: f64 = 1e-8;
/// A fit may be a false minimum if its objective exceeds the number of its rows by this factor.
const SUSPICIOUS: f64 = 3.0;
/// False minima come from a few loads that the readings see faintly. On a large problem a bad fit is all but
/// surely bad data, and a search would be slow, so it is made up to this many unknowns only.
const MOST_SEARCHED: usize = 10_000;
/// So may one that puts a load this many widths of its prior from zero.
const PLAUSIBLE: f64 = 1.5;
const RANDOM_STARTS: usize = 12;

/// One minimisation's result.
struct Attempt {
    state: Vec<Complex64>,
    priors: Priors,
    outcome: Outcome,
    /// The objective per row.
    misfit: f64,
    /// The largest power against the width of its broad prior.
    stretch: f64,
}

impl Attempt {
    fn is_good(&self) -> bool {
        self.outcome.converged && self.misfit <= SUSPICIOUS && self.stretch <= PLAUSIBLE
    }

    fn beats(&self, other: &Self) -> bool {
        match (self.outcome.converged, other.outcome.converged) {
            (true, false) => self.misfit <= SUSPICIOUS.max(1.01 * other.misfit),
            (false, true) => self.misfit < 0.01 * other.misfit,
            _ if self.misfit.max(other.misfit) <= SUSPICIOUS => self.stretch < 0.9 * other.stretch,
            _ => self.misfit < 0.99 * other.misfit,
        }
    }
}

/// Moves each slow load by a random amount of the size of its share of the feeder, the same in each snapshot.
pub(super) fn scatter(
    state: &mut [Complex64],
    layout: Layout,
    window: &Window,
    feeder_size: f64,
    random: &mut ChaCha8Rng,
) {
    let reach = feeder_size / (window.slow.len() as f64).sqrt() * random.random_range(0.1..1.2);
    for load in &window.slow {
        let shift = Complex64::new(random.random_range(-1.0..1.0), random.random_range(-1.0..1.0))
            * load.rating.unwrap_or(reach);
        (0..window.snapshots).for_each(|snapshot| {
            state[layout.index(snapshot, Variable::Power(load.port as usize))] += shift
        });
    }
}

impl Fit<'_> {
    /// Minimises from the readings' own start. If that fails, or fits badly where a false minimum is possible,
    /// it tries an easier problem first, the relaxation's start and random ones, and keeps the best.
    pub fn optimise(&mut self) -> Result<()> {
        let task = Task {
            floor: self.floor,
            ..Task::new(self.grid.network(), &self.window, self.settings.most_iterations)
        };
        let mut first = None;
        if !self.grid.is_radial() {
            // With its unknown loads at zero, a transmission grid may be nowhere near a power flow. Its own
            // loads give one, and as a start they only choose among the minima.
            first = self.solver.solve_quickly(task, &mut self.state).or_else(|| {
                self.state = PowerFlow::new(self.grid)
                    .solve()
                    .ok()?
                    .unknowns()
                    .repeat(self.window.snapshots);
                self.solver.priors.choose(task.network, task.window, &self.state);
                Some(self.solver.resume(task, &mut self.state)).filter(|outcome| outcome.converged)
            });
        }
        let first = first.or_else(|| self.solver.solve(task, &mut self.state));
        let may_be_false = !self.window.slow.is_empty()
            && !self.solver.priors.list.is_empty()
            && self.state.len() <= MOST_SEARCHED;
        let outcome = match first {
            Some(outcome) if outcome.converged && !may_be_false => Some(outcome),
            _ => self.search(first, may_be_false),
        };
        let cause =
            "the grid has no power flow even without load; check its shunts, ratios and sources";
        let outcome = outcome.ok_or_else(|| Error::no_solution("the estimate", cause))?;
        self.outcome =
            Outcome { iterations: self.outcome.iterations + outcome.iterations, ..outcome };
        Ok(())
    }

    fn search(&mut self, first: Option<Outcome>, may_be_false: bool) -> Option<Outcome> {
        let (grid, window, settings, solver) =
            (self.grid, &self.window, self.settings, &mut *self.solver);
        let task = Task {
            floor: self.floor,
            ..Task::new(grid.network(), window, settings.most_iterations)
        };
        let attempt = |state: Vec<Complex64>, priors: &Priors, outcome| {
            let (mut objective, mut rows) = (0.0, 0.0);
            misfits(task.network, window, &state, |_, residual, sigma| {
                (objective, rows) =
                    (objective + (residual / sigma.max(RESOLUTION)).powi(2), rows + 1.0);
            });
            let layout = Layout::of(&task.network.topology);
            let stretch = |load: &SlowLoad| {
                let power = state[layout.index(0, Variable::Power(load.port as usize))];
                Some(power.re.abs().max(power.im.abs()) / priors.width_at(load.port as usize)?)
            };
            Attempt {
                stretch: window.slow.iter().filter_map(stretch).fold(0.0, f64::max),
                state,
                priors: priors.clone(),
                outcome,
                misfit: objective / f64::max(rows, 10.0),
            }
        };
        let mut best =
            first.map(|outcome| attempt(std::mem::take(&mut self.state), &solver.priors, outcome));
        let mut iterations = first.map_or(0, |outcome| outcome.iterations);
        let mut random = ChaCha8Rng::seed_from_u64(0);
        let tries = match settings.method {
            Method::Newton => 1,
            _ => 2 + if may_be_false { RANDOM_STARTS } else { 0 },
        };
        for index in 0..tries {
            // A fit that is merely far-fetched gets the staged try, and a hopeless one a bounded effort.
            let fits = |best: &Attempt| best.outcome.converged && best.misfit <= SUSPICIOUS;
            if best.as_ref().is_some_and(|best| best.is_good() || (index > 0 && fits(best)))
                || (index > 1 && iterations > 2 * task.most_iterations)
            {
                break;
            }
            let mut state = Vec::new();
            let outcome = if index == 0 {
                // Sharp readings make the valley too narrow to follow, and broad priors let the steps run far.
                // So blunt the former and narrow the latter, and undo that by stages.
                let is_sharp =
                    window.observations.iter().any(|observation| observation.sigma < LOOSE_SIGMA);
                let mut stage = Task {
                    floor: if is_sharp { LOOSE_SIGMA } else { task.floor },
                    narrowing: NARROWEST,
                    ..task
                };
                let Some(mut staged) = solver.solve(stage, &mut state) else { continue };
                let is_last = |stage: &Task| stage.floor <= task.floor && stage.narrowing >= 1.0;
                while !is_last(&stage) && staged.iterations < 2 * task.most_iterations {
                    (stage.floor, stage.narrowing) =
                        ((stage.floor / 100.0).max(task.floor), (stage.narrowing * 4.0).min(1.0));
                    let next = solver.resume(stage, &mut state);
                    staged = Outcome { iterations: staged.iterations + next.iterations, ..next };
                }
                Outcome { converged: staged.converged && is_last(&stage), ..staged }
            } else {
                if index == 1 {
                    let Ok(relaxed) = cones::relax(grid, window, &settings.relaxation) else {
                        continue;
                    };
                    state = relaxed.state;
                } else if let Some(best) = &best {
                    state.clone_from(&best.state);
                    scatter(
                        &mut state,
                        Layout::of(&task.network.topology),
                        window,
                        best.priors.feeder_size,
                        &mut random,
                    );
                }
                if state.is_empty() || !solver.restore(task, &mut state) {
                    continue;
                }
                solver.priors.choose(task.network, window, &state);
                let patience =
                    if index == 1 { task.most_iterations } else { task.most_iterations.min(40) };
                solver.resume(Task { most_iterations: patience, ..task }, &mut state)
            };
            iterations += outcome.iterations;
            let new = attempt(state, &solver.priors, outcome);
            if best.as_ref().is_none_or(|best| new.beats(best)) {
                best = Some(new);
            }
        }
        let best = best?;
        (self.state, solver.priors) = (best.state, best.priors);
        Some(Outcome { iterations, ..best.outcome })
    }
}
