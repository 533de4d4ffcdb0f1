//! The quantities whose error a plan is to lower, and that error.

use std::sync::Arc;

use num_complex::Complex64;

use crate::{
    error::{Error, Result},
    grid::Place,
    jacobian::{GridState, window::Window},
    metering::{Accuracy, Metering, Sensor, Tolerances, meter::Meter},
    solvers::posterior::Posterior,
};

/// An undetermined quantity counts with this multiple of the sigma that the broad priors leave it. No finite
/// sigma is reported as more than that multiple, so a plan gains nothing by leaving a quantity open.
const OPEN_INFLATION: f64 = 1.5;
/// A variance that is lower by less than this share is no improvement.
pub(super) const ROUNDING: f64 = 1e-9;

/// The loads or the voltages whose expected error is to be small.
///
/// The error is the root mean square of their sigmas over all snapshots. The default is
/// [`unmetered_loads`](Self::unmetered_loads), or where there are none [`all_voltages`](Self::all_voltages).
///
/// ```
/// use feederscope::{feeders::{self, Scenario}, planning::{Placement, Target}};
///
/// let grid = feeders::ieee34();
/// let advice = Placement::new(&grid, &Scenario::C.metering(&grid)?)
///     .target(Target::voltages([890, 848]))
///     .best_within(1.0)?;
/// assert_eq!(advice.after().unit(), "pu");
/// # Ok::<(), feederscope::Error>(())
/// ```
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Target(Choice);

#[derive(Debug, Clone, Default, PartialEq)]
enum Choice {
    #[default]
    Automatic,
    UnmeteredLoads,
    AllVoltages,
    Loads(Vec<Place>),
    Voltages(Vec<Place>),
}

impl Target {
    /// The active and reactive power of each load that is unmetered to begin with.
    pub fn unmetered_loads() -> Self {
        Self(Choice::UnmeteredLoads)
    }

    /// The active and reactive power at the given places.
    pub fn loads(places: impl IntoIterator<Item = impl Into<Place>>) -> Self {
        Self(Choice::Loads(places.into_iter().map(Into::into).collect()))
    }

    /// The voltage magnitude of each energised bus, or of each of its phases.
    pub fn all_voltages() -> Self {
        Self(Choice::AllVoltages)
    }

    /// The voltage magnitude at the given places.
    pub fn voltages(places: impl IntoIterator<Item = impl Into<Place>>) -> Self {
        Self(Choice::Voltages(places.into_iter().map(Into::into).collect()))
    }
}

/// A target that has been found in a grid, with the accuracy of the meters that are to reveal it.
#[derive(Debug, Clone)]
pub(super) struct Goal {
    /// They all have one unit, and there is at least one.
    pub sensors: Vec<Sensor>,
    pub meters: Vec<Meter>,
    pub accuracy: Accuracy,
    pub tolerances: Tolerances,
}

impl Goal {
    pub fn new(target: &Target, metering: &Metering, accuracy: Accuracy) -> Result<Self> {
        accuracy.check()?;
        let grid = metering.grid();
        let has_unmetered = metering.unmetered().next().is_some();
        let mut sensors: Vec<Sensor> = match &target.0 {
            Choice::Automatic | Choice::UnmeteredLoads if has_unmetered => {
                metering.unmetered().flat_map(Sensor::power).collect()
            }
            Choice::UnmeteredLoads => {
                return Err(Error::option("target", "the metering has no unmetered load"));
            }
            Choice::Automatic | Choice::AllVoltages => {
                let nodes = 0..grid.network().topology.nodes();
                let live = nodes.filter(|&node| grid.network().topology.is_live(node));
                live.filter_map(|node| grid.node_place(node)).map(Sensor::voltage).collect()
            }
            Choice::Loads(places) => places.iter().flat_map(Sensor::power).collect(),
            Choice::Voltages(places) => places.iter().map(Sensor::voltage).collect(),
        };
        let mut seen = rustc_hash::FxHashSet::default();
        sensors.retain(|sensor| seen.insert(sensor.clone()));
        if sensors.is_empty() {
            return Err(Error::option("target", "it names no place"));
        }
        let resolve = |sensor: &Sensor| {
            let name = format!("target at {}", sensor.site);
            Meter::resolve(grid, sensor, &name)?
                .ok_or_else(|| Error::option(&name, "no source reaches it"))
        };
        let meters = sensors.iter().map(resolve).collect::<Result<_>>()?;
        Ok(Self { sensors, meters, accuracy, tolerances: Tolerances::exact() })
    }

    /// The linearised problem of a metering at a window's state.
    pub fn posterior(
        &self,
        metering: &Metering,
        snapshots: usize,
        state: Arc<Vec<Complex64>>,
    ) -> Posterior {
        let mut window = Window::planned(metering, snapshots);
        window.read_at(metering.grid(), &state, &self.accuracy, &self.tolerances);
        Posterior::expected(metering.grid(), window, state)
    }

    /// The sum of the variances, in pu², with the broad priors as they are. Unlike the score it is smooth, and
    /// takes one factorisation.
    pub fn variance(&self, posterior: &Posterior) -> f64 {
        let of_snapshot = |snapshot| -> f64 {
            self.meters.iter().map(|meter| posterior.variance(snapshot, meter, false)).sum()
        };
        let total: f64 = (0..posterior.window.snapshots).map(of_snapshot).sum();
        if total.is_nan() { f64::INFINITY } else { total }
    }

    /// Scores the sigmas that would be reported.
    pub fn score(&self, posterior: &Posterior) -> Score {
        let mut score = Score { is_open: false, variance: 0.0 };
        for snapshot in 0..posterior.window.snapshots {
            for meter in &self.meters {
                let sigma = posterior.sigma(snapshot, meter);
                // A voltage may be called undetermined although it is known better than one that is not.
                score.is_open |= !sigma.is_finite() && !meter.quantity.is_voltage();
                score.variance += match sigma.is_finite() {
                    true => sigma * sigma,
                    false => OPEN_INFLATION.powi(2) * posterior.variance(snapshot, meter, false),
                };
            }
        }
        if score.variance.is_nan() {
            Score { is_open: true, variance: f64::INFINITY }
        } else {
            score
        }
    }
}

/// How well a goal is reached. To determine all of its loads comes first, and the least variance second.
#[derive(Debug, Clone, Copy, PartialEq, PartialOrd)]
pub(super) struct Score {
    /// Whether any of its loads is undetermined.
    pub is_open: bool,
    /// The sum of their variances over the snapshots, in pu².
    pub variance: f64,
}

impl Score {
    /// Whether it is better by more than rounding.
    pub fn beats(self, other: Self) -> bool {
        self < Self { variance: other.variance * (1.0 - ROUNDING), ..other }
    }
}

/// The state of the window that has a snapshot at each of the given states.
pub(super) fn window_state<'a>(
    states: impl IntoIterator<Item = &'a GridState>,
) -> Arc<Vec<Complex64>> {
    let mut window = Vec::new();
    states.into_iter().for_each(|state| window.extend_from_slice(state.unknowns()));
    Arc::new(window)
}
