//! Many values and sigmas at once, as columns.

use std::{borrow::Cow, fmt};

use super::estimate::{Basis, Estimate};
use crate::{
    error::Result,
    grid::Grid,
    jacobian::equations::ignore,
    metering::{Sensor, meter::Meter},
};

/// Some quantities of a grid, looked up once, to be read from many estimates.
///
/// ```
/// # use feederscope::{CoupledEstimator, Selection, Sensor, feeders::{self, Scenario}, simulate::Simulation};
/// # let grid = feeders::ieee34();
/// # let metering = Scenario::C.metering(&grid)?;
/// # let snapshots = Simulation::new(&metering).solar(822, 270.0).run()?.snapshots;
/// let voltages = Selection::new(&grid, grid.places().map(Sensor::voltage))?;
/// let estimate = CoupledEstimator::new(&grid, &metering)?.solve(&snapshots)?;
/// let (values, sigmas) = (estimate.values(&voltages)?, estimate.sigmas(&voltages)?);
/// assert!(values.len() == 2 * 34 && sigmas.len() == values.len());
/// # Ok::<(), feederscope::Error>(())
/// ```
#[derive(Clone)]
pub struct Selection {
    grid: Grid,
    sensors: Vec<Sensor>,
    /// Each sensor's meter and the size of its unit, unless it is de-energised.
    meters: Vec<Option<(Meter, f64)>>,
}

impl Selection {
    /// The quantities that these sensors would read, in their order.
    ///
    /// # Errors
    /// Names a site that is not in the grid.
    pub fn new(grid: &Grid, sensors: impl IntoIterator<Item = Sensor>) -> Result<Self> {
        let sensors: Vec<Sensor> = sensors.into_iter().collect();
        let find = |sensor| Ok(Meter::asked(grid, sensor)?.map(|meter| (meter, meter.scale(grid))));
        let meters = sensors.iter().map(find).collect::<Result<_>>()?;
        Ok(Self { grid: grid.clone(), sensors, meters })
    }

    /// Its sensors.
    pub fn sensors(&self) -> &[Sensor] {
        &self.sensors
    }

    /// Looks the sensors up again, unless they were found in this very grid.
    fn move_to(this: &mut Cow<Self>, grid: &Grid) -> Result<()> {
        if !this.grid.is(grid) {
            *this = Cow::Owned(Self::new(grid, this.sensors.iter().cloned())?);
        }
        Ok(())
    }
}

impl Estimate {
    /// The value of each selected quantity in the first snapshot, then in the second, and so on.
    ///
    /// # Errors
    /// If the selection was made for another grid, it names a site that is not in this one.
    pub fn values(&self, selection: &Selection) -> Result<Vec<f64>> {
        let mut values = Vec::with_capacity(selection.meters.len() * self.states().len());
        let mut selection = Cow::Borrowed(selection);
        for state in self.states() {
            Selection::move_to(&mut selection, state.grid())?;
            let equations = state.equations();
            values.extend(selection.meters.iter().map(|found| {
                found
                    .as_ref()
                    .map_or(0.0, |(meter, unit)| equations.read(meter, &mut ignore) * unit)
            }));
        }
        Ok(values)
    }

    /// The sigmas of those [`values`](Self::values), in the same order. Infinity means undetermined.
    ///
    /// # Errors
    /// As for the values.
    pub fn sigmas(&self, selection: &Selection) -> Result<Vec<f64>> {
        let mut sigmas = Vec::with_capacity(selection.meters.len() * self.states().len());
        let mut selection = Cow::Borrowed(selection);
        Selection::move_to(&mut selection, self.grid())?;
        for snapshot in 0..self.states().len() {
            match &self.parts.basis {
                Basis::Solved(solved)
                    if solved.alternatives().is_empty() && solved.relaxed.is_none() =>
                {
                    solved.posterior.sigmas(solved.first + snapshot, &selection.meters, &mut sigmas)
                }
                Basis::Solved(solved) => sigmas.extend(selection.meters.iter().map(|found| {
                    found.as_ref().map_or(0.0, |(meter, unit)| {
                        solved.sigma(snapshot..snapshot + 1, std::slice::from_ref(meter)) * unit
                    })
                })),
                Basis::Outside(outside) => {
                    outside.error_bars.sigmas(snapshot, &selection.sensors, &mut sigmas)
                }
            }
        }
        Ok(sigmas)
    }
}

impl fmt::Debug for Selection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Selection").field("sensors", &self.sensors.len()).finish_non_exhaustive()
    }
}
