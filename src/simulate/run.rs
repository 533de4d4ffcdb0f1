//! A feeder's true states over time, and what its meters read of them.

use std::collections::BTreeMap;

use num_complex::Complex64;

use super::{
    noise,
    profile::{LOAD_VARIATION, Swing, daily_shape},
    random::{Random, Stream, within},
};
use crate::{
    error::{Error, Result},
    grid::{Grid, Place},
    jacobian::GridState,
    metering::{Accuracy, Metering, Snapshot, slots, unmetered::SlowLoad},
    solvers::PowerFlow,
};

pub(super) const A_YEAR_S: f64 = 366.0 * 86_400.0;

/// A run of snapshots on a metering's grid.
///
/// - A load that is read follows a [`load_profile`](super::load_profile) of its own, with its active and
///   reactive power swinging apart.
/// - An unmetered load starts at the grid's figure and walks at random, with the drift that the metering
///   gives it. So by default it is constant. With an infinite drift it follows a profile like the others.
/// - A solar plant follows a [`solar_profile`](super::solar_profile) of its own.
///
/// All loads draw constant power, whatever their [`LoadModel`](crate::LoadModel).
///
/// # Example
/// ```
/// use feederscope::{Accuracy, feeders::{self, Scenario}, simulate::Simulation};
///
/// let metering = Scenario::C.metering(&feeders::ieee34())?;
/// let run = Simulation::new(&metering)
///     .start_hour(10.0)
///     .snapshots(30)
///     .solar(822, 270.0)
///     .accuracy(Accuracy::exact().voltage_percent(0.1).power_percent(0.5))
///     .run()?;
/// assert_eq!(run.snapshots[29].label, "10:29");
/// assert!((run.truth[29].load(890)?.p_kw - 450.0).abs() < 1e-6);
/// # Ok::<(), feederscope::Error>(())
/// ```
#[derive(Debug, Clone)]
#[must_use]
pub struct Simulation {
    metering: Metering,
    snapshots: usize,
    start_hour: f64,
    interval_s: f64,
    load_variation: f64,
    solar: Vec<(Place, f64)>,
    solar_power_factor: f64,
    accuracy: Accuracy,
    seed: u64,
}

/// The result of a [`Simulation`] or of a [`History`](super::History).
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Run {
    /// The true state at each moment.
    pub truth: Vec<GridState>,
    /// The readings of each moment, with its time in seconds from the first midnight and a label like `10:29`.
    pub snapshots: Vec<Snapshot>,
}

/// What is connected to one port.
struct Customer {
    place: Place,
    /// In kW and kvar: the nominal power, or where it has walked to.
    power: [f64; 2],
    /// The sigma of each part's step, or infinity if it follows a profile.
    step: [f64; 2],
    swings: [Swing; 2],
}

impl Simulation {
    /// Two snapshots a minute apart at noon, without solar plants and read exactly.
    pub fn new(metering: &Metering) -> Self {
        Self {
            metering: metering.clone(),
            snapshots: 2,
            start_hour: 12.0,
            interval_s: 60.0,
            load_variation: LOAD_VARIATION,
            solar: Vec::new(),
            solar_power_factor: 1.0,
            accuracy: Accuracy::exact(),
            seed: 0,
        }
    }

    /// Sets the number of snapshots.
    pub fn snapshots(mut self, snapshots: usize) -> Self {
        self.snapshots = snapshots;
        self
    }

    /// Sets the hour of the day of the first snapshot.
    pub fn start_hour(mut self, hour: f64) -> Self {
        self.start_hour = hour;
        self
    }

    /// Sets the time from one snapshot to the next.
    pub fn interval_s(mut self, seconds: f64) -> Self {
        self.interval_s = seconds;
        self
    }

    /// Sets how far loads swing about their daily shape, as a share from 0 to 1. The default is 0.2.
    pub fn load_variation(mut self, share: f64) -> Self {
        self.load_variation = share;
        self
    }

    /// Adds a solar plant. Where no meter reads it, it breaks the estimator's assumptions.
    pub fn solar(mut self, place: impl Into<Place>, capacity_kw: f64) -> Self {
        self.solar.push((place.into(), capacity_kw));
        self
    }

    /// Lets each inverter draw a new ratio of reactive to active power for each snapshot, uniformly between
    /// this power factor leading and lagging. The default is 1.
    pub fn solar_power_factor(mut self, lowest: f64) -> Self {
        self.solar_power_factor = lowest;
        self
    }

    /// Sets the meters' errors. They do not change the truth that a seed gives.
    pub fn accuracy(mut self, accuracy: Accuracy) -> Self {
        self.accuracy = accuracy;
        self
    }

    /// Sets the seed. The default is 0.
    pub fn seed(mut self, seed: u64) -> Self {
        self.seed = seed;
        self
    }

    /// Solves the power flow of each moment and reads the meters.
    ///
    /// # Errors
    /// Names an option that is out of range, a solar plant that is not in the grid, or the first moment whose
    /// power flow has no solution.
    pub fn run(&self) -> Result<Run> {
        self.check()?;
        let grid = self.metering.grid();
        let mut customers = self.customers(grid);
        let mut clouds = vec![Swing::default(); self.solar.len()];
        let [mut loads, mut drift, mut solar, mut errors] =
            [Stream::Loads, Stream::Drift, Stream::Solar, Stream::Noise]
                .map(|stream| Random::new(self.seed, stream));
        let most_kvar_per_kw = self.solar_power_factor.acos().tan();
        let mut unloaded = PowerFlow::new(grid);
        for load in grid.loads() {
            unloaded.set_load(&load.place.bus, 0.0, 0.0)?;
        }
        let mut run = Run { truth: Vec::new(), snapshots: Vec::new() };
        for index in 0..self.snapshots {
            let time_s = self.start_hour * 3600.0 + index as f64 * self.interval_s;
            let (hour, label) =
                (time_s / 3600.0, label(self.start_hour * 3600.0, self.interval_s, time_s));
            let shape = daily_shape(hour);
            let mut flow = unloaded.clone();
            for customer in &mut customers {
                let [p_kw, q_kvar] = [0, 1].map(|part| {
                    let swing = customer.swings[part].load(hour, self.load_variation, &mut loads);
                    let step = drift.normal();
                    if customer.step[part].is_infinite() {
                        return customer.power[part] * shape * swing;
                    }
                    if index > 0 {
                        customer.power[part] += customer.step[part] * step;
                    }
                    customer.power[part]
                });
                flow.add_load(&customer.place, p_kw, q_kvar)?;
            }
            for ((place, capacity_kw), cloud) in self.solar.iter().zip(&mut clouds) {
                let output_kw = capacity_kw * cloud.solar(hour, &mut solar);
                let ratio = solar.between(-most_kvar_per_kw, most_kvar_per_kw);
                flow.add_load(place, -output_kw, -output_kw * ratio)?;
            }
            let state = solve_at(&flow, &label)?;
            let snapshot = noise::read(&self.metering, &state, &self.accuracy, &mut errors)?;
            run.snapshots.push(snapshot.label(label).at_time_s(time_s));
            run.truth.push(state);
        }
        Ok(run)
    }

    fn check(&self) -> Result<()> {
        self.accuracy.check()?;
        check_series(self.metering.grid(), self.snapshots, self.interval_s, &self.solar)?;
        within("start hour", self.start_hour, 0.0..=A_YEAR_S / 3600.0)?;
        within("load variation", self.load_variation, 0.0..=1.0)?;
        within("solar power factor", self.solar_power_factor, 0.1..=1.0)
    }

    fn customers(&self, grid: &Grid) -> Vec<Customer> {
        let slow = self.metering.slow_loads();
        let customer = |(port, place, power): (usize, Place, [f64; 2])| {
            let step = slow
                .binary_search_by_key(&port, |load| load.port as usize)
                .map_or([f64::INFINITY; 2], |found| self.step_kw(grid, &slow[found]));
            Customer { place, power, step, swings: Default::default() }
        };
        filed_loads(&self.metering).into_iter().map(customer).collect()
    }

    fn step_kw(&self, grid: &Grid, load: &SlowLoad) -> [f64; 2] {
        let periods = load.drift_period_s.map_or(1.0, |period| self.interval_s / period);
        load.drift.map(|drift| drift * grid.network().base_kva * periods.sqrt())
    }
}

/// Each port that has a load or an unmetered load, with its place and its filed kW and kvar.
pub(super) fn filed_loads(metering: &Metering) -> Vec<(usize, Place, [f64; 2])> {
    let grid = metering.grid();
    let topology = &grid.network().topology;
    let mut nominal = BTreeMap::<usize, Complex64>::new();
    for load in grid.loads() {
        let Some(bus) = grid.bus_index(&load.place.bus).and_then(|bus| grid.position(bus)) else {
            continue;
        };
        let phase = load.place.phase.filter(|_| grid.is_three_phase());
        let ports = phase.map_or(topology.live[bus], |phase| 1 << phase.slot());
        let share = Complex64::new(load.p_kw, load.q_kvar) / f64::from(ports.count_ones());
        for slot in slots(ports) {
            *nominal.entry(bus * topology.ports_per_bus + slot).or_default() += share;
        }
    }

    for load in metering.slow_loads() {
        nominal.entry(load.port as usize).or_default();
    }
    let placed = |(port, power): (usize, Complex64)| {
        Some((port, grid.port_place(port)?, [power.re, power.im]))
    };
    nominal.into_iter().filter_map(placed).collect()
}

/// The power flow of the moment with some label.
pub(super) fn solve_at(flow: &PowerFlow, label: &str) -> Result<GridState> {
    flow.solve().map_err(|error| match error {
        Error::NoSolution { problem, cause } => {
            Error::no_solution(format!("{problem} at {label}"), cause)
        }
        other => other,
    })
}

/// The time of day, as finely as the snapshots need, after the day's number from the second day on.
pub(super) fn label(start_s: f64, interval_s: f64, time_s: f64) -> String {
    let [start_ms, interval_ms, ms] =
        [start_s, interval_s, time_s].map(|seconds| (seconds * 1e3).round() as u64);
    let whole = |unit: u64| start_ms % unit == 0 && interval_ms % unit == 0;
    let mut label = format!("{:02}:{:02}", ms / 3_600_000 % 24, ms / 60_000 % 60);
    if !whole(60_000) {
        label += &format!(":{:02}", ms / 1000 % 60);
    }
    if !whole(1000) {
        label += &format!(".{:03}", ms % 1000);
    }
    match ms / 86_400_000 {
        0 => label,
        day => format!("day {} {label}", day + 1),
    }
}

/// Names what is out of range among the options that every simulation has.
pub(super) fn check_series(
    grid: &Grid,
    snapshots: usize,
    interval_s: f64,
    solar: &[(Place, f64)],
) -> Result<()> {
    within("snapshots", snapshots as f64, 1.0..=f64::from(u32::MAX))?;
    within("interval in seconds", interval_s, 0.001..=A_YEAR_S)?;
    solar.iter().try_for_each(|(place, capacity_kw)| {
        grid.require_bus(&place.bus, "a solar plant")?;
        within(&format!("solar capacity at bus {place}"), *capacity_kw, 0.0..=f64::MAX)
    })
}
