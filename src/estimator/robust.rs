//! The WLAV and Huber losses, as least squares with weights that are found again and again.

use super::{fit::Fit, options::Loss};
use crate::{jacobian::window::Observation, solvers::summary::SolverStop};

/// Where Huber's loss turns linear, in sigmas. It then keeps 96 % of the efficiency of least squares.
const HUBER_KNEE: f64 = 1.5;
/// The absolute value is rounded off within this many sigmas of zero, which bounds the weights.
const ROUNDING: f64 = 0.005;
/// The weights have settled when no residual moves by more than this many sigmas in a round…
const SETTLED: f64 = 1e-3;
/// …or when the loss falls by less than this share. WLAV's optimum can be a whole flat face.
const FLAT: f64 = 1e-7;
/// The former widens with the square of the rounds over this many, as WLAV creeps toward its last digits.
const PATIENCE: f64 = 50.0;
const MOST_ROUNDS: usize = 300;

impl Loss {
    /// The cost of a residual of `size` sigmas, scaled to sit beside squared ones.
    fn cost(self, size: f64) -> f64 {
        let (knee, slope) = self.shape();
        if size <= knee { slope / knee * size * size } else { slope * (2.0 * size - knee) }
    }

    /// The weight at which a square has the same slope there.
    fn weight(self, size: f64) -> f64 {
        let (knee, slope) = self.shape();
        slope / size.max(knee)
    }

    /// Where the cost turns linear, and half its slope from there on. For WLAV that is √2, which makes it
    /// the likelihood of Laplace noise with the reading's sigma.
    fn shape(self) -> (f64, f64) {
        if self == Self::LeastAbsolute {
            (ROUNDING, std::f64::consts::SQRT_2)
        } else {
            (HUBER_KNEE, HUBER_KNEE)
        }
    }

    /// How much larger the errors are than those of least squares, under Gaussian noise.
    pub(super) fn inefficiency(self) -> f64 {
        match self {
            Self::LeastSquares | Self::Huber => 1.0,
            Self::LeastAbsolute => std::f64::consts::FRAC_PI_2.sqrt(),
        }
    }
}

impl Fit<'_> {
    /// Minimises a robust loss on the readings, from the least-squares optimum. Drifts and forecasts stay
    /// quadratic, and exact readings exact.
    ///
    /// It leaves the observations with Huber's weights, so that an outlier does not narrow the error bars.
    pub fn reweight(&mut self, loss: Loss) {
        self.given = Some((self.window.clone(), self.problem().objective(&self.state).noisy));
        let given: Vec<f64> =
            self.window.observations.iter().map(|observation| observation.sigma).collect();
        let sizes_at = |fit: &Self| -> Vec<f64> {
            let size = |(observation, &sigma): (&Observation, &f64)| {
                if sigma > 0.0 {
                    observation.residual(fit.predict(observation)).abs() / sigma
                } else {
                    0.0
                }
            };
            fit.window.observations.iter().zip(&given).map(size).collect()
        };
        let weigh = |fit: &mut Self, loss: Loss, sizes: &[f64]| {
            for ((observation, sigma), &size) in
                fit.window.observations.iter_mut().zip(&given).zip(sizes)
            {
                observation.sigma = sigma / loss.weight(size).sqrt();
            }
        };

        let (mut sizes, mut total, mut settled) = (sizes_at(self), f64::INFINITY, false);
        for round in 0..MOST_ROUNDS {
            // The first rounds are Huber's, or a reading that least squares happens to fit would hold on.
            let is_warming = round < 3 && loss != Loss::Huber;
            weigh(self, if is_warming { Loss::Huber } else { loss }, &sizes);
            if self.has_converged() {
                self.resume()
            } else {
                self.optimise()
            }
            let new = sizes_at(self);
            let moved =
                new.iter().zip(&sizes).map(|(new, old)| (new - old).abs()).fold(0.0, f64::max);
            let new_total: f64 = new.iter().map(|&size| loss.cost(size)).sum();
            settled = !is_warming
                && (moved < SETTLED * (1.0 + round as f64 / PATIENCE).powi(2)
                    || ((total - new_total).abs() < FLAT * new_total && moved < 0.1));
            (sizes, total) = (new, new_total);
            if settled || (round > 2 && !self.has_converged()) {
                break;
            }
        }
        if !settled && self.has_converged() {
            self.summary.stop = SolverStop::IterationLimit;
        }
        weigh(self, Loss::Huber, &sizes);
    }
}
