//! How well a target would be known, and the table that compares two such outlooks.

use std::fmt;

use super::target::Goal;
use crate::{
    error::Result,
    jacobian::GridState,
    metering::{Metering, Sensor},
    observability::Precision,
};

/// The most sigmas in a table, unless all are asked for with `{:#}`.
const SHOWN_SIGMAS: usize = 12;

/// How well the [`Target`](super::Target) would be known, with or without what is recommended.
#[derive(Debug, Clone)]
pub struct Outlook {
    error: f64,
    sigmas: Vec<(Sensor, f64)>,
    precision: Precision,
}

impl Outlook {
    pub(super) fn new(goal: &Goal, metering: &Metering, states: &[GridState]) -> Result<Self> {
        let grid = metering.grid();
        let precision =
            Precision::expected_within(grid, metering, &goal.accuracy, &goal.tolerances, states)?;
        let count = (goal.meters.len() * states.len()) as f64;
        let mean_variance = goal.score(precision.posterior()).variance / count;
        let sigma = |sensor: &Sensor| Ok((sensor.clone(), precision.read(sensor)?));
        let sigmas = goal.sensors.iter().map(sigma).collect::<Result<_>>()?;
        Ok(Self { error: mean_variance.sqrt() * goal.meters[0].scale(grid), sigmas, precision })
    }

    /// The root mean square of the target's sigmas, in [`unit`](Self::unit).
    ///
    /// It stays finite: an undetermined quantity enters with one and a half times the sigma that the estimator's
    /// broad priors leave it.
    pub fn error(&self) -> f64 {
        self.error
    }

    /// `"pu"` for voltages, and `"kW, kvar"` for loads.
    pub fn unit(&self) -> &'static str {
        if self.sigmas[0].0.quantity.is_voltage() { "pu" } else { "kW, kvar" }
    }

    /// Each of the target's quantities with its sigma, which is infinite if it would be undetermined.
    pub fn sigmas(&self) -> &[(Sensor, f64)] {
        &self.sigmas
    }

    /// The sigmas of everything else.
    pub fn precision(&self) -> &Precision {
        &self.precision
    }

    fn undetermined(&self) -> usize {
        self.sigmas.iter().filter(|(_, sigma)| sigma.is_infinite()).count()
    }
}

/// A figure to three significant digits.
pub(super) fn figure(value: f64) -> String {
    if !value.is_finite() {
        "undetermined".into()
    } else if value == 0.0 {
        "0".into()
    } else if value.abs() < 1e-5 {
        format!("{value:.2e}")
    } else {
        format!("{value:.*}", (2.0 - value.abs().log10().floor()).max(0.0) as usize)
    }
}

/// Writes two outlooks side by side, under one `more` row. A long list keeps the first one's largest sigmas.
pub(super) fn compare(
    f: &mut fmt::Formatter<'_>,
    headings: [&str; 2],
    [before, after]: [&Outlook; 2],
    more: Option<(String, [String; 2])>,
) -> fmt::Result {
    let mut rows = vec![(String::new(), headings.map(String::from))];
    rows.extend(more);
    rows.push((format!("error (rms, {})", after.unit()), [before, after].map(|o| figure(o.error))));
    if before.undetermined() + after.undetermined() > 0 {
        let counts = [before, after].map(|o| format!("{} of {}", o.undetermined(), o.sigmas.len()));
        rows.push(("undetermined".into(), counts));
    }
    let mut order: Vec<usize> = (0..before.sigmas.len()).collect();
    let hidden = if f.alternate() { 0 } else { order.len().saturating_sub(SHOWN_SIGMAS) };
    order.sort_by(|&a, &b| before.sigmas[b].1.total_cmp(&before.sigmas[a].1));
    order.truncate(order.len() - hidden);
    order.sort_unstable();
    rows.extend(order.into_iter().map(|k| {
        let sensor = &before.sigmas[k].0;
        let name = format!("sigma of {sensor} ({})", sensor.quantity.unit());
        (name, [before, after].map(|outlook| figure(outlook.sigmas[k].1)))
    }));
    let width = rows.iter().map(|(name, _)| name.chars().count()).max().unwrap_or(0);
    for (name, [before, after]) in rows {
        writeln!(f, "{name:<width$}{before:>14}{after:>14}")?;
    }
    if hidden > 0 {
        writeln!(f, "and {hidden} more, none of which had a larger sigma")?;
    }
    Ok(())
}
