//! Random numbers, and the range checks that the simulator's options share.

use std::ops::RangeInclusive;

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use rand_distr::StandardNormal;

use crate::error::{Error, Result};

/// What numbers are drawn for. Each has its own stream, so that one seed may serve all of them, and so that
/// a change of the meters leaves the truth as it was.
#[derive(Clone, Copy)]
pub(super) enum Stream {
    Feeder,
    Loads,
    Drift,
    Solar,
    Noise,
    Records,
    Unaccounted,
}

pub(super) struct Random(ChaCha8Rng);

impl Random {
    pub fn new(seed: u64, stream: Stream) -> Self {
        let mut generator = ChaCha8Rng::seed_from_u64(seed);
        generator.set_stream(stream as u64);
        Self(generator)
    }

    pub fn normal(&mut self) -> f64 {
        self.0.sample(StandardNormal)
    }

    pub fn between(&mut self, low: f64, high: f64) -> f64 {
        low + (high - low) * self.0.random::<f64>()
    }

    pub fn chance(&mut self, probability: f64) -> bool {
        self.0.random::<f64>() < probability
    }

    pub fn below(&mut self, count: usize) -> usize {
        self.0.random_range(0..count)
    }
}

/// Refuses an option that is outside `range`, or not a number.
pub(super) fn within(name: &str, value: f64, range: RangeInclusive<f64>) -> Result<()> {
    if range.contains(&value) {
        return Ok(());
    }
    let rule = match (*range.start(), *range.end()) {
        (f64::MIN, f64::MAX) => "finite".into(),
        (low, f64::MAX) => format!("finite and at least {low}"),
        (low, high) => format!("from {low} to {high}"),
    };
    Err(Error::option(name, format!("it is {value}, and must be {rule}")))
}
