//! Solving a series: window by window, with the tracker, or as one history.

use std::{
    fmt,
    ops::ControlFlow,
    time::{Duration, Instant},
};

use super::{
    error::{Result, usage},
    input::{Input, Series},
    second::SecondSolutions,
    summary::{Summary, name},
};
use crate::{
    error::Error,
    estimator::{CoupledEstimator, Estimate, Loss, Method, Progress, Tracker},
    metering::{Metering, Snapshot, UnmeteredLoad},
};

/// How snapshots are coupled.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Mode {
    /// In windows of this many snapshots, which do not overlap.
    Windows(usize),
    /// One by one as they come, with forecasts that hold over this many.
    Tracker(usize),
}

impl fmt::Display for Mode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Windows(1) => write!(f, "one at a time"),
            Self::Windows(length) => write!(f, "in windows of {length}"),
            Self::Tracker(horizon) => write!(f, "tracked with a horizon of {horizon}"),
        }
    }
}

/// What happens during a [`Study::run`].
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub enum Event<'a> {
    /// The work has come this far.
    #[non_exhaustive]
    Progress {
        /// What is being done, such as `estimating`.
        stage: &'static str,
        /// The steps of that stage that are done.
        done: usize,
        /// All its steps.
        total: usize,
    },
    /// These snapshots have this estimate.
    Solved(&'a [Snapshot], &'a Estimate),
    /// A window has no estimate, for the reason that this message gives. The run goes on.
    Failed(&'a [Snapshot], &'a str),
}

/// How to estimate an [`Input`]. The default is least squares in windows of two snapshots.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct Study {
    /// How snapshots are coupled. The default is windows of 2, or of 1 for a grid file's own sensors.
    pub mode: Option<Mode>,
    /// What is known of the unmetered loads.
    pub unmetered: Vec<UnmeteredLoad>,
    /// See [`CoupledEstimator::method`].
    pub method: Method,
    /// See [`CoupledEstimator::loss`].
    pub loss: Loss,
    /// See [`CoupledEstimator::reject_bad_data`].
    pub reject_bad_data: bool,
    /// See [`CoupledEstimator::follow_steps`].
    pub follow_steps: bool,
    /// Whether to search each window for [other solutions](CoupledEstimator::other_solutions).
    pub second_solutions: bool,
}

/// A run under way.
struct Run<'a> {
    summary: Summary,
    total: usize,
    each: &'a mut dyn FnMut(Event<'_>) -> ControlFlow<()>,
}

/// A series that is ready to be solved.
struct Job {
    metering: Metering,
    estimator: CoupledEstimator,
    tracker: Option<Tracker>,
}

impl Study {
    /// Solves every snapshot, and shows `each` what happens. A window that fails does not lose the others.
    ///
    /// # Errors
    /// Settings that do not go together, a reading or a load that the grid has no place for, and
    /// [`Error::Cancelled`] once `each` breaks.
    pub fn run(
        &self,
        input: &Input,
        mut each: impl FnMut(Event<'_>) -> ControlFlow<()>,
    ) -> Result<Summary> {
        self.run_all(input, &mut each)
    }

    /// The estimator that these settings describe, for snapshots that are not yet at hand.
    ///
    /// # Errors
    /// If the model does not fit the metering's grid.
    pub fn estimator(&self, metering: &Metering) -> Result<CoupledEstimator> {
        Ok(CoupledEstimator::new(metering.grid(), metering)?
            .method(self.method)
            .loss(self.loss)
            .reject_bad_data(self.reject_bad_data)
            .follow_steps(self.follow_steps))
    }

    fn run_all(
        &self,
        input: &Input,
        each: &mut dyn FnMut(Event<'_>) -> ControlFlow<()>,
    ) -> Result<Summary> {
        let mode = self.mode.unwrap_or(Mode::Windows(input.default_window));
        self.check(mode)?;
        let mut summary = Summary::new(mode, input.notes.clone());
        summary.second = self.second_solutions.then(SecondSolutions::default);
        let mut run = Run { summary, total: input.snapshots().count(), each };
        for series in &input.series {
            self.solve(series, &mut run)?;
        }
        Ok(run.summary)
    }

    fn check(&self, mode: Mode) -> Result<()> {
        if mode == Mode::Windows(0) {
            return usage("the option `window` must be at least 1");
        }
        if self.second_solutions && !matches!(mode, Mode::Windows(_)) {
            return usage(
                "the option `second_solutions` searches windows, and does not go with the option `horizon`",
            );
        }
        Ok(())
    }

    fn solve(&self, series: &Series, run: &mut Run<'_>) -> Result<()> {
        let Series { grid, snapshots } = series;
        let (metering, estimator) = timed(&mut run.summary.solve_time, || {
            let loads = self.unmetered.iter().cloned();
            let metering = Metering::builder(grid).read_in(snapshots).loads(loads).build()?;
            self.estimator(&metering).map(|estimator| (metering, estimator))
        })?;
        let mode = run.summary.mode;
        run.summary.begin(&metering, mode != Mode::Windows(1) && snapshots.len() > 1);
        let mut job = Job { metering, estimator, tracker: None };
        job.solve(snapshots, run)
    }
}

impl Job {
    /// Solves the next snapshots of its series.
    fn solve(&mut self, snapshots: &[Snapshot], run: &mut Run<'_>) -> Result<()> {
        let Self { metering, estimator, tracker } = self;
        let (mode, mut outcome, mut resumed) = (run.summary.mode, Ok(()), Instant::now());
        let each = |progress: Progress, result: crate::error::Result<Estimate>| {
            run.summary.solve_time += resumed.elapsed();
            let window = &snapshots[progress.first..progress.done];
            if let Some(second) = run.summary.second.as_mut().filter(|_| result.is_ok()) {
                outcome = second.search(estimator, metering, window).map_err(Into::into);
            }
            outcome = outcome.clone().and_then(|()| run.hand_over(window, result));
            resumed = Instant::now();
            if outcome.is_ok() { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        };
        let ended = match (mode, tracker) {
            (Mode::Windows(length), _) => estimator.solve_series(snapshots, length, each),
            (Mode::Tracker(_), Some(tracker)) => tracker.run(snapshots, each),
            (Mode::Tracker(horizon), none) => {
                none.insert(estimator.tracker(horizon)?).run(snapshots, each)
            }
        };
        outcome?;
        Ok(ended?)
    }
}

impl Run<'_> {
    fn tell(&mut self, event: Event<'_>) -> Result<()> {
        if (self.each)(event).is_break() { Err(Error::Cancelled.into()) } else { Ok(()) }
    }

    fn hand_over(
        &mut self,
        window: &[Snapshot],
        result: crate::error::Result<Estimate>,
    ) -> Result<()> {
        self.summary.snapshots += window.len();
        match result {
            Ok(estimate) => {
                self.summary.add(window, &estimate);
                self.tell(Event::Solved(window, &estimate))?;
            }
            Err(error) => {
                let message = format!("at {}: {error}", name(window));
                self.tell(Event::Failed(window, &message))?;
                self.summary.failures.push(message);
            }
        }
        let (done, total) = (self.summary.snapshots, self.total);
        self.tell(Event::Progress { stage: "estimating", done, total })
    }
}

fn timed<T>(spent: &mut Duration, work: impl FnOnce() -> T) -> T {
    let start = Instant::now();
    let result = work();
    *spent += start.elapsed();
    result
}
