//! How well the readings fit an estimate.

use statrs::function::gamma::checked_gamma_ur;

use super::{
    estimate::{Basis, Estimate},
    solved::Solved,
    suspects::LEAST_REDUNDANCY,
};
use crate::{
    jacobian::{
        factors::Factor,
        window::{Observation, Window},
    },
    metering::Sensor,
    solvers::{
        priors::read_port,
        problem::{Objective, Problem},
    },
};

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
            Basis::Solved(solved) => solved.objective().noisy,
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
    /// The window with the sigmas that it came with.
    fn given(&self) -> &Window {
        self.given.as_ref().map_or(&self.posterior.window, |given| &given.0)
    }

    fn objective(&self) -> Objective {
        Problem { window: self.given(), ..self.posterior.problem(false) }.objective(self.answer())
    }

    pub fn chi_square(&self) -> ChiSquare {
        let (posterior, Objective { noisy, rows, .. }) = (&self.posterior, self.objective());
        let objective = self.given.as_ref().map_or(noisy, |given| given.1);
        let (network, window) = (posterior.grid.network(), &posterior.window);
        let topology = &network.topology;
        // The power flow leaves free each port's power and each root's voltage, but for the root's own power.
        let ports: usize = window.injecting.iter().map(|ports| ports.count_ones() as usize).sum();
        let tied = topology.sources.iter().filter(|(_, free_phases)| !free_phases).count()
            * (topology.width - 1);
        let references = window.synchronised(network).iter().filter(|fixed| !**fixed).count();
        let unknowns = (2 * ports.saturating_sub(tied) * window.snapshots + 2 * window.shared())
            .saturating_sub(references);
        let mut freedom = rows as f64 - unknowns as f64 + posterior.fixed_by_priors();
        // Exact readings that repeat each other add nothing to the objective.
        let exact =
            self.given().observations.iter().enumerate().filter(|(_, one)| one.sigma == 0.0);
        freedom -= exact.map(|(index, _)| self.redundancy(index)).sum::<f64>();
        ChiSquare::new(objective, freedom.round().max(0.0) as usize)
    }

    /// The share of an observation's variance that is left in its residual.
    pub fn redundancy(&self, index: usize) -> f64 {
        let posterior = &self.posterior;
        let observation = &posterior.window.observations[index];
        let (snapshot, sigma) =
            (observation.snapshot as usize, observation.sigma.max(posterior.floor));
        // A sharp reading of something that is a small difference of vague unknowns needs the factor itself.
        let variance = if observation.span > 1
            || observation.sigma < 1e-7
                && read_port(posterior.grid.network(), &posterior.window, &observation.meter)
                    .is_none()
        {
            posterior
                .linear(true)
                .factor
                .variance(&posterior.gradient(observation.snapshots(), &[observation.meter]))
        } else {
            posterior.variance(snapshot, &observation.meter, true)
        };
        (1.0 - variance / (sigma * sigma)).clamp(0.0, 1.0)
    }

    fn residuals(&self) -> Vec<Residual> {
        let (posterior, window) = (&self.posterior, self.given());
        let at = window.at(posterior.grid.network(), self.answer());
        let of_reading = |(index, observation): (usize, &Observation)| {
            let snapshot = (observation.snapshot as usize).checked_sub(self.first)?;
            let (residual, redundancy) =
                (Factor::Reading(index, observation).residual_at(&at), self.redundancy(index));
            let (meter, is_exact) = (&observation.meter, observation.sigma == 0.0);
            let (sigma, unit) =
                (observation.sigma.max(posterior.floor), meter.scale(&posterior.grid));
            let detectable = NOTICED * sigma / redundancy.sqrt();
            let whole = if meter.quantity.is_voltage() {
                WHOLE_VOLTAGE
            } else {
                posterior.priors.feeder_size
            };
            let is_critical = redundancy < if is_exact { 1e-4 } else { LEAST_REDUNDANCY }
                || (detectable > whole && redundancy < 0.01);
            Some(Residual {
                snapshot,
                reading_index: observation.reading as usize,
                sensor: meter.sensor(&posterior.grid)?,
                residual: residual * unit,
                normalised: (!is_exact && !is_critical)
                    .then(|| residual / (sigma * redundancy.sqrt())),
                detectable_error: if is_critical { f64::INFINITY } else { detectable * unit },
            })
        };
        window.observations.iter().enumerate().filter_map(of_reading).collect()
    }
}
