//! Where a layer above plugs in its own way of estimating.

use std::{
    ops::Range,
    panic::{RefUnwindSafe, UnwindSafe},
    sync::Arc,
};

use super::{ChiSquare, Estimate, Rejection, Residual, Status, Undetermined};
use crate::{
    error::Result,
    grid::Place,
    jacobian::GridState,
    metering::{Sensor, Snapshot},
};

/// The error bars of an estimate that was made elsewhere. They are in the user's units, and infinite for what
/// is undetermined. Each sensor has been found in the grid of the snapshot.
pub(crate) trait ErrorBars: Send + Sync + UnwindSafe + RefUnwindSafe {
    /// The sigma of the mean over the snapshots of the sum of some sensors of one quantity.
    fn sigma_of_sum(&self, snapshots: Range<usize>, sensors: &[Sensor]) -> f64;

    /// Appends the sigma of each sensor in one snapshot.
    fn sigmas(&self, snapshot: usize, sensors: &[Sensor], sigmas: &mut Vec<f64>) {
        sigmas.extend(
            sensors.chunks(1).map(|sensor| self.sigma_of_sum(snapshot..snapshot + 1, sensor)),
        );
    }
}

/// A list that is worked out when it is asked for.
pub(crate) type Lazy<T> = Box<dyn Fn() -> T + Send + Sync + UnwindSafe + RefUnwindSafe>;

/// What [`Estimate::from_outside`] needs.
pub(crate) struct Outside {
    /// One or more. Each may have a grid of its own, with the same buses and branches.
    pub states: Vec<GridState>,
    /// One for each state.
    pub labels: Vec<String>,
    pub status: Status,
    pub iterations: usize,
    pub error_bars: Arc<dyn ErrorBars>,
    pub chi_square: ChiSquare,
    pub residuals: Lazy<Vec<Residual>>,
    pub undetermined: Lazy<Undetermined>,
    pub rejected: Vec<Rejection>,
    /// The loads that the report lists.
    pub unmetered: Vec<Place>,
    pub used: usize,
    pub absent: usize,
    pub de_energised: usize,
}

/// Takes the place of an estimator's own solver. `reject_above` is the normalised residual from which a reading
/// is to be rejected, if any is.
pub(crate) trait Engine: Send + Sync + UnwindSafe + RefUnwindSafe {
    fn solve(&self, snapshots: &[Snapshot], reject_above: Option<f64>) -> Result<Estimate>;

    /// A tracker that has seen no snapshot yet.
    fn follow(&self, reject_above: Option<f64>) -> Box<dyn Follower>;
}

/// An engine's tracker.
pub(crate) trait Follower: Send + Sync + UnwindSafe + RefUnwindSafe {
    /// After an error it is as it was before the call.
    fn update(&mut self, snapshot: &Snapshot) -> Result<Estimate>;

    fn duplicate(&self) -> Box<dyn Follower>;
}

impl Clone for Box<dyn Follower> {
    fn clone(&self) -> Self {
        self.duplicate()
    }
}

impl std::fmt::Debug for dyn Follower {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Follower").finish_non_exhaustive()
    }
}
