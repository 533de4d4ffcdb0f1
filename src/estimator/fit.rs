//! One window on its way to an estimate: the problem as it now stands, and the best state found for it.

use num_complex::Complex64;

use super::{
    estimate::Estimate,
    findings::Findings,
    options::{Loss, Method, Settings},
    solved::Solved,
};
use crate::{
    error::{Error, Result},
    grid::Grid,
    jacobian::{
        factors::{Factor, Origin, discard},
        window::{Observation, Window},
    },
    metering::Snapshot,
    solvers::{
        cones::Relaxed,
        minimiser::{Minimiser, Task},
        priors::Priors,
        problem::{EXACT_SIGMA, Problem},
        starts::{self, Found, Minimum},
        summary::SolverSummary,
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
    pub minimiser: &'a mut Minimiser,
    pub window: Window,
    pub state: Vec<Complex64>,
    pub priors: Priors,
    pub summary: SolverSummary,
    /// Where the first start leads, if that was found beside other windows.
    pub ahead: Option<Minimum>,
    /// Other minima that fit about as well.
    pub rivals: Vec<Minimum>,
    /// The least sigma of a reading.
    pub floor: f64,
    pub findings: Findings,
    /// Over how many changes of snapshot a false step is to be as rare as in one window.
    pub transitions: usize,
    /// The first snapshot that the estimate is to show.
    pub first: usize,
    /// Under a robust loss, the window as it was given and the objective that least squares reached on it.
    pub given: Option<(Window, f64)>,
    /// The relaxation's optimum, where that is to be the answer.
    pub relaxed: Option<Relaxed>,
}

impl<'a> Fit<'a> {
    pub fn new(
        grid: &'a Grid,
        settings: &'a Settings,
        snapshots: &'a [Snapshot],
        minimiser: &'a mut Minimiser,
        window: Window,
    ) -> Self {
        Self {
            grid,
            settings,
            snapshots,
            minimiser,
            transitions: window.transitions().len(),
            window,
            state: Vec::new(),
            priors: Priors::default(),
            summary: SolverSummary::UNSOLVED,
            ahead: None,
            rivals: Vec::new(),
            floor: EXACT_SIGMA,
            findings: Findings::default(),
            first: 0,
            given: None,
            relaxed: None,
        }
    }

    /// All the steps, from the readings to the estimate.
    pub fn run(mut self) -> Result<Estimate> {
        self.solve();
        self.finish()
    }

    /// Finds the least-squares optimum, without the readings and with the steps that the settings ask for.
    pub fn solve(&mut self) {
        let impossible = self.take_impossible();
        self.optimise();
        self.screen(impossible);
    }

    /// The steps that come after that.
    pub fn finish(mut self) -> Result<Estimate> {
        if self.settings.loss != Loss::LeastSquares {
            self.reweight(self.settings.loss);
        }
        self.check_exact_readings()?;
        if !self.has_converged() && !self.state.iter().all(|unknown| unknown.is_finite()) {
            let cause = "the grid has no power flow even without load; check its shunts, ratios and sources";
            return Err(Error::no_solution("the estimate", cause));
        }
        Ok(Solved::of(self))
    }

    pub fn has_converged(&self) -> bool {
        self.summary.stop.has_converged()
    }

    pub fn problem(&self) -> Problem<'_> {
        Problem {
            floor: self.floor,
            ..Problem::new(self.grid.network(), &self.window, &self.priors)
        }
    }

    /// Minimises the window as it now stands, from the list of starts.
    pub fn optimise(&mut self) {
        let task =
            Task::new(self.grid.network(), &self.window, self.floor, self.settings.most_iterations);
        let relaxation =
            (self.settings.method != Method::Newton).then_some(&self.settings.relaxation);
        let Found { best, rivals } =
            starts::solve(self.grid, task, self.minimiser, self.ahead.take(), relaxation);
        let iterations = self.summary.iterations + best.summary.iterations;
        (self.state, self.priors, self.rivals) = (best.state, best.priors, rivals);
        self.summary = SolverSummary { iterations, ..best.summary };
    }

    /// Minimises from the present state, after a change of weights or values alone.
    pub fn resume(&mut self) {
        let task =
            Task::new(self.grid.network(), &self.window, self.floor, self.settings.most_iterations);
        let rest = self.minimiser.descend(task, &mut self.priors, &mut self.state);
        let SolverSummary { start, iterations, .. } = self.summary;
        self.summary = SolverSummary { start, iterations: iterations + rest.iterations, ..rest };
    }

    /// What an observation's meter would read at the present state.
    pub fn predict(&self, observation: &Observation) -> f64 {
        Factor::Reading(0, observation)
            .evaluate(&self.window.at(self.grid.network(), &self.state), &mut discard)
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
        if left > CONTRADICTION && (self.has_converged() || left > 0.3 * worst) {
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
}
