//! What one sensor of power-grid-model says, in our units and in the phases of the calculation.
//!
//! Where a sensor and the calculation differ in symmetry, power-grid-model keeps the sigma in per unit.

use std::f64::consts::SQRT_2;

use num_complex::Complex64;

use super::table::Row;
use crate::{error::Result, grid::matrix::BALANCED, metering::Quantity};

/// A sigma from which on a sensor is switched off: files write 1e300 for infinity, and its square overflows.
const AS_GOOD_AS_INFINITE: f64 = 1e150;

/// A value and its sigma. It is absent if the value is NaN or the sigma infinite.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) struct Noisy<T = f64> {
    pub value: T,
    pub sigma: f64,
}

impl Noisy {
    pub fn is_absent(self) -> bool {
        self.value.is_nan() || self.sigma == f64::INFINITY
    }

    pub fn times(self, factor: f64) -> Self {
        Self { value: self.value * factor, sigma: self.sigma * factor.abs() }
    }

    /// The sum of two independent values.
    pub fn plus(self, other: Self) -> Self {
        Self { value: self.value + other.value, sigma: self.sigma.hypot(other.sigma) }
    }
}

/// The weighted mean of values that are all present; `None` if two exact ones differ, or if there is none.
pub(super) fn weighted_mean<T>(values: impl Iterator<Item = Noisy<T>> + Clone) -> Option<Noisy<T>>
where
    T: Copy + PartialEq + std::iter::Sum + std::ops::Mul<f64, Output = T>,
{
    let best = values.clone().min_by(|a, b| a.sigma.total_cmp(&b.sigma))?;
    if best.sigma == 0.0 {
        return values.into_iter().all(|v| v.sigma > 0.0 || v.value == best.value).then_some(best);
    }
    // Relative to the best sigma, no weight overflows.
    let weight = |one: &Noisy<T>| (best.sigma / one.sigma).powi(2);
    let total: f64 = values.clone().map(|one| weight(&one)).sum();
    let value = values.map(|one| one.value * (weight(&one) / total)).sum();
    Some(Noisy { value, sigma: best.sigma / total.sqrt() })
}

/// One measured attribute on one of the sensor's phases, with the attribute that holds its sigma.
fn measured(row: Row, name: &str, sigma_name: &str, phase: usize) -> Result<Noisy> {
    let (value, sigma) = (row.on_phase(name, phase), row.on_phase(sigma_name, phase));
    if value.is_infinite() {
        Err(row.error(format_args!("{name} is {value}, and must be finite")))
    } else if sigma < 0.0 {
        Err(row.error(format_args!("{sigma_name} is {sigma}, and must be 0 or more")))
    } else if sigma.is_nan() && !value.is_nan() {
        Err(row.error(format_args!("it has {name}, but {sigma_name} is missing")))
    } else {
        Ok(Noisy { value, sigma: if sigma < AS_GOOD_AS_INFINITE { sigma } else { f64::INFINITY } })
    }
}

/// Whether one of the given sigmas is infinite on some phase, which switches the whole sensor off.
fn is_switched_off(row: Row, sigma_names: [&str; 2]) -> bool {
    sigma_names.iter().flat_map(|name| row.values(name)).any(|&sigma| sigma >= AS_GOOD_AS_INFINITE)
}

/// The sensor's phases that enter a phase of the calculation, or with `None` a balanced one.
fn own_phases(row: Row, phase: Option<usize>) -> std::ops::Range<usize> {
    match (row.component.is_asymmetric, phase) {
        (false, _) => 0..1,
        (true, None) => 0..3,
        (true, Some(phase)) => phase..phase + 1,
    }
}

/// What turns a phasor on one of the sensor's phases into that of the calculation's phase.
fn turn(own: usize, phase: Option<usize>) -> Complex64 {
    BALANCED[(3 + phase.unwrap_or(0) - own) % 3]
}

/// Active (`part` 0) or reactive power in kW or kvar, in the sensor's own direction.
pub(super) fn power(row: Row, part: usize, phase: Option<usize>) -> Result<Noisy> {
    let (name, own_sigma) = [("p_measured", "p_sigma"), ("q_measured", "q_sigma")][part];
    let phases = own_phases(row, phase);
    let mut total = Noisy { value: 0.0, sigma: 0.0 };
    for own in phases.clone() {
        total = total.plus(if row.on_phase(own_sigma, own).is_nan() {
            // The variance of the apparent power is that of its two parts together.
            let apparent = measured(row, name, "power_sigma", own)?;
            Noisy { sigma: apparent.sigma / SQRT_2, ..apparent }
        } else {
            measured(row, name, own_sigma, own)?
        });
    }
    total.sigma *= (phases.len() as f64).sqrt();
    if is_switched_off(row, ["p_sigma", "q_sigma"]) {
        total.sigma = f64::INFINITY;
    }
    let shares = if phase.is_some() && !row.component.is_asymmetric { 3.0 } else { 1.0 };
    Ok(Noisy { value: total.value / (1e3 * shares), sigma: total.sigma / (1e3 * shares) })
}

/// A voltage in per unit.
pub(super) enum Voltage {
    Magnitude(Noisy),
    Phasor(Noisy<Complex64>),
}

pub(super) fn voltage(row: Row, node: Row, phase: Option<usize>) -> Result<Voltage> {
    let to_neutral = if row.component.is_asymmetric { 3.0_f64.sqrt() } else { 1.0 };
    let volts = node.positive("u_rated")? / to_neutral;
    let phases = own_phases(row, phase);
    let share = 1.0 / phases.len() as f64;
    let (mut mean, mut phasor) = (Noisy { value: 0.0, sigma: 0.0 }, Complex64::ZERO);
    for own in phases {
        let magnitude = measured(row, "u_measured", "u_sigma", own)?;
        let angle = row.on_phase("u_angle_measured", own);
        if magnitude.value < 0.0 || angle.is_infinite() {
            return Err(row.error("u_measured must be 0 or more, and its angle finite"));
        }
        let value = share * magnitude.value / volts;
        mean = Noisy { value: mean.value + value, sigma: magnitude.sigma / volts };
        phasor += Complex64::from_polar(value, angle) * turn(own, phase);
    }
    Ok(if phasor.is_nan() || mean.is_absent() {
        Voltage::Magnitude(mean)
    } else {
        Voltage::Phasor(Noisy { value: phasor, sigma: mean.sigma })
    })
}

/// A current in A: its two parts, or its magnitude if no angle is read.
pub(super) fn current(row: Row, phase: Option<usize>) -> Result<Vec<(Quantity, Noisy)>> {
    let phases = own_phases(row, phase);
    let share = 1.0 / phases.len() as f64;
    let zero = Noisy { value: 0.0, sigma: 0.0 };
    let (mut mean, mut parts, mut is_global) = (zero, Some([zero; 2]), false);
    for own in phases {
        let magnitude = measured(row, "i_measured", "i_sigma", own)?.times(share);
        let angle = measured(row, "i_angle_measured", "i_angle_sigma", own)?;
        mean = mean.plus(magnitude);
        if angle.is_absent() || magnitude.is_absent() {
            parts = None;
            continue;
        }
        // A local angle is that by which the current lags its own phase's voltage, so it is not turned.
        is_global = row.choice("angle_measurement_type", &[false, true])?;
        let turned = if is_global { turn(own, phase) } else { Complex64::ONE };
        let unit = Complex64::cis(angle.value) * turned;
        // To second order in the angle's error, which keeps the sigma across a zero current above zero.
        let along = magnitude.sigma.hypot(magnitude.value * angle.sigma.powi(2) / SQRT_2);
        let across = magnitude.value.hypot(magnitude.sigma) * angle.sigma;
        let part = |own: f64, other: f64| Noisy {
            value: magnitude.value * own,
            sigma: (along * own).hypot(across * other),
        };
        parts = parts
            .map(|[re, im]| [re.plus(part(unit.re, unit.im)), im.plus(part(unit.im, unit.re))]);
    }
    let has_angle = row.values("i_angle_measured").iter().any(|angle| !angle.is_nan());
    if has_angle && is_switched_off(row, ["i_sigma", "i_angle_sigma"]) {
        mean.sigma = f64::INFINITY;
    }
    Ok(match parts {
        None => vec![(Quantity::CurrentA, mean)],
        Some([re, im]) if is_global => {
            vec![(Quantity::CurrentAlongA, re), (Quantity::CurrentAcrossA, im)]
        }
        Some([re, im]) => vec![(Quantity::ActiveCurrentA, re), (Quantity::ReactiveCurrentA, im)],
    })
}
