//! A number with its error bar.

use std::fmt;

use statrs::function::erf::erfc;

/// An estimated value and its standard deviation, in one unit.
///
/// An infinite sigma marks a quantity that the readings leave undetermined. Its value then is one of the many
/// that fit them, and says nothing about the grid.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct Measured {
    /// The estimate.
    pub value: f64,
    /// Its standard deviation.
    pub sigma: f64,
}

impl Measured {
    /// What a de-energised part reads.
    pub(super) const ZERO: Self = Self { value: 0.0, sigma: 0.0 };

    /// Whether the readings determine it.
    pub fn is_determined(&self) -> bool {
        self.sigma.is_finite()
    }

    /// The value, unless it is undetermined.
    pub fn determined(&self) -> Option<f64> {
        self.is_determined().then_some(self.value)
    }

    /// The probability that the true value is above a limit, or `None` if it is undetermined.
    pub fn probability_above(&self, limit: f64) -> Option<f64> {
        self.tail(limit - self.value)
    }

    /// The probability that the true value is below a limit, or `None` if it is undetermined.
    pub fn probability_below(&self, limit: f64) -> Option<f64> {
        self.tail(self.value - limit)
    }

    /// The probability that the true value is outside a band, or `None` if it is undetermined.
    pub fn probability_outside(&self, low: f64, high: f64) -> Option<f64> {
        Some((self.probability_below(low)? + self.probability_above(high)?).min(1.0))
    }

    /// The probability of a Gaussian error larger than `margin`.
    fn tail(&self, margin: f64) -> Option<f64> {
        if !self.is_determined() || margin.is_nan() {
            None
        } else if self.sigma == 0.0 {
            Some(if margin < 0.0 { 1.0 } else { 0.0 })
        } else {
            Some(0.5 * erfc(margin / (self.sigma * std::f64::consts::SQRT_2)))
        }
    }
}

/// Prints `449.6 ± 14.4`, with the formatter's precision, or `undetermined`.
impl fmt::Display for Measured {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let text = match f.precision() {
            _ if !self.is_determined() => "undetermined".to_string(),
            Some(digits) => format!("{:.digits$} ± {:.digits$}", self.value, self.sigma),
            None => format!("{} ± {}", self.value, self.sigma),
        };
        write!(f, "{text:>width$}", width = f.width().unwrap_or(0))
    }
}
