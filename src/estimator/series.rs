//! Many windows: one after the other with progress, or on all cores.

use std::ops::ControlFlow;

use super::{CoupledEstimator, Estimate, Method, fit::Fit};
use crate::{
    error::{Error, Result},
    jacobian::window::Window,
    metering::Snapshot,
    solvers::{LANES, minimiser::Task, problem::EXACT_SIGMA, starts},
};

/// How far a long run has come.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Progress {
    /// The position in the series of the first snapshot of the result at hand.
    pub first: usize,
    /// The snapshots that are done, those of that result included.
    pub done: usize,
    /// The snapshots of the whole series.
    pub total: usize,
}

/// Hands over the result of each `chunk` of a series of `total` snapshots, until `each` breaks.
pub(super) fn run(
    total: usize,
    chunk: usize,
    results: impl Iterator<Item = Result<Estimate>>,
    mut each: impl FnMut(Progress, Result<Estimate>) -> ControlFlow<()>,
) -> Result<()> {
    let mut progress = Progress { first: 0, done: 0, total };
    for result in results {
        (progress.first, progress.done) =
            (progress.done, total.min(progress.done.saturating_add(chunk)));
        if each(progress, result).is_break() {
            return Err(Error::Cancelled);
        }
    }
    Ok(())
}

type Job<'a> = (&'a CoupledEstimator, &'a [Snapshot]);

/// Splits jobs into groups that may be solved side by side.
fn groups<'a, 'b>(jobs: &'b [Job<'a>]) -> impl Iterator<Item = &'b [Job<'a>]> {
    let are_alike = |one: &Job, other: &Job| {
        std::ptr::eq(one.0, other.0) && one.1.len() == 1 && other.1.len() == 1 && one.0.has_lanes()
    };
    jobs.chunk_by(are_alike).flat_map(|alike| alike.chunks(LANES))
}

fn solve_group(group: &[Job]) -> Vec<Result<Estimate>> {
    let together = <&[Job; LANES]>::try_from(group)
        .ok()
        .and_then(|jobs| jobs[0].0.solve_together(jobs.map(|job| job.1)));
    together.unwrap_or_else(|| {
        group.iter().map(|(estimator, window)| estimator.solve(window)).collect()
    })
}

impl CoupledEstimator {
    /// Whether its single snapshots may share the lanes of the vector instructions.
    fn has_lanes(&self) -> bool {
        let is_plain = self.engine.is_none() && self.settings.method != Method::Relaxation;
        is_plain && self.grid.is_radial() && !self.grid.is_three_phase()
    }

    /// Returns `None` if a setting or a reading is refused.
    fn solve_together(&self, snapshots: [&[Snapshot]; LANES]) -> Option<Vec<Result<Estimate>>> {
        let Self { grid, metering, settings, .. } = self;
        self.check_settings().ok()?;
        let windows: Vec<_> = snapshots
            .iter()
            .map(|one| Window::new(grid, metering, one).ok())
            .collect::<Option<_>>()?;
        Some(self.with_solver(|solver| {
            let task =
                |k| Task::new(grid.network(), &windows[k], EXACT_SIGMA, settings.most_iterations);
            let firsts = starts::first_together(std::array::from_fn(task), solver);
            let all = snapshots.into_iter().zip(windows).zip(firsts);
            all.map(|((one, window), ahead)| {
                Fit { ahead, ..Fit::new(grid, settings, one, solver, window) }.run()
            })
            .collect()
        }))
    }

    /// Solves a long series in windows of `window` snapshots that do not overlap; the last may be shorter.
    ///
    /// `each` gets every window's result as it comes, so one bad window does not lose the others, and memory
    /// does not grow. It cancels the run by returning [`ControlFlow::Break`].
    ///
    /// # Errors
    /// [`Error::Cancelled`] after a break, and [`Error::InvalidOption`] for a window of 0.
    pub fn solve_series(
        &self,
        snapshots: &[Snapshot],
        window: usize,
        each: impl FnMut(Progress, Result<Estimate>) -> ControlFlow<()>,
    ) -> Result<()> {
        if window == 0 {
            return Err(Error::option("window", "it is 0, and must be at least 1"));
        }
        let jobs: Vec<Job> = snapshots.chunks(window).map(|window| (self, window)).collect();
        run(snapshots.len(), window, groups(&jobs).flat_map(solve_group), each)
    }

    /// Solves many windows, of one feeder or of many. With the `rayon` feature it uses all cores.
    ///
    /// The results are in the order of the jobs, and equal to those of [`solve`](Self::solve) in every bit.
    ///
    /// ```
    /// # use feederscope::{CoupledEstimator, feeders::{self, Scenario}, simulate::Simulation};
    /// # let grid = feeders::ieee34();
    /// # let metering = Scenario::C.metering(&grid)?;
    /// # let day = Simulation::new(&metering).solar(822, 270.0).snapshots(8).run()?.snapshots;
    /// let estimator = CoupledEstimator::new(&grid, &metering)?;
    /// let results = CoupledEstimator::solve_batch(day.chunks(4).map(|window| (&estimator, window)));
    /// assert!(results.len() == 2 && results.iter().all(Result::is_ok));
    /// # Ok::<(), feederscope::Error>(())
    /// ```
    pub fn solve_batch<'a>(
        jobs: impl IntoIterator<Item = (&'a Self, &'a [Snapshot])>,
    ) -> Vec<Result<Estimate>> {
        let jobs: Vec<Job> = jobs.into_iter().collect();
        #[cfg(feature = "rayon")]
        {
            use rayon::iter::{IndexedParallelIterator, IntoParallelIterator, ParallelIterator};
            let groups: Vec<_> = groups(&jobs).collect();
            groups.into_par_iter().with_max_len(1).flat_map_iter(solve_group).collect()
        }
        #[cfg(not(feature = "rayon"))]
        groups(&jobs).flat_map(solve_group).collect()
    }
}
