//! The choices that a user makes for an estimator.

use crate::sdp::RelaxationOptions;

/// How the estimate is found.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
#[non_exhaustive]
pub enum Method {
    /// The optimum, by Gauss-Newton, from further [starts](crate::SolverStart) if the first fails or may have
    /// led to a false minimum.
    #[default]
    Auto,
    /// Gauss-Newton, without the relaxation's start and the random ones.
    Newton,
    /// The paper's semidefinite relaxation. Its answer is seldom the optimum, and its error bars say so.
    Relaxation,
}

/// What a residual of `r` sigmas costs.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
#[non_exhaustive]
pub enum Loss {
    /// `r²`: weighted least squares (WLS), the best choice for Gaussian noise.
    #[default]
    LeastSquares,
    /// `|r|`: weighted least absolute value (WLAV), which a few gross errors hardly move.
    LeastAbsolute,
    /// `r²` up to 1.5 sigmas and linear beyond: nearly as robust, and nearly as precise as least squares.
    Huber,
}

#[derive(Debug, Clone)]
pub(super) struct Settings {
    pub method: Method,
    pub loss: Loss,
    pub relaxation: RelaxationOptions,
    pub most_iterations: usize,
    pub reject_bad_data: bool,
    pub rejection_threshold: f64,
    pub follow_steps: bool,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            method: Method::default(),
            loss: Loss::default(),
            relaxation: RelaxationOptions::default(),
            most_iterations: 200,
            reject_bad_data: false,
            // One sound reading in 16,000 lies further out.
            rejection_threshold: 4.0,
            follow_steps: false,
        }
    }
}

impl Settings {
    /// The normalised residual from which a reading is rejected, if any is.
    pub fn reject_above(&self) -> Option<f64> {
        self.reject_bad_data.then_some(self.rejection_threshold)
    }
}
