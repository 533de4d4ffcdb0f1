//! A controllable inverter, and the set-points that its limits allow.

use num_complex::Complex64;

use crate::{
    error::{Error, Result},
    grid::Place,
};

/// The number of [corners](Inverter::corner) of an inverter's range.
pub(super) const CORNERS: usize = 6;

/// A solar or battery inverter whose active and reactive power can be set.
///
/// Its output comes on top of the load of its bus. By default it may be curtailed to nothing, runs at a power
/// factor of 0.9 or more either way, and has no limit on its apparent power.
///
/// ```
/// use feederscope::planning::Inverter;
/// let roof = Inverter::new(822, 270.0).rating_kva(280.0).min_power_factor(0.95).max_curtailment(0.3);
/// let battery = Inverter::new(846, 100.0).min_output_kw(-100.0).rating_kva(100.0).min_power_factor(0.0);
/// assert_eq!(roof.place().to_string(), "822");
/// ```
#[derive(Debug, Clone, PartialEq)]
#[must_use]
pub struct Inverter {
    place: Place,
    available_kw: f64,
    least: Least,
    pub(super) rating_kva: f64,
    pub(super) power_factor: f64,
}

#[derive(Debug, Clone, Copy, PartialEq)]
enum Least {
    Curtailment(f64),
    OutputKw(f64),
}

impl Inverter {
    /// An inverter that can deliver up to `available_kw` while the probing lasts. Without a phase on a
    /// three-phase grid, its output is shared equally among the bus's loaded phases.
    pub fn new(place: impl Into<Place>, available_kw: f64) -> Self {
        let (place, least) = (place.into(), Least::Curtailment(1.0));
        Self { place, available_kw, least, rating_kva: f64::INFINITY, power_factor: 0.9 }
    }

    /// Limits its apparent power.
    pub fn rating_kva(mut self, rating_kva: f64) -> Self {
        self.rating_kva = rating_kva;
        self
    }

    /// Sets its lowest power factor, leading or lagging. At 0 only the rating limits its reactive power.
    pub fn min_power_factor(mut self, power_factor: f64) -> Self {
        self.power_factor = power_factor;
        self
    }

    /// Sets the share of the available power, from 0 to 1, that may be given up.
    pub fn max_curtailment(mut self, share: f64) -> Self {
        self.least = Least::Curtailment(share);
        self
    }

    /// Sets its least active power, in the place of a limit on curtailment. It is negative for a battery that
    /// may charge. Under a limit on the power factor, a battery charges without reactive power.
    pub fn min_output_kw(mut self, output_kw: f64) -> Self {
        self.least = Least::OutputKw(output_kw);
        self
    }

    /// Where it is.
    pub fn place(&self) -> &Place {
        &self.place
    }

    pub(super) fn error(&self, cause: impl ToString) -> Error {
        Error::option(format!("inverter at bus {}", self.place), cause)
    }

    pub(super) fn check(&self) -> Result<()> {
        let Self { available_kw, rating_kva, power_factor, .. } = *self;
        let least = self.least_kw();
        let cause = if !(available_kw.is_finite() && available_kw >= 0.0) {
            format!("its available power is {available_kw} kW, and must be finite and not negative")
        } else if rating_kva.is_nan() || rating_kva <= 0.0 {
            format!("its rating is {rating_kva} kVA, and must be positive")
        } else if !(0.0..=1.0).contains(&power_factor) {
            format!("its lowest power factor is {power_factor}, and must be from 0 to 1")
        } else if power_factor == 0.0 && rating_kva.is_infinite() {
            "without a limit on its power factor it needs a rating".into()
        } else if let Least::Curtailment(share) = self.least
            && !(0.0..=1.0).contains(&share)
        {
            format!("its largest curtailment is {share}, and must be a share from 0 to 1")
        } else if !least.is_finite() || least > available_kw {
            format!(
                "its least output is {least} kW, and must be at most the available {available_kw} kW"
            )
        } else if least > rating_kva {
            format!(
                "its rating of {rating_kva} kVA is below the {least} kW that it may be curtailed to"
            )
        } else {
            return Ok(());
        };
        Err(self.error(cause))
    }

    fn least_kw(&self) -> f64 {
        match self.least {
            Least::Curtailment(share) => (1.0 - share) * self.available_kw,
            Least::OutputKw(output_kw) => output_kw,
        }
    }

    /// Its least and its most active power.
    pub(super) fn active_range(&self) -> (f64, f64) {
        (self.least_kw().max(-self.rating_kva), self.available_kw.min(self.rating_kva))
    }

    /// The most kvar per kW, if the power factor is limited.
    pub(super) fn slope(&self) -> Option<f64> {
        (self.power_factor > 0.0).then(|| self.power_factor.acos().tan())
    }

    fn most_kvar(&self, p_kw: f64) -> f64 {
        let rated = ((self.rating_kva - p_kw) * (self.rating_kva + p_kw)).max(0.0).sqrt();
        self.slope().map_or(rated, |slope| rated.min(slope * p_kw.max(0.0)))
    }

    /// An allowed output, `p + jq` in kVA, near the given one.
    pub(super) fn clamp(&self, output: Complex64) -> Complex64 {
        let (least, most) = self.active_range();
        let rated = output * (self.rating_kva / output.norm()).min(1.0);
        let p_kw = rated.re.clamp(least, most);
        let most_kvar = self.most_kvar(p_kw);
        Complex64::new(p_kw, output.im.clamp(-most_kvar, most_kvar))
    }

    /// The extremes of its range: the most reactive power either way at the most active power, at the least,
    /// and where the reactive power can be largest.
    pub(super) fn corner(&self, corner: usize) -> Complex64 {
        let (least, most) = self.active_range();
        let widest = (self.rating_kva * self.power_factor).clamp(least, most);
        let p_kw = [most, least, widest][corner / 2];
        Complex64::new(p_kw, self.most_kvar(p_kw) * [1.0, -1.0][corner % 2])
    }

    /// What it delivers when nobody probes.
    pub(super) fn undisturbed(&self) -> Complex64 {
        self.active_range().1.into()
    }

    /// A point well inside its range.
    pub(super) fn centre(&self) -> Complex64 {
        let (least, most) = self.active_range();
        ((least + most) / 2.0).into()
    }

    /// The size of its range, in kVA.
    pub(super) fn reach(&self) -> f64 {
        let (least, most) = self.active_range();
        (most - least).max(2.0 * self.corner(4).im)
    }

    /// The limits that keep it from going further in a direction, from an output where it can go no further.
    pub(super) fn limits_met(&self, output: Complex64, toward: Complex64) -> Vec<&'static str> {
        /// An output within this share of the inverter's size of a limit is at that limit.
        const NEAR: f64 = 1e-3;
        let near = NEAR * self.reach().max(self.available_kw);
        let is_rated = output.norm() >= self.rating_kva - near;
        let is_skewed = |slope: f64| output.im.abs() >= slope * output.re - near;
        let limits = [
            ("curtailment", output.re <= self.least_kw() + near && toward.re < 0.0),
            ("available power", output.re >= self.available_kw - near && toward.re > 0.0),
            ("apparent power", is_rated),
            ("power factor", self.slope().is_some_and(is_skewed) && toward.im != 0.0),
        ];
        limits.into_iter().filter(|limit| limit.1).map(|limit| limit.0).collect()
    }
}
