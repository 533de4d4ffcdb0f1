//! Estimates beside a simulation's truth.

use feederscope::Measured;

/// The half-width of a 95 % interval, in sigmas.
const BAND_SIGMAS: f64 = 1.96;

#[derive(Clone, Copy, Default)]
pub struct Errors {
    count: usize,
    truth: f64,
    squares: f64,
    variances: f64,
    covered: usize,
}

impl Errors {
    pub fn add(&mut self, estimate: Measured, truth: f64) {
        let error = estimate.value - truth;
        self.count += 1;
        self.truth += truth;
        self.squares += error * error;
        self.variances += estimate.sigma * estimate.sigma;
        self.covered += usize::from(error.abs() <= BAND_SIGMAS * estimate.sigma);
    }

    pub fn join(&mut self, other: &Self) {
        self.count += other.count;
        self.truth += other.truth;
        self.squares += other.squares;
        self.variances += other.variances;
        self.covered += other.covered;
    }

    fn mean(&self, sum: f64) -> f64 {
        sum / self.count as f64
    }

    pub fn true_mean(&self) -> f64 {
        self.mean(self.truth)
    }

    pub fn rmse(&self) -> f64 {
        self.mean(self.squares).sqrt()
    }

    /// The share of the errors that lie within their 95 % intervals.
    pub fn covered_percent(&self) -> f64 {
        100.0 * self.mean(self.covered as f64)
    }

    /// The columns that compare an estimate's error with its own error bar.
    pub fn cells(&self, digits: usize) -> String {
        let (sigma, covered) = (self.mean(self.variances).sqrt(), self.covered_percent());
        format!("{:>10.digits$} {sigma:>12.digits$} {covered:>11.0} %", self.rmse())
    }
}
