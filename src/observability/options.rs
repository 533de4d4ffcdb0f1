//! The choices of an observability check.

use super::Observability;
use crate::{
    error::{Error, Result},
    grid::Grid,
    jacobian::{GridState, variables::Layout},
    metering::{Accuracy, Metering, Tolerances},
};

/// The longest window that is checked: a day of readings a minute apart.
const MOST_SNAPSHOTS: usize = 1440;

/// The most complex unknowns in a window, which keeps columns within 32 bits and memory within some gigabytes.
const MOST_UNKNOWNS: usize = 1 << 25;

/// How to check observability; from [`Observability::options`].
///
/// ```
/// use feederscope::{Accuracy, Observability, feeders::{self, Scenario}};
///
/// let grid = feeders::ieee34();
/// let report = Observability::options()
///     .snapshots(6)
///     .accuracy(Accuracy::class(0.5))
///     .check(&grid, &Scenario::B.metering(&grid)?)?;
/// assert!(report.is_observable());
/// # Ok::<(), feederscope::Error>(())
/// ```
#[derive(Debug, Clone, Default)]
#[must_use]
pub struct ObservabilityOptions {
    snapshots: Option<usize>,
    pub(super) accuracy: Option<Accuracy>,
    pub(super) tolerances: Option<Tolerances>,
    pub(super) operating_points: Option<Vec<GridState>>,
    pub(super) skip_precision: bool,
}

impl ObservabilityOptions {
    /// Sets the number of snapshots, from 1 to 1,440. The default is 2, or one for each operating point.
    ///
    /// The limit is lower on a large grid, as a window holds at most 2²⁵ complex unknowns. The error gives the
    /// grid's own limit.
    pub fn snapshots(mut self, snapshots: usize) -> Self {
        self.snapshots = Some(snapshots);
        self
    }

    /// Sets the meters' errors for the expected precision. The default is [`Accuracy::TYPICAL`].
    pub fn accuracy(mut self, accuracy: Accuracy) -> Self {
        self.accuracy = Some(accuracy);
        self
    }

    /// Sets how far the records may be off, for the expected precision; see
    /// [`Precision::expected_within`](super::Precision::expected_within). By default they are exact.
    pub fn tolerances(mut self, tolerances: Tolerances) -> Self {
        self.tolerances = Some(tolerances);
        self
    }

    /// Sets the state of each snapshot for the expected precision.
    ///
    /// By default the unmetered loads are at their nominal power, and each metered load takes a seeded, random
    /// 50 to 150 % of its own in each snapshot.
    pub fn operating_points(mut self, states: impl IntoIterator<Item = GridState>) -> Self {
        self.operating_points = Some(states.into_iter().collect());
        self
    }

    /// Sets whether the printed report leaves the expected precision out. By default it is shown.
    pub fn skip_precision(mut self, skip: bool) -> Self {
        self.skip_precision = skip;
        self
    }

    pub(super) fn window(&self) -> usize {
        self.snapshots.or(self.operating_points.as_ref().map(Vec::len)).unwrap_or(2)
    }

    /// Checks a metering.
    ///
    /// # Errors
    /// If the metering or an operating point belongs to another grid, if the number of snapshots is out of range
    /// or is not that of the operating points, or if an accuracy or a tolerance is negative.
    pub fn check(self, grid: &Grid, metering: &Metering) -> Result<Observability> {
        metering.require_grid(grid)?;
        require_snapshots(grid, self.window(), "snapshots")?;
        self.accuracy.as_ref().map_or(Ok(()), Accuracy::check)?;
        self.tolerances.as_ref().map_or(Ok(()), Tolerances::check)?;
        if let Some(states) = &self.operating_points {
            let refuse = |cause: String| Err(Error::option("operating points", cause));
            if states.len() != self.window() {
                return refuse(format!(
                    "there are {} for {} snapshots",
                    states.len(),
                    self.window()
                ));
            }
            if let Some(k) = states.iter().position(|s| metering.require_grid(s.grid()).is_err()) {
                return refuse(format!("number {} is a state of another grid", k + 1));
            }
        }
        Ok(Observability::new(grid, metering, self))
    }
}

/// Refuses a window that is empty or too long, calling it `name`.
pub(crate) fn require_snapshots(grid: &Grid, snapshots: usize, name: &str) -> Result<()> {
    let most =
        (MOST_UNKNOWNS / Layout::of(&grid.network().topology).stride).clamp(2, MOST_SNAPSHOTS);
    if (1..=most).contains(&snapshots) {
        return Ok(());
    }
    Err(Error::option(name, format!("{snapshots} is out of range; this grid takes 1 to {most}")))
}
