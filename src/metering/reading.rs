//! Readings, and the snapshots that hold those of one moment.

use std::fmt;

use super::{Quantity, Sensor, Site};

/// One value from one sensor, with its standard deviation.
///
/// A sigma of 0 means exact. A reading whose value is NaN, or whose sigma is infinite, is absent: the
/// estimator counts it and goes on.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Reading {
    /// What was read.
    pub sensor: Sensor,
    /// The value, in the unit of the sensor's [`Quantity`].
    pub value: f64,
    /// The standard deviation of its error, in the same unit.
    pub sigma: f64,
    /// For the two parts of a current phasor, the angle of the axis that they refer to.
    pub axis_deg: f64,
    /// The line of the file that it came from, for messages.
    pub row: Option<u32>,
    /// The number of snapshots, ending with its own, that it is the mean of. It is 1 for most readings.
    pub span: u32,
}

impl Reading {
    /// A reading from any sensor.
    #[inline]
    pub fn new(sensor: Sensor, value: f64, sigma: f64) -> Self {
        Self { sensor, value, sigma, axis_deg: 0.0, row: None, span: 1 }
    }

    /// A voltage magnitude.
    #[inline]
    pub fn voltage_pu(site: impl Into<Site>, value: f64, sigma: f64) -> Self {
        Self::new(Sensor::voltage(site), value, sigma)
    }

    /// An active power, consumed at a bus or flowing into a branch.
    #[inline]
    pub fn p_kw(site: impl Into<Site>, value: f64, sigma: f64) -> Self {
        Self::new(Sensor::active_power(site), value, sigma)
    }

    /// A reactive power, consumed at a bus or flowing into a branch.
    #[inline]
    pub fn q_kvar(site: impl Into<Site>, value: f64, sigma: f64) -> Self {
        Self::new(Sensor::reactive_power(site), value, sigma)
    }

    /// A current magnitude.
    pub fn current_a(site: impl Into<Site>, value: f64, sigma: f64) -> Self {
        Self::new(Sensor::current(site), value, sigma)
    }

    /// A voltage phasor, from `(value, sigma)` of its magnitude and of its angle.
    pub fn voltage_phasor(
        site: impl Into<Site>,
        magnitude_pu: (f64, f64),
        angle_deg: (f64, f64),
    ) -> [Self; 2] {
        let site = site.into();
        [
            Self::voltage_pu(&site, magnitude_pu.0, magnitude_pu.1),
            Self::new(Sensor::new(Quantity::VoltageAngleDeg, site), angle_deg.0, angle_deg.1),
        ]
    }

    /// A current phasor, from `(value, sigma)` of its magnitude and of its angle.
    ///
    /// It becomes the parts along and across the angle that was read, which stay well defined at zero current.
    pub fn current_phasor(
        site: impl Into<Site>,
        magnitude_a: (f64, f64),
        angle_deg: (f64, f64),
    ) -> [Self; 2] {
        let site = site.into();
        let across = magnitude_a.0.hypot(magnitude_a.1) * angle_deg.1.to_radians();
        let zero = if magnitude_a.0.is_nan() { f64::NAN } else { 0.0 };
        [
            Self::new(Sensor::new(Quantity::CurrentAlongA, &site), magnitude_a.0, magnitude_a.1)
                .along(angle_deg.0),
            Self::new(Sensor::new(Quantity::CurrentAcrossA, site), zero, across).along(angle_deg.0),
        ]
    }

    /// Sets the axis of a current phasor's part.
    #[must_use]
    pub fn along(mut self, axis_deg: f64) -> Self {
        self.axis_deg = axis_deg;
        self
    }

    /// Says that it is the mean over its own snapshot and those before it, `snapshots` in all, as is an hourly
    /// meter's reading among quarter-hourly ones.
    ///
    /// A window that holds only the last part of that span takes it as the mean over that part, with a sigma
    /// that allows for the rest having been different.
    #[must_use]
    pub fn mean_of_last(mut self, snapshots: u32) -> Self {
        self.span = snapshots;
        self
    }

    /// Records the line of the file that it came from.
    #[must_use]
    #[inline]
    pub fn at_row(mut self, row: u32) -> Self {
        self.row = Some(row);
        self
    }

    /// Whether it carries no information, because its value is NaN or its sigma infinite.
    #[inline]
    pub fn is_absent(&self) -> bool {
        self.value.is_nan() || self.axis_deg.is_nan() || self.sigma == f64::INFINITY
    }
}

impl fmt::Display for Reading {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(row) = self.row {
            write!(f, "row {row}, ")?;
        }
        write!(f, "{} = {} {}", self.sensor, self.value, self.sensor.quantity.unit())
    }
}

/// The readings of one moment.
///
/// ```
/// use feederscope::{Reading, Snapshot};
/// let noon = Snapshot::new([Reading::voltage_pu(800, 1.05, 0.001), Reading::p_kw(822, -202.5, 1.0)]).label("12:00");
/// assert_eq!(noon.readings.len(), 2);
/// ```
#[derive(Debug, Clone, PartialEq, Default)]
#[non_exhaustive]
pub struct Snapshot {
    /// The readings, in any order. Several may be of one quantity.
    pub readings: Vec<Reading>,
    /// The moment's name in reports and tables. Where it is empty, they use the snapshot's number.
    pub label: String,
    /// The moment in seconds, from any origin. Only a drift that is given as a rate needs it.
    pub time_s: Option<f64>,
}

impl Snapshot {
    /// A snapshot of the given readings.
    pub fn new(readings: impl IntoIterator<Item = Reading>) -> Self {
        Self { readings: readings.into_iter().collect(), ..Self::default() }
    }

    /// Sets its name.
    #[must_use]
    pub fn label(mut self, label: impl Into<String>) -> Self {
        self.label = label.into();
        self
    }

    /// Sets its time.
    #[must_use]
    pub fn at_time_s(mut self, time_s: f64) -> Self {
        self.time_s = Some(time_s);
        self
    }

    /// The label, or else the number that it has as the `index`th snapshot.
    pub(crate) fn name(&self, index: usize) -> String {
        if self.label.is_empty() { index.to_string() } else { self.label.clone() }
    }

    /// Names one of its readings for a message.
    pub(crate) fn describe(&self, index: usize, reading: usize) -> String {
        format!("{} (snapshot {})", self.readings[reading], self.name(index))
    }
}
