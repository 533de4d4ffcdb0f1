//! How far the constants of the grid and of its meters may be from their records.

use crate::error::{Error, Result};

/// The standard deviations of the errors that stay the same in every snapshot, and so do not average away.
///
/// A figure of zero means that the records are exact in that respect.
///
/// ```
/// use feederscope::Tolerances;
/// let surveyed_lines = Tolerances::default().impedance_percent(5.0).common_impedance_percent(0.0);
/// assert_ne!(surveyed_lines, Tolerances::exact());
/// ```
#[derive(Debug, Clone, Copy, PartialEq)]
#[must_use]
pub struct Tolerances {
    /// `None` stands for each reading's stated sigma.
    pub(crate) voltage_offset_percent: Option<f64>,
    /// `None` stands for half of each reading's stated sigma, relative to its value.
    pub(crate) power_gain_percent: Option<f64>,
    pub(crate) impedance_percent: f64,
    pub(crate) common_impedance_percent: f64,
    pub(crate) ratio_percent: f64,
    pub(crate) no_load_percent: f64,
}

/// The records of a utility that has never checked them. Each method gives its default.
impl Default for Tolerances {
    fn default() -> Self {
        Self {
            voltage_offset_percent: None,
            power_gain_percent: None,
            impedance_percent: 20.0,
            common_impedance_percent: 12.0,
            ratio_percent: 2.0,
            no_load_percent: 1.0,
        }
    }
}

impl Tolerances {
    /// A core's losses over its magnetising power.
    pub(crate) const CORE_LOSS_SHARE: f64 = 0.3;

    /// Records without error, from which to set the tolerances that there are.
    pub const fn exact() -> Self {
        Self {
            voltage_offset_percent: Some(0.0),
            power_gain_percent: Some(0.0),
            impedance_percent: 0.0,
            common_impedance_percent: 0.0,
            ratio_percent: 0.0,
            no_load_percent: 0.0,
        }
    }

    /// Sets each voltage meter's fixed offset, in percent of the nominal voltage. The default is the stated
    /// sigma of its readings.
    pub const fn voltage_offset_percent(mut self, percent: f64) -> Self {
        self.voltage_offset_percent = Some(percent);
        self
    }

    /// Sets the error of each power meter's gain. The default is half the stated relative sigma of its readings.
    pub const fn power_gain_percent(mut self, percent: f64) -> Self {
        self.power_gain_percent = Some(percent);
        self
    }

    /// Sets the error of each branch's impedance. The default is 20 %.
    pub const fn impedance_percent(mut self, percent: f64) -> Self {
        self.impedance_percent = percent;
        self
    }

    /// Sets the error that all impedances share, as from temperature or a wrong table. The default is 12 %.
    pub const fn common_impedance_percent(mut self, percent: f64) -> Self {
        self.common_impedance_percent = percent;
        self
    }

    /// Sets the error of each transformer's ratio. The default is 2 %, which is about one tap.
    pub const fn ratio_percent(mut self, percent: f64) -> Self {
        self.ratio_percent = percent;
        self
    }

    /// Sets the error of each transformer's magnetising power, in percent of its rating. The default is 1 %. That of its
    /// core losses is 0.3 of it.
    pub const fn no_load_percent(mut self, percent: f64) -> Self {
        self.no_load_percent = percent;
        self
    }

    /// Refuses a figure that is negative or not finite.
    pub(crate) fn check(&self) -> Result<()> {
        let figures = [
            ("voltage_offset_percent", self.voltage_offset_percent.unwrap_or(0.0)),
            ("power_gain_percent", self.power_gain_percent.unwrap_or(0.0)),
            ("impedance_percent", self.impedance_percent),
            ("common_impedance_percent", self.common_impedance_percent),
            ("ratio_percent", self.ratio_percent),
            ("no_load_percent", self.no_load_percent),
        ];
        match figures.into_iter().find(|(_, figure)| !(figure.is_finite() && *figure >= 0.0)) {
            Some((name, figure)) => Err(Error::option(
                name,
                format!("it is {figure}, and must be finite and not negative"),
            )),
            None => Ok(()),
        }
    }
}
