//! Solving a series, window by window or with the tracker.

use std::{
    ops::ControlFlow,
    time::{Duration, Instant},
};

use feederscope::{CoupledEstimator, Estimate, Metering, Progress, Snapshot, UnmeteredLoad};

use crate::{common::Result, input::Series, options::Options};

/// A series that is ready to be solved.
pub struct Job<'a> {
    pub metering: Metering,
    /// The time spent on validation, preparation and solving.
    pub busy: Duration,
    pub estimator: CoupledEstimator,
    snapshots: &'a [Snapshot],
}

impl<'a> Job<'a> {
    pub fn new(series: &'a Series, unmetered: &[UnmeteredLoad], options: &Options) -> Result<Self> {
        // The reader has validated the grid already, so it is built again where that is to be timed.
        let builder = options.timing.then(|| series.grid.to_builder());
        let unmetered = unmetered.to_vec();
        let start = Instant::now();
        let grid = builder.map_or_else(|| Ok(series.grid.clone()), |builder| builder.build())?;
        let metering =
            Metering::builder(&grid).read_in(&series.snapshots).loads(unmetered).build()?;
        let estimator = CoupledEstimator::new(&grid, &metering)?
            .method(options.method)
            .loss(options.loss)
            .reject_bad_data(options.reject_bad_data)
            .follow_steps(options.follow_steps);
        Ok(Self { metering, busy: start.elapsed(), snapshots: &series.snapshots, estimator })
    }

    /// Hands each window with its result to `each`, whose own time is not counted and whose error ends the run.
    pub fn run(
        &mut self,
        mode: Mode,
        mut each: impl FnMut(&[Snapshot], feederscope::Result<Estimate>) -> Result,
    ) -> Result {
        let (mut outcome, mut resumed) = (Ok(()), Instant::now());
        let hand_over = |progress: Progress, result| {
            self.busy += resumed.elapsed();
            outcome = each(&self.snapshots[progress.first..progress.done], result);
            resumed = Instant::now();
            if outcome.is_ok() { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        };
        let ended = match mode {
            Mode::Windows(length) => self.estimator.solve_series(self.snapshots, length, hand_over),
            Mode::Tracker(horizon) => {
                self.estimator.tracker(horizon)?.run(self.snapshots, hand_over)
            }
        };
        outcome?;
        Ok(ended?)
    }
}

/// How snapshots are coupled.
#[derive(Clone, Copy, PartialEq)]
pub enum Mode {
    Windows(usize),
    Tracker(usize),
}

impl Mode {
    pub fn of(options: &Options, default_window: usize) -> Self {
        let windows = Self::Windows(options.window.map_or(default_window, Into::into));
        options.horizon.map_or(windows, |horizon| Self::Tracker(horizon.get()))
    }
}

impl std::fmt::Display for Mode {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Windows(1) => write!(f, "one at a time"),
            Self::Windows(length) => write!(f, "in windows of {length}"),
            Self::Tracker(horizon) => write!(f, "tracked with a horizon of {horizon}"),
        }
    }
}
