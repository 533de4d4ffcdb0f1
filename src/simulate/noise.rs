//! What meters read at a state.

use super::random::{Random, Stream};
use crate::{
    error::Result,
    jacobian::GridState,
    metering::{Accuracy, Metering, Quantity, Reading, Snapshot},
};

/// One reading from each of the metering's sensors: the value at `state` plus Gaussian noise.
///
/// Each reading carries the sigma that its noise was drawn with, which is that of the true value. With
/// [`Accuracy::exact`] there is no noise. Give each snapshot a seed of its own. The state may be one of
/// another grid with the same ids, as when the estimator's model is to be wrong.
///
/// # Errors
/// Names an accuracy that is negative or not finite, or a sensor that the state's grid lacks.
///
/// # Example
/// ```
/// use feederscope::{Accuracy, PowerFlow, feeders::{self, Scenario}, simulate};
///
/// let grid = feeders::ieee34();
/// let state = PowerFlow::new(&grid).solve()?;
/// let meters = Accuracy::exact().voltage_percent(0.1);
/// let snapshot = simulate::readings(&Scenario::A.metering(&grid)?, &state, &meters, 1)?;
/// assert_eq!(snapshot.readings.len(), 5 + 2 * 29);
/// # Ok::<(), feederscope::Error>(())
/// ```
pub fn readings(
    metering: &Metering,
    state: &GridState,
    accuracy: &Accuracy,
    seed: u64,
) -> Result<Snapshot> {
    accuracy.check()?;
    read(metering, state, accuracy, &mut Random::new(seed, Stream::Noise))
}

pub(super) fn read(
    metering: &Metering,
    state: &GridState,
    accuracy: &Accuracy,
    random: &mut Random,
) -> Result<Snapshot> {
    let readings = metering.sensors().map(|sensor| {
        let truth = state.read(&sensor)?;
        let sigma = accuracy.sigma(sensor.quantity, truth);
        let value = truth + sigma * random.normal();
        // No meter shows a negative magnitude.
        let is_magnitude = matches!(sensor.quantity, Quantity::VoltagePu | Quantity::CurrentA);
        Ok(Reading::new(sensor, if is_magnitude { value.abs() } else { value }, sigma))
    });
    Ok(Snapshot { readings: readings.collect::<Result<_>>()?, ..Snapshot::default() })
}
