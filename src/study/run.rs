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
    stream::StreamedInput,
    summary::{Summary, name},
};
use crate::{
    error::Error,
    estimator::{CoupledEstimator, Estimate, Loss, Method, Progress, Tracker},
    formats::Bill,
    learning::{Learner, Model},
    metering::{Metering, Site, Snapshot, Tolerances, UnmeteredLoad},
};

/// The default window: the paper's pair of snapshots, and with a model a day of 15-minute readings. A model's
/// windows gain from their length, as it knows how loads change.
const USUAL_WINDOW: usize = 2;
const WINDOW_WITH_MODEL: usize = 96;

/// A load whose power is not read in this last share of a history has lost its meter.
const RECENT_SHARE: f64 = 0.1;

/// How snapshots are coupled.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Mode {
    /// In windows of this many snapshots, which do not overlap.
    Windows(usize),
    /// One by one as they come, with forecasts that hold over this many.
    Tracker(usize),
    /// All together, while the loads' habits are [learned](Learner) and the records are audited.
    History,
}

impl fmt::Display for Mode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Windows(1) => write!(f, "one at a time"),
            Self::Windows(length) => write!(f, "in windows of {length}"),
            Self::Tracker(horizon) => write!(f, "tracked with a horizon of {horizon}"),
            Self::History => write!(f, "learned as one history"),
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
        /// What is being done, `learning` or `estimating`.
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
    /// How snapshots are coupled. The default is windows of 2, of 96 with a model, and of 1 for a grid file's own
    /// sensors.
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
    /// What was learned earlier. Windows and the tracker estimate with it, and a [history](Mode::History) updates it.
    pub model: Option<Model>,
    /// For a history, see [`Learner::tolerances`].
    pub tolerances: Option<Tolerances>,
    /// For a history, see [`Learner::billed_energy`].
    pub billed_energy: Vec<Bill>,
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
        let mut run = self.start(input, input.snapshots().count(), &mut each)?;
        for series in &input.series {
            if run.summary.mode == Mode::History {
                self.learn(series, &input.unknown_phases, &mut run)?;
            } else {
                self.job(series, series.snapshots.len(), &mut run)?
                    .solve(&series.snapshots, &mut run)?;
            }
        }
        Ok(run.summary)
    }

    /// The same for a table that is read as it is solved.
    ///
    /// # Errors
    /// Those of [`run`](Self::run), and for a [history](Mode::History), which needs all its snapshots at once.
    pub fn run_streamed(
        &self,
        input: &StreamedInput<'_>,
        mut each: impl FnMut(Event<'_>) -> ControlFlow<()>,
    ) -> Result<Summary> {
        let mut run = self.start(&input.outline, input.length, &mut each)?;
        let step = match run.summary.mode {
            Mode::Windows(length) => length,
            Mode::Tracker(_) => 1,
            Mode::History => return usage("a history is learned whole, and cannot be streamed"),
        };
        let mut job = self.job(&input.outline.series[0], input.length, &mut run)?;
        let mut held = Vec::new();
        input.each_batch(|snapshots| {
            held.extend(snapshots);
            let ready = held.len() - held.len() % step;
            job.solve(held.drain(..ready).as_slice(), &mut run)
        })?;
        job.solve(&held, &mut run)?;
        Ok(run.summary)
    }

    /// The estimator that these settings describe, for snapshots that are not yet at hand.
    ///
    /// # Errors
    /// If the model does not fit the metering's grid.
    pub fn estimator(&self, metering: &Metering) -> Result<CoupledEstimator> {
        let estimator = CoupledEstimator::new(metering.grid(), metering)?
            .method(self.method)
            .loss(self.loss)
            .reject_bad_data(self.reject_bad_data)
            .follow_steps(self.follow_steps);
        Ok(self.model.iter().try_fold(estimator, CoupledEstimator::model)?)
    }

    fn start<'a>(
        &self,
        input: &Input,
        total: usize,
        each: &'a mut dyn FnMut(Event<'_>) -> ControlFlow<()>,
    ) -> Result<Run<'a>> {
        let mode = self.mode.unwrap_or(Mode::Windows(match &self.model {
            _ if input.is_batch => 1,
            Some(_) => WINDOW_WITH_MODEL,
            None => USUAL_WINDOW,
        }));
        self.check(mode, input)?;
        let mut summary = Summary::new(mode, self.model.is_some(), input.notes.clone());
        summary.second = self.second_solutions.then(SecondSolutions::default);
        Ok(Run { summary, total, each })
    }

    /// Refuses settings that would have no effect.
    fn check(&self, mode: Mode, input: &Input) -> Result<()> {
        let learns = mode == Mode::History;
        let of_load_drift = [
            ("method", self.method != Method::default()),
            ("loss", self.loss != Loss::default()),
            ("follow_steps", self.follow_steps),
            ("second_solutions", self.second_solutions),
        ];
        let idle = of_load_drift.iter().find(|option| option.1 && (learns || self.model.is_some()));
        if let Some((name, _)) = idle {
            let other = if learns { "learn" } else { "model" };
            return usage(format!("the option `{name}` does not go with the option `{other}`"));
        }
        let conflicts = [
            (mode == Mode::Windows(0), "the option `window` must be at least 1"),
            (
                self.second_solutions && !matches!(mode, Mode::Windows(_)),
                "the option `second_solutions` searches windows, and does not go with the option `horizon`",
            ),
            (
                !learns && self.tolerances.is_some(),
                "the option `tolerance` applies only to the option `learn`",
            ),
            (
                !learns && !self.billed_energy.is_empty(),
                "the option `billed` applies only to the option `learn`",
            ),
            (
                learns && input.series.len() > 1,
                "the option `learn` takes the history of one grid, and this batch changes the grid",
            ),
        ];
        conflicts.iter().find(|conflict| conflict.0).map_or(Ok(()), |conflict| usage(conflict.1))
    }

    fn metering(&self, series: &Series) -> Result<Metering> {
        let builder = Metering::builder(&series.grid).read_in(&series.snapshots);
        Ok(builder.loads(self.unmetered.iter().cloned()).build()?)
    }

    /// Prepares for `length` snapshots with the sensors of a series.
    fn job(&self, series: &Series, length: usize, run: &mut Run<'_>) -> Result<Job> {
        let (metering, estimator) = timed(&mut run.summary.solve_time, || {
            let metering = self.metering(series)?;
            self.estimator(&metering).map(|estimator| (metering, estimator))
        })?;
        let is_coupled = run.summary.mode != Mode::Windows(1) && length > 1;
        run.summary.begin(&metering, is_coupled && self.model.is_none());
        Ok(Job { metering, estimator, tracker: None })
    }

    fn learn(&self, series: &Series, unknown_phases: &[Site], run: &mut Run<'_>) -> Result<()> {
        let (Series { grid, snapshots }, start) = (series, Instant::now());
        let metering = self.metering(series)?;
        let mut learner = Learner::new(grid, &metering)?
            .tolerances(self.tolerances.unwrap_or_default())
            .reject_bad_data(self.reject_bad_data)
            .unknown_phases(unknown_phases.iter().cloned());
        learner = self.model.iter().fold(learner, Learner::updating);
        for Bill { place, from_s, to_s, energy_kwh } in &self.billed_energy {
            learner = learner.billed_energy(place, *from_s, *to_s, *energy_kwh);
        }
        let learned =
            learner.learn_with_progress(snapshots, |Progress { done, total, .. }| {
                (run.each)(Event::Progress { stage: "learning", done, total })
            })?;
        run.summary.solve_time += start.elapsed();

        let recent = &snapshots[((1.0 - RECENT_SHARE) * snapshots.len() as f64) as usize..];
        let of_late = Metering::builder(grid).read_in(recent).build()?;
        run.summary.seen.unmetered.extend(of_late.unmetered());
        run.summary.begin(&metering, false);
        let estimate = learned.estimate();
        run.summary.learned = Some(learned);
        run.hand_over(snapshots, Ok(estimate))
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
            (Mode::History, _) => unreachable!("a history is no job"),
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
