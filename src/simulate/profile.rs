//! How loads and sunshine vary over a day. The shapes are made up, not measured.

use std::f64::consts::PI;

use super::random::{Random, Stream};

/// The hours after which a load's swing has faded to 1/e.
const LOAD_MEMORY_H: f64 = 5.0 / 60.0;

/// The same for a cloud.
const CLOUD_MEMORY_H: f64 = 3.0 / 60.0;

/// The standard deviation of a load's logarithm about its daily shape.
pub(super) const LOAD_VARIATION: f64 = 0.2;

/// A standard normal variable that forgets its past: an Ornstein-Uhlenbeck process.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Swing {
    /// The hour and value of the latest draw.
    latest: Option<(f64, f64)>,
}

impl Swing {
    pub fn advance(&mut self, hour: f64, memory_h: f64, random: &mut Random) -> f64 {
        let (kept, before) = match self.latest {
            Some((then, value)) => ((-(hour - then).abs() / memory_h).exp(), value),
            None => (0.0, 0.0),
        };
        let value = kept * before + (1.0 - kept * kept).sqrt() * random.normal();
        self.latest = hour.is_finite().then_some((hour, value));
        value
    }

    /// The next factor of a load, which has a mean of one.
    pub fn load(&mut self, hour: f64, variation: f64, random: &mut Random) -> f64 {
        (variation * self.advance(hour, LOAD_MEMORY_H, random) - variation * variation / 2.0).exp()
    }

    /// The next output of a solar plant, as a share of its capacity.
    pub fn solar(&mut self, hour: f64, random: &mut Random) -> f64 {
        let clear_sky = (PI * (hour.rem_euclid(24.0) - 6.0) / 12.0).sin().clamp(0.0, 1.0);
        let cloud = 1.0 / (1.0 + (1.0 - 2.0 * self.advance(hour, CLOUD_MEMORY_H, random)).exp());
        clear_sky * (1.0 - 0.8 * cloud)
    }
}

/// A residential day as a share of the evening peak: a trough at night and a lesser peak in the morning.
pub(super) fn daily_shape(hour: f64) -> f64 {
    let bump = |centre: f64, width: f64| {
        let distance = (hour - centre + 12.0).rem_euclid(24.0) - 12.0;
        (-0.5 * (distance / width).powi(2)).exp()
    };
    0.35 + 0.3 * bump(7.5, 1.5) + 0.35 * bump(12.5, 3.0) + 0.61 * bump(19.0, 2.2)
}

/// A residential load at the given hours of the day, as a share of its nominal power.
///
/// It follows a daily shape from 0.35 at night to 1 at 19:00, and swings about it by 20 % within some minutes.
/// Hours beyond 24 are those of later days.
///
/// # Example
/// ```
/// let by_the_minute = (0..1440).map(|minute| f64::from(minute) / 60.0);
/// let load = feederscope::simulate::load_profile(by_the_minute, 1);
/// assert!(load.iter().all(|share| *share > 0.0));
/// ```
pub fn load_profile(hours: impl IntoIterator<Item = f64>, seed: u64) -> Vec<f64> {
    let (mut random, mut swing) = (Random::new(seed, Stream::Loads), Swing::default());
    let share = |hour| daily_shape(hour) * swing.load(hour, LOAD_VARIATION, &mut random);
    hours.into_iter().map(share).collect()
}

/// A solar plant's output at the given hours of the day, as a share of its capacity.
///
/// The sun shines from 6:00 to 18:00, and passing clouds take up to 80 % of it for some minutes.
///
/// # Example
/// ```
/// let output = feederscope::simulate::solar_profile([3.0, 12.0], 1);
/// assert!(output[0] == 0.0 && output[1] >= 0.2);
/// ```
pub fn solar_profile(hours: impl IntoIterator<Item = f64>, seed: u64) -> Vec<f64> {
    let (mut random, mut swing) = (Random::new(seed, Stream::Solar), Swing::default());
    hours.into_iter().map(|hour| swing.solar(hour, &mut random)).collect()
}
