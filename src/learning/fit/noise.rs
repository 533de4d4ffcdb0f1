//! The meters' real noise, by MacKay's update: a variance is its squared residuals over their degrees of freedom.
//!
//! Meters of one class share a factor on their stated variances, about which each has its own with heavy tails.
//! So a meter that is seldom checked goes with its class, and one that does not fit loses its own weight alone.

use crate::learning::problem::MeterModel;

/// The sigma of the logarithm of a class's factor, and the scale of a meter's about it.
const LOG_SIGMAS: [f64; 2] = [2.0, 0.4];
/// The degrees of freedom of the latter.
const TAILS: f64 = 3.0;
/// No meter is taken to be more than fifty times as good as stated.
const LEAST_LOG_FACTOR: f64 = -7.8;
/// The most that the logarithm falls in one pass, while the misfit of the constants is still being removed.
const LARGEST_FALL: f64 = 2.5;

/// The logarithms of the factors on the stated variances.
#[derive(Debug, Clone, PartialEq)]
pub(in crate::learning) struct Noise {
    pub channels: Vec<f64>,
    pub classes: [f64; MeterModel::CLASSES],
}

impl Noise {
    pub fn log_prior(&self, meters: &[MeterModel]) -> f64 {
        let own = |(factor, meter): (&f64, &MeterModel)| {
            (TAILS + 1.0)
                * (((factor - self.classes[meter.class]) / LOG_SIGMAS[1]).powi(2) / TAILS).ln_1p()
        };
        let shared: f64 = self.classes.iter().map(|factor| (factor / LOG_SIGMAS[0]).powi(2)).sum();
        -(shared + self.channels.iter().zip(meters).map(own).sum::<f64>()) / 2.0
    }

    /// The next factors, from each channel's sum of squared residuals and its degrees of freedom.
    pub fn updated(&self, meters: &[MeterModel], sums: &[[f64; 2]]) -> Self {
        // Each channel's evidence as a value and a weight.
        let evidence = |(factor, &[squares, freedom]): (&f64, &[f64; 2])| match freedom > 1e-9 {
            true => (factor + (squares / freedom).ln().max(-LARGEST_FALL), freedom / 2.0),
            false => (*factor, 0.0),
        };
        let evidence: Vec<(f64, f64)> = self.channels.iter().zip(sums).map(evidence).collect();
        let mut next =
            Self { channels: evidence.iter().map(|seen| seen.0).collect(), classes: self.classes };
        for _ in 0..20 {
            let variance = |(factor, meter): (&f64, &MeterModel)| {
                (TAILS * LOG_SIGMAS[1].powi(2) + (factor - next.classes[meter.class]).powi(2))
                    / (TAILS + 1.0)
            };
            let variances: Vec<f64> = next.channels.iter().zip(meters).map(variance).collect();
            let mut sums = [(0.0, LOG_SIGMAS[0].powi(-2)); MeterModel::CLASSES];
            for ((&(value, weight), variance), meter) in evidence.iter().zip(&variances).zip(meters)
            {
                let (sum, weight) = (&mut sums[meter.class], weight / (1.0 + weight * variance));
                *sum = (sum.0 + weight * value, sum.1 + weight);
            }
            next.classes = sums.map(|(sum, weight)| (sum / weight).max(LEAST_LOG_FACTOR));
            for (((factor, &(value, weight)), variance), meter) in
                next.channels.iter_mut().zip(&evidence).zip(&variances).zip(meters)
            {
                let class = next.classes[meter.class];
                *factor = (class + (value - class) * weight * variance / (1.0 + weight * variance))
                    .max(LEAST_LOG_FACTOR);
            }
        }
        next
    }
}
