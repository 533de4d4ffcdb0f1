//! What the experiments share: the solar plants, the solvers and the measures of error.

use feederscope::{
    CoupledEstimator, Grid, GridState, Id, Loss, Metering, Snapshot,
    feeders::Scenario,
    sdp::{Relaxation, RelaxationOptions},
};
use feederscope_cli::Result;
use num_complex::Complex64;

/// The paper's conventional buses with solar plants, by its own numbers.
const SOLAR_BUSES: [usize; 6] = [2, 9, 13, 16, 24, 28];

/// A plant's capacity over its bus's load.
const SOLAR_PER_LOAD: f64 = 4.0;

/// The paper's weight of the regulariser.
const ALPHA: f64 = 2.0;

/// What an experiment hands back.
pub struct Outcome {
    /// CSV.
    pub table: String,
    /// SVG.
    pub plot: String,
    pub summary: Vec<String>,
}

/// `(bus, capacity in kW)` at each metered bus, and at each of the paper's other sites that is not unmetered.
pub fn solar_plants(grid: &Grid, scenario: Scenario) -> Vec<(Id, f64)> {
    let is_in = |list: &[u32], bus: &Id| list.iter().any(|id| Id::from(id) == *bus);
    let is_listed = |bus: &Id| SOLAR_BUSES.iter().any(|&number| grid.buses()[number].id == *bus);
    (grid.loads().iter())
        .map(|load| (load.place.bus.clone(), SOLAR_PER_LOAD * load.p_kw))
        .filter(|(bus, _)| is_in(scenario.metered(), bus) || is_listed(bus))
        .filter(|(bus, _)| !is_in(scenario.unmetered(), bus))
        .collect()
}

/// A way to estimate.
#[derive(Clone, Copy)]
pub enum Solver {
    /// The paper's coupled power flow, for exact readings.
    ExactRelaxation,
    /// The paper's coupled state estimation, in which unmetered buses only consume.
    Relaxation(Loss),
    /// The library's default method.
    Default(Loss),
}

impl Solver {
    pub fn is_relaxation(self) -> bool {
        !matches!(self, Self::Default(_))
    }

    pub fn name(self) -> &'static str {
        if self.is_relaxation() { "relaxation" } else { "default" }
    }

    /// The errors of its estimate, or `None` if it gives none.
    pub fn errors(
        self,
        metering: &Metering,
        snapshots: &[Snapshot],
        truth: &[GridState],
    ) -> Result<Option<Errors>> {
        let grid = metering.grid();
        let relax = |options: RelaxationOptions| {
            let relaxation = Relaxation::new(grid, metering, snapshots, &options.alpha(ALPHA))?;
            Ok(relaxation.solve()?.states)
        };
        let states = match self {
            Self::ExactRelaxation => relax(RelaxationOptions::new()),
            Self::Relaxation(loss) => relax(
                RelaxationOptions::new()
                    .consume_only(true)
                    .absolute_loss(loss == Loss::LeastAbsolute),
            ),
            Self::Default(loss) => {
                (CoupledEstimator::new(grid, metering)?.loss(loss).solve(snapshots))
                    .map(|estimate| estimate.states().to_vec())
            }
        };
        states.ok().map(|states| Errors::new(metering, &states, truth)).transpose()
    }
}

/// The sizes of the complex errors of one estimate, or of several.
#[derive(Default)]
pub struct Errors {
    /// Of each bus's voltage phasor.
    pub voltages_pu: Vec<f64>,
    /// Of each unmetered load.
    pub loads_kva: Vec<f64>,
    /// The windows that gave no estimate.
    pub failures: usize,
}

impl Errors {
    fn new(metering: &Metering, states: &[GridState], truth: &[GridState]) -> Result<Self> {
        let mut errors = Self::default();
        for (state, truth) in states.iter().zip(truth) {
            for place in metering.grid().places() {
                let [own, true_one] = [state.voltage(&place)?, truth.voltage(&place)?]
                    .map(|v| Complex64::from_polar(v.magnitude_pu, v.angle_deg.to_radians()));
                errors.voltages_pu.push((own - true_one).norm());
            }
            for place in metering.unmetered() {
                let (own, true_one) = (state.load(&place)?, truth.load(&place)?);
                errors
                    .loads_kva
                    .push((own.p_kw - true_one.p_kw).hypot(own.q_kvar - true_one.q_kvar));
            }
        }
        Ok(errors)
    }

    pub fn add(&mut self, other: Option<&Self>) {
        let Some(other) = other else { return self.failures += 1 };
        self.voltages_pu.extend(&other.voltages_pu);
        self.loads_kva.extend(&other.loads_kva);
        self.failures += other.failures;
    }

    /// The root mean squares, of the voltages and of the loads.
    pub fn rmse(&self) -> [f64; 2] {
        [&self.voltages_pu, &self.loads_kva]
            .map(|errors| (errors.iter().map(|e| e * e).sum::<f64>() / errors.len() as f64).sqrt())
    }

    /// The largest, of the voltages and of the loads.
    pub fn largest(&self) -> [f64; 2] {
        [&self.voltages_pu, &self.loads_kva]
            .map(|errors| errors.iter().copied().fold(0.0, f64::max))
    }
}

/// The middle value, or NaN if there is none.
pub fn median(values: &[f64]) -> f64 {
    if values.is_empty() {
        return f64::NAN;
    }
    let mut sorted = values.to_vec();
    sorted.sort_by(f64::total_cmp);
    (sorted[(sorted.len() - 1) / 2] + sorted[sorted.len() / 2]) / 2.0
}
