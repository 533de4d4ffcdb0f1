//! The error bars to expect from a metering, before any reading is taken.

use std::{fmt, sync::Arc};

use crate::{
    error::{Error, Result},
    grid::{Grid, Place},
    jacobian::{GridState, Power, Voltage, window::Window},
    metering::{Accuracy, Metering, Sensor, Site, Tolerances, meter::Meter},
    solvers::posterior::Posterior,
};

/// The standard deviations that an estimate would have, given the meters' accuracy and the operating points.
///
/// They are those of the problem linearised at these points, by the same rule as an
/// [`Estimate`](crate::Estimate)'s: infinite for what would be undetermined. Each is the root mean square over
/// the snapshots.
///
/// ```
/// use feederscope::{Accuracy, PowerFlow, Precision, feeders::{self, Scenario}};
///
/// let grid = feeders::ieee34();
/// let mut flow = PowerFlow::new(&grid);
/// let cloudy = flow.solve()?;
/// let sunny = flow.add_load(822, -270.0, 0.0)?.add_load(846, -136.0, 0.0)?.solve()?;
/// let meters = Accuracy::exact().voltage_percent(0.1).power_percent(0.5);
///
/// let precision = Precision::expected(&grid, &Scenario::A.metering(&grid)?, &meters, &[cloudy, sunny])?;
/// assert!(precision.load(810)?.p_kw.is_infinite()); // full rank, and yet out of reach
/// assert!(precision.voltage(814)?.magnitude_pu < 0.002);
/// # Ok::<(), feederscope::Error>(())
/// ```
#[derive(Clone)]
pub struct Precision(Arc<Posterior>);

impl Precision {
    /// The precision of one window, with a snapshot at each of the operating points.
    ///
    /// # Errors
    /// If there is no operating point, if one or the metering belongs to another grid, or if a figure of the
    /// accuracy is negative.
    pub fn expected(
        grid: &Grid,
        metering: &Metering,
        accuracy: &Accuracy,
        operating_points: &[GridState],
    ) -> Result<Self> {
        Self::expected_within(grid, metering, accuracy, &Tolerances::exact(), operating_points)
    }

    /// The same where the records are good only to some tolerances. Each meter's offset or gain, each impedance and
    /// each ratio is then one more unknown, shared by all snapshots, so its error does not average away.
    ///
    /// These are the error bars of an estimate that calibrates those constants, as [learning](crate::learning) does.
    ///
    /// # Errors
    /// As for [`expected`](Self::expected), or if a tolerance is negative.
    pub fn expected_within(
        grid: &Grid,
        metering: &Metering,
        accuracy: &Accuracy,
        tolerances: &Tolerances,
        operating_points: &[GridState],
    ) -> Result<Self> {
        metering.require_grid(grid)?;
        accuracy.check()?;
        tolerances.check()?;
        if operating_points.is_empty() {
            return Err(Error::option(
                "operating points",
                "there are none, and at least one is needed",
            ));
        }
        if let Some(index) =
            operating_points.iter().position(|point| metering.require_grid(point.grid()).is_err())
        {
            return Err(Error::option(
                "operating points",
                format!("number {index} is a state of another grid"),
            ));
        }
        let state: Vec<_> =
            operating_points.iter().flat_map(GridState::unknowns).copied().collect();
        let mut window = Window::planned(metering, operating_points.len());
        window.read_at(grid, &state, accuracy, tolerances);
        Ok(Self(Arc::new(Posterior::expected(grid, window, Arc::new(state)))))
    }

    /// The sigma of the estimate of what a sensor would read, in the unit of its quantity.
    ///
    /// # Errors
    /// Names a site that is not in the grid, as do the other calls.
    pub fn read(&self, sensor: &Sensor) -> Result<f64> {
        let Some(meter) = Meter::asked(&self.0.grid, sensor)? else { return Ok(0.0) };
        let snapshots = self.0.window.snapshots;
        let squares: f64 =
            (0..snapshots).map(|snapshot| self.0.sigma(snapshot, &meter).powi(2)).sum();
        Ok((squares / snapshots as f64).sqrt() * meter.scale(&self.0.grid))
    }

    /// The sigmas of a voltage.
    pub fn voltage(&self, place: impl Into<Place>) -> Result<Voltage> {
        Voltage::from_sensors(place.into(), |sensor| self.read(sensor))
    }

    /// The sigmas of a load.
    pub fn load(&self, place: impl Into<Place>) -> Result<Power> {
        self.flow(place.into())
    }

    /// The sigmas of the power at a site.
    pub fn flow(&self, site: impl Into<Site>) -> Result<Power> {
        Power::from_sensors(site.into(), |sensor| self.read(sensor))
    }

    pub(crate) fn posterior(&self) -> &Posterior {
        &self.0
    }
}

impl fmt::Debug for Precision {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Precision")
            .field("snapshots", &self.0.window.snapshots)
            .finish_non_exhaustive()
    }
}
