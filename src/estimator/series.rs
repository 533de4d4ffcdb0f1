//! Many windows: one after the other with progress, or on all cores.

use std::ops::ControlFlow;

use super::{CoupledEstimator, Estimate};
use crate::{
    error::{Error, Result},
    metering::Snapshot,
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

/// Solves a series in chunks and hands each result over, until `each` breaks.
pub(super) fn run(
    snapshots: &[Snapshot],
    chunk: usize,
    mut solve: impl FnMut(&[Snapshot]) -> Result<Estimate>,
    mut each: impl FnMut(Progress, Result<Estimate>) -> ControlFlow<()>,
) -> Result<()> {
    let mut progress = Progress { first: 0, done: 0, total: snapshots.len() };
    for window in snapshots.chunks(chunk) {
        (progress.first, progress.done) = (progress.done, progress.done + window.len());
        if each(progress, solve(window)).is_break() {
            return Err(Error::Cancelled);
        }
    }
    Ok(())
}

impl CoupledEstimator {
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
        run(snapshots, window, |window| self.solve(window), each)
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
        let solve = |(estimator, window): (&Self, &[Snapshot])| estimator.solve(window);
        #[cfg(feature = "rayon")]
        {
            use rayon::iter::{IndexedParallelIterator, IntoParallelIterator, ParallelIterator};
            jobs.into_iter()
                .collect::<Vec<_>>()
                .into_par_iter()
                .with_max_len(1)
                .map(solve)
                .collect()
        }
        #[cfg(not(feature = "rayon"))]
        jobs.into_iter().map(solve).collect()
    }
}
