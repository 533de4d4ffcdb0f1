//! One window on its way to an estimate: the problem as it now stands, and the best state found for it.

use std::sync::Arc;

use num_complex::Complex64;

use super::{
    estimate::{Estimate, Status},
    findings::Findings,
    options::{Loss, Settings},
    solved::Solved,
};
use crate::{
    error::{Error, Result},
    grid::Grid,
    jacobian::{
        equations::ignore,
        system::Origin,
        window::{Observation, Window},
    },
    metering::Snapshot,
    solvers::{
        cones::Relaxed,
        gauss_newton::{GaussNewton, Outcome, Task},
        posterior::Posterior,
        problem::{EXACT_SIGMA, Problem},
    },
};

/// Exact readings that no state meets to within this, in pu, contradict each other. It is far above the
/// rounding of the solver, and of a file written with ten digits.
const CONTRADICTION: f64 = 1e-8;
/// How many of the contradicting readings an error names.
const MOST_NAMED: usize = 6;

pub(super) struct Fit<'a> {
    pub grid: &'a Grid,
    pub settings: &'a Settings,
    pub snapshots: &'a [Snapshot],
    pub solver: &'a mut GaussNewton,
    pub window: Window,
    pub state: Vec<Complex64>,
    pub outcome: Outcome,
    /// The least sigma of a reading.
    pub floor: f64,
    pub findings: Findings,
    /// Under a robust loss, the sigmas that the observations came with.
    pub given_sigmas: Vec<f64>,
    pub least_squares: Option<f64>,
    pub joint: Option<Estimate>,
    pub relaxed: Option<Relaxed>,
}

impl<'a> Fit<'a> {
    pub fn new(
        grid: &'a Grid,
        settings: &'a Settings,
        snapshots: &'a [Snapshot],
        solver: &'a mut GaussNewton,
        window: Window,
    ) -> Self {
        Self {
            grid,
            settings,
            snapshots,
            solver,
            window,
            state: Vec::new(),
            outcome: Outcome { converged: false, iterations: 0 },
            floor: EXACT_SIGMA,
            findings: Findings::default(),
            given_sigmas: Vec::new(),
            least_squares: None,
            joint: None,
            relaxed: None,
        }
    }

    /// All the steps, from the readings to the estimate.
    pub fn run(mut self) -> Result<Estimate> {
        self.screen()?;
        self.finish()
    }

    /// The steps that come after the checks.
    pub fn finish(mut self) -> Result<Estimate> {
        if self.settings.loss != Loss::LeastSquares {
            self.reweight(self.settings.loss)?;
        }
        self.check_exact_readings()?;
        Ok(self.into_estimate())
    }

    pub fn problem(&self) -> Problem<'_> {
        Problem {
            floor: self.floor,
            ..Problem::new(self.grid.network(), &self.window, &self.solver.priors)
        }
    }

    /// Minimises from the present state, after a change of weights or values alone.
    pub fn resume(&mut self) {
        let task = Task {
            floor: self.floor,
            ..Task::new(self.grid.network(), &self.window, self.settings.most_iterations)
        };
        let outcome = self.solver.resume(task, &mut self.state);
        self.outcome =
            Outcome { iterations: self.outcome.iterations + outcome.iterations, ..outcome };
    }

    /// What an observation's meter would read at the present state.
    pub fn predict(&self, observation: &Observation) -> f64 {
        let equations =
            self.window.equations(self.grid.network(), &self.state, observation.snapshot as usize);
        equations.read(&observation.meter, &mut ignore)
    }

    /// Refuses exact readings that contradict each other. Where they merely disagree in their last digits, it
    /// widens their sigma to match, which keeps the error bars honest.
    fn check_exact_readings(&mut self) -> Result<()> {
        let exact = self.window.observations.iter().filter(|observation| observation.sigma == 0.0);
        let worst = exact
            .map(|observation| observation.residual(self.predict(observation)).abs())
            .fold(0.0, f64::max);
        if worst <= self.floor {
            return Ok(());
        }
        // Judge by what a further step would leave, so that an unfinished iteration is not taken for a contradiction.
        let linear = self.problem().factorise(&self.state);
        let mut misses: Vec<(f64, &Observation)> =
            (linear.system.origins.iter().zip(linear.remainders()))
                .filter_map(|(origin, remainder)| match origin {
                    Origin::Reading(index) => {
                        Some((remainder.abs(), &self.window.observations[*index as usize]))
                    }
                    _ => None,
                })
                .filter(|(_, observation)| observation.sigma == 0.0)
                .collect();
        misses.sort_by(|a, b| b.0.total_cmp(&a.0));
        let left = misses.first().map_or(0.0, |miss| miss.0);
        if left > CONTRADICTION && (self.outcome.converged || left > 0.3 * worst) {
            let named = misses.iter().take(MOST_NAMED).filter(|miss| miss.0 > 0.05 * left).map(
                |(miss, observation)| {
                    let (snapshot, unit) =
                        (observation.snapshot as usize, observation.meter.quantity.unit());
                    let name =
                        self.snapshots[snapshot].describe(snapshot, observation.reading as usize);
                    format!(
                        "{name} is missed by {:.2e} {unit}",
                        miss * observation.meter.scale(self.grid)
                    )
                },
            );
            return Err(Error::ContradictoryReadings { readings: named.collect() });
        }
        if worst < 100.0 * CONTRADICTION {
            self.floor = self.floor.max(2.0 * left);
            self.resume();
        }
        Ok(())
    }

    pub fn into_estimate(self) -> Estimate {
        let Self {
            grid,
            settings,
            snapshots,
            solver,
            window,
            state,
            outcome,
            floor,
            findings,
            given_sigmas,
            least_squares,
            joint,
            relaxed,
        } = self;
        let mut posterior =
            Posterior::new(grid, window, solver.priors.take(), floor, Arc::new(state));
        posterior.inefficiency =
            if outcome.converged { settings.loss.inefficiency() } else { f64::INFINITY };
        posterior.is_estimate = true;
        let (converged, iterations) = relaxed
            .as_ref()
            .map_or((outcome.converged, outcome.iterations), |one| (one.converged, one.iterations));
        let status = if converged { Status::Converged } else { Status::NotConverged };
        let relaxed = relaxed.map(|one| (Arc::new(one.state), one.rank_one_gap));
        Solved { posterior, given_sigmas, least_squares, relaxed, joint }.into_estimate(
            snapshots,
            (status, iterations),
            findings,
        )
    }
}
