//! How well the readings fit an estimate.

use statrs::function::gamma::checked_gamma_ur;

use super::{
    estimate::{Basis, Estimate},
    solved::Solved,
};
use crate::{jacobian::system::Origin, metering::Sensor, solvers::problem::misfits};

/// Below this share of a reading's variance, what is left in its residual is rounding.
const LEAST_REDUNDANCY: f64 = 1e-10;
/// An error is noticed from this normalised residual on.
const NOTICED: f64 = 4.0;
/// A reading is critical if it could be off by the whole feeder's load, or by this many pu of voltage, unnoticed.
const WHOLE_VOLTAGE: f64 = 0.5;

/// The chance below which [`ChiSquare::passes`] fails.
const SIGNIFICANCE: f64 = 0.001;

/// The test of whether the readings, the drifts and the forecasts agree within their sigmas.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
pub struct ChiSquare {
    /// The sum of the squared residuals, each in its own sigmas.
    pub objective: f64,
    /// What that sum should be on average: the rows, less the unknowns that they determine.
    pub degrees_of_freedom: usize,
    /// The chance of so large a sum from sound data. `None` without redundancy, when nothing can be checked.
    pub p_value: Option<f64>,
}

impl ChiSquare {
    /// False if sound data would fit this badly less than once in a thousand windows. Then some reading, sigma,
    /// drift or line is wrong, and the error bars are too narrow.
    pub fn passes(&self) -> bool {
        self.p_value.is_none_or(|chance| chance >= SIGNIFICANCE)
    }

    /// Whether the readings fit so much better than their sigmas say that those must be too wide, by
    /// a factor of 1.4 or more. The error bars are then too wide as well, unless the meters' errors are fixed ones.
    pub fn is_too_good(&self) -> bool {
        self.p_value.is_some_and(|chance| 1.0 - chance < SIGNIFICANCE)
            && 2.0 * self.objective < self.degrees_of_freedom as f64
    }

    /// The test of a sum of squares.
    pub(crate) fn new(objective: f64, degrees_of_freedom: usize) -> Self {
        let tail = || match objective {
            0.0 => 1.0,
            _ => checked_gamma_ur(degrees_of_freedom as f64 / 2.0, objective / 2.0).unwrap_or(0.0),
        };
        Self { objective, degrees_of_freedom, p_value: (degrees_of_freedom > 0).then(tail) }
    }
}

/// One reading beside its estimate, in the reading's unit.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Residual {
    /// The position of its snapshot in the window.
    pub snapshot: usize,
    /// Its position among that snapshot's readings.
    pub reading_index: usize,
    /// What it is of.
    pub sensor: Sensor,
    /// The reading less the estimate.
    pub residual: f64,
    /// The residual over its own standard deviation; beyond 4 it is suspect.
    /// `None` if the reading is exact or critical.
    pub normalised: Option<f64>,
    /// The smallest error in it that would stand out, by 4 sigma. Infinite if it is critical.
    pub detectable_error: f64,
}

impl Residual {
    /// Whether no other reading checks it, so that the estimate follows it however wrong it is: by the whole
    /// feeder's load, or by half the voltage.
    pub fn is_critical(&self) -> bool {
        self.detectable_error.is_infinite()
    }
}

impl Estimate {
    /// The sum of the squared residuals of the noisy readings, drifts, power factors and forecasts, each in
    /// its own sigmas. The broad priors are no part of it.
    pub fn objective(&self) -> f64 {
        match &self.parts.basis {
            Basis::Solved(solved) => solved.tally().0,
            Basis::Outside(outside) => outside.chi_square.objective,
        }
    }

    /// Tests whether everything that went in agrees within its sigmas. Under a robust loss it is the
    /// least-squares fit that is tested.
    pub fn chi_square(&self) -> ChiSquare {
        match &self.parts.basis {
            Basis::Solved(solved) => solved.chi_square(),
            Basis::Outside(outside) => outside.chi_square,
        }
    }

    /// The residual of each reading that was used, by snapshot.
    pub fn residuals(&self) -> Vec<Residual> {
        match &self.parts.basis {
            Basis::Solved(solved) => solved.residuals(),
            Basis::Outside(outside) => (outside.residuals)(),
        }
    }
}

impl Solved {
    fn given_sigma(&self, index: usize) -> f64 {
        self.given_sigmas
            .get(index)
            .copied()
            .unwrap_or(self.posterior.window.observations[index].sigma)
    }

    /// The objective, the rows, and the exact readings among them.
    fn tally(&self) -> (f64, usize, usize) {
        let (posterior, mut tally) = (&self.posterior, (0.0, 0, 0));
        misfits(
            posterior.grid.network(),
            &posterior.window,
            self.answer(),
            |origin, residual, mut sigma| {
                if let Origin::Reading(index) = origin {
                    sigma = self.given_sigma(index as usize);
                    tally.2 += usize::from(sigma == 0.0);
                }
                tally.0 +=
                    if sigma > 0.0 { (residual / sigma.max(posterior.floor)).powi(2) } else { 0.0 };
                tally.1 += 1;
            },
        );
        let (remembered, rows) = posterior.problem(false).memory_misfit(self.answer());
        (tally.0 + remembered, tally.1 + rows, tally.2)
    }

    fn chi_square(&self) -> ChiSquare {
        let (posterior, (objective, rows, exact)) = (&self.posterior, self.tally());
        let objective = self.least_squares.unwrap_or(objective);
        let (network, window) = (posterior.grid.network(), &posterior.window);
        let topology = &network.topology;
        // The power flow leaves free each port's power and each root's voltage, but for the root's own power.
        let ports: usize = window.injecting.iter().map(|ports| ports.count_ones() as usize).sum();
        let tied = topology.sources.iter().filter(|(_, free_phases)| !free_phases).count()
            * (topology.width - 1);
        let references = window.synchronised(network).iter().filter(|fixed| !**fixed).count();
        let unknowns =
            (2 * ports.saturating_sub(tied) * window.snapshots).saturating_sub(references);
        let mut freedom = rows as f64 - unknowns as f64 + posterior.fixed_by_priors();
        if exact > 0 {
            // Exact readings that repeat each other add nothing to the objective.
            let repeats =
                (0..window.observations.len()).filter(|&index| self.given_sigma(index) == 0.0);
            freedom -= repeats.map(|index| self.redundancy(index)).sum::<f64>();
        }
        ChiSquare::new(objective, freedom.round().max(0.0) as usize)
    }

    /// The share of an observation's variance that is left in its residual.
    fn redundancy(&self, index: usize) -> f64 {
        let posterior = &self.posterior;
        let observation = &posterior.window.observations[index];
        let (snapshot, sigma) =
            (observation.snapshot as usize, observation.sigma.max(posterior.floor));
        // A sharp reading of something that is a small difference of vague unknowns needs the factor itself.
        let variance = if observation.sigma < 1e-7
            && crate::solvers::priors::read_port(
                posterior.grid.network(),
                &posterior.window,
                &observation.meter,
            )
            .is_none()
        {
            posterior
                .linear(true)
                .factor
                .variance(&posterior.gradient(snapshot..snapshot + 1, &[observation.meter]))
        } else {
            posterior.variance(snapshot, &observation.meter, true)
        };
        (1.0 - variance / (sigma * sigma)).clamp(0.0, 1.0)
    }

    fn residuals(&self) -> Vec<Residual> {
        let posterior = &self.posterior;
        let mut residuals = Vec::with_capacity(posterior.window.observations.len());
        misfits(
            posterior.grid.network(),
            &posterior.window,
            self.answer(),
            |origin, residual, _| {
                let Origin::Reading(index) = origin else { return };
                let observation = &posterior.window.observations[index as usize];
                let (sigma, redundancy) =
                    (self.given_sigma(index as usize), self.redundancy(index as usize));
                let detectable = NOTICED * sigma.max(posterior.floor) / redundancy.sqrt();
                let whole = if observation.meter.quantity.is_voltage() {
                    WHOLE_VOLTAGE
                } else {
                    posterior.priors.feeder_size
                };
                let is_critical = redundancy < if sigma > 0.0 { LEAST_REDUNDANCY } else { 1e-4 }
                    || (detectable > whole && redundancy < 0.01);
                let is_checked = sigma > 0.0 && !is_critical;
                residuals.extend(observation.meter.sensor(&posterior.grid).map(|sensor| {
                    Residual {
                        snapshot: observation.snapshot as usize,
                        reading_index: observation.reading as usize,
                        sensor,
                        residual: residual * observation.meter.scale(&posterior.grid),
                        normalised: is_checked
                            .then(|| residual / (sigma.max(posterior.floor) * redundancy.sqrt())),
                        detectable_error: if is_critical {
                            f64::INFINITY
                        } else {
                            detectable * observation.meter.scale(&posterior.grid)
                        },
                    }
                }));
            },
        );
        residuals
    }
}
