//! What is assumed of a load that no meter reads.

use crate::{
    error::{Error, Result},
    grid::Place,
};

/// A load that changes slowly, which is what couples the snapshots.
///
/// By default it is constant, as in the paper. Each further fact narrows the estimate.
///
/// ```
/// use feederscope::UnmeteredLoad;
/// let farm = UnmeteredLoad::at(890).drift(9.0, 4.5).kvar_per_kw(0.5, 10.0).forecast_kw(270.0, 90.0);
/// assert_eq!(farm.place().to_string(), "890");
/// ```
#[derive(Debug, Clone, PartialEq)]
#[must_use]
pub struct UnmeteredLoad {
    place: Place,
    drift: [f64; 2],
    drift_period_s: Option<f64>,
    kvar_per_kw: Option<(f64, f64)>,
    forecast: [Option<(f64, f64)>; 2],
    rating_kva: Option<f64>,
}

impl UnmeteredLoad {
    /// A constant load. Without a phase on a three-phase grid, its figures are shared out equally among the
    /// bus's loaded phases.
    pub fn at(place: impl Into<Place>) -> Self {
        Self {
            place: place.into(),
            drift: [0.0; 2],
            drift_period_s: None,
            kvar_per_kw: None,
            forecast: [None; 2],
            rating_kva: None,
        }
    }

    /// Sets the standard deviation of its change from one snapshot to the next. Infinity uncouples them.
    pub fn drift(mut self, kw: f64, kvar: f64) -> Self {
        (self.drift, self.drift_period_s) = ([kw, kvar], None);
        self
    }

    /// Sets the standard deviation of its change over `period_s` seconds.
    ///
    /// The load is a random walk: over four periods it changes twice as much. Snapshots then need their times.
    pub fn drift_rate(mut self, kw: f64, kvar: f64, period_s: f64) -> Self {
        (self.drift, self.drift_period_s) = ([kw, kvar], Some(period_s));
        self
    }

    /// Says that, over a window, `mean(q) − ratio·mean(p)` is zero, give or take `sigma_kvar`.
    pub fn kvar_per_kw(mut self, ratio: f64, sigma_kvar: f64) -> Self {
        self.kvar_per_kw = Some((ratio, sigma_kvar));
        self
    }

    /// The same from a power factor, which is negative if the load is capacitive.
    pub fn power_factor(self, power_factor: f64, sigma_kvar: f64) -> Self {
        self.kvar_per_kw((1.0 - power_factor * power_factor).sqrt() / power_factor, sigma_kvar)
    }

    /// Forecasts its mean active power over a window.
    pub fn forecast_kw(mut self, value: f64, sigma: f64) -> Self {
        self.forecast[0] = Some((value, sigma));
        self
    }

    /// Forecasts its mean reactive power over a window.
    pub fn forecast_kvar(mut self, value: f64, sigma: f64) -> Self {
        self.forecast[1] = Some((value, sigma));
        self
    }

    /// Sets its plausible size, which is the width of the broad prior that it gets where it has no forecast.
    /// The default follows from the feeder's load and impedances.
    pub fn rating_kva(mut self, rating_kva: f64) -> Self {
        self.rating_kva = Some(rating_kva);
        self
    }

    /// Where it is.
    pub fn place(&self) -> &Place {
        &self.place
    }

    pub(super) fn error(&self, cause: impl ToString) -> Error {
        Error::metering(format!("unmetered load at bus {}", self.place), cause)
    }

    pub(crate) fn check(&self) -> Result<()> {
        let facts = [
            ("power factor", self.kvar_per_kw),
            ("forecast", self.forecast[0]),
            ("forecast", self.forecast[1]),
        ];
        for (name, (value, sigma)) in
            facts.into_iter().filter_map(|(name, fact)| Some((name, fact?)))
        {
            if !value.is_finite() {
                return Err(self.error(format!("its {name} is out of range or not a number")));
            }
            if sigma.is_nan() || sigma < 0.0 {
                return Err(self
                    .error(format!("the sigma of its {name} is {sigma}, and must be 0 or more")));
            }
        }
        if let Some(drift) = self.drift.iter().find(|drift| drift.is_nan() || **drift < 0.0) {
            return Err(self.error(format!("its drift is {drift}, and must be 0 or more")));
        }
        for (name, figure) in [("drift's period", self.drift_period_s), ("rating", self.rating_kva)]
        {
            if let Some(figure) = figure.filter(|figure| !(figure.is_finite() && *figure > 0.0)) {
                return Err(self.error(format!("its {name} is {figure}, and must be positive")));
            }
        }
        Ok(())
    }

    /// Its share on one of `shares` ports, in per unit.
    pub(super) fn on_port(&self, port: usize, shares: u32, base_kva: f64) -> SlowLoad {
        let (value, sigma) =
            (1.0 / (base_kva * f64::from(shares)), 1.0 / (base_kva * f64::from(shares).sqrt()));
        let informative = |fact: &(f64, f64)| fact.1.is_finite();
        SlowLoad {
            port: port as u32,
            drift: self.drift.map(|drift| drift * sigma),
            drift_period_s: self.drift_period_s,
            ratio: self
                .kvar_per_kw
                .filter(informative)
                .map(|(ratio, spread)| (ratio, spread * sigma)),
            forecast: self
                .forecast
                .map(|fact| fact.filter(informative).map(|fact| (fact.0 * value, fact.1 * sigma))),
            rating: self.rating_kva.map(|rating| rating / base_kva),
            assumed: false,
        }
    }
}

/// An unmetered load on one port, in per unit. Pairs are `(value, sigma)`; arrays are `[active, reactive]`.
#[derive(Debug, Clone, Copy, PartialEq, Default)]
pub(crate) struct SlowLoad {
    pub port: u32,
    /// Zero for a constant load, infinite for an uncoupled one.
    pub drift: [f64; 2],
    pub drift_period_s: Option<f64>,
    /// Reactive over active power.
    pub ratio: Option<(f64, f64)>,
    pub forecast: [Option<(f64, f64)>; 2],
    pub rating: Option<f64>,
    /// Whether it is constant only because nobody described it.
    pub assumed: bool,
}
