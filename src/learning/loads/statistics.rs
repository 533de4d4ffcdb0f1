//! Small estimators on series with gaps, which are NaN.

use serde::{Deserialize, Serialize};

use crate::learning::dense::{Matrix, inverse, times};

/// The correlations of two successive values between which a memory can be told from them.
const CORRELATION_RANGE: (f64, f64) = (0.05, 0.995);

/// A Gaussian belief. With a sigma of zero it is a certainty.
#[derive(Debug, Clone, Copy, PartialEq, Default, Serialize, Deserialize)]
#[serde(from = "[f64; 2]", into = "[f64; 2]")]
pub(in crate::learning) struct Guess {
    pub value: f64,
    pub sigma: f64,
}

impl Guess {
    pub const fn new(value: f64, sigma: f64) -> Self {
        Self { value, sigma }
    }

    /// The belief after independent evidence.
    pub fn and(self, other: Self) -> Self {
        let share = self.sigma.powi(2) / (self.sigma.powi(2) + other.sigma.powi(2));
        Self::new(self.value + share * (other.value - self.value), other.sigma * share.sqrt())
    }
}

impl From<[f64; 2]> for Guess {
    fn from([value, sigma]: [f64; 2]) -> Self {
        Self { value, sigma }
    }
}

impl From<Guess> for [f64; 2] {
    fn from(guess: Guess) -> Self {
        [guess.value, guess.sigma]
    }
}

pub(in crate::learning) fn mean(values: impl IntoIterator<Item = f64>) -> Option<f64> {
    let known = values.into_iter().filter(|value| value.is_finite());
    let (sum, count) = known.fold((0.0, 0.0), |(sum, count), value| (sum + value, count + 1.0));
    (count > 0.0).then(|| sum / count)
}

/// The mean of some weighted values and of a default that counts as `weight` of them.
pub(super) fn blend(
    default: f64,
    weight: f64,
    values: impl IntoIterator<Item = (f64, f64)>,
) -> f64 {
    let known = values.into_iter().filter(|(value, _)| value.is_finite());
    let sums = known.fold((default * weight, weight), |sums, (value, weight)| {
        (sums.0 + value * weight, sums.1 + weight)
    });
    sums.0 / sums.1
}

pub(super) fn correlation(series: &[f64]) -> Option<f64> {
    let lagged = mean(series.windows(2).map(|pair| pair[0] * pair[1]))?;
    let variance =
        mean(series.iter().map(|value| value * value)).filter(|variance| *variance > 0.0)?;
    Some((lagged / variance).clamp(CORRELATION_RANGE.0, CORRELATION_RANGE.1))
}

/// The logarithm of the seconds over which a series about zero forgets its past.
pub(super) fn log_memory(series: &[f64], interval_s: f64) -> Option<f64> {
    correlation(series).map(|correlation| (-interval_s / correlation.ln()).ln())
}

/// Bayesian linear regression of values with noise `sigma` on their terms.
pub(super) fn regress<const N: usize>(
    rows: impl Iterator<Item = ([f64; N], f64)>,
    prior: &[Guess; N],
    sigma: f64,
) -> [Guess; N] {
    // In units of the prior's sigmas, which may then be zero.
    let (mut information, mut pull) = (Matrix::identity(N, N), [0.0; N]);
    for (terms, value) in rows.filter(|(_, value)| value.is_finite()) {
        let missed = (value - (0..N).map(|k| terms[k] * prior[k].value).sum::<f64>()) / sigma;
        let scaled: [f64; N] = std::array::from_fn(|k| terms[k] * prior[k].sigma / sigma);
        for k in 0..N {
            pull[k] += scaled[k] * missed;
            crate::learning::dense::add_scaled(information.col_as_slice_mut(k), scaled[k], &scaled);
        }
    }
    let Some(covariance) = inverse(&information) else { return *prior };
    let moved = times(covariance.as_ref(), &pull);
    std::array::from_fn(|k| {
        Guess::new(
            prior[k].value + prior[k].sigma * moved[k],
            prior[k].sigma * covariance[(k, k)].sqrt(),
        )
    })
}

/// The slope of a line through some points, of which `prior` is known beforehand.
pub(super) fn slope(points: &[(f64, f64)], prior: Guess) -> f64 {
    let centre =
        [mean(points.iter().map(|point| point.0)), mean(points.iter().map(|point| point.1))];
    let [Some(x), Some(y)] = centre else { return prior.value };
    let width: f64 = points.iter().map(|point| (point.0 - x).powi(2)).sum();
    if points.len() < 4 || width < 1e-6 {
        return prior.value;
    }
    let fitted = points.iter().map(|point| (point.0 - x) * (point.1 - y)).sum::<f64>() / width;
    let missed: f64 =
        points.iter().map(|point| (point.1 - y - fitted * (point.0 - x)).powi(2)).sum();
    prior
        .and(Guess::new(fitted, (missed / (points.len() - 2) as f64 / width).sqrt().max(1e-3)))
        .value
}
