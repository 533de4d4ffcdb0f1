//! Set-ups that the estimator's tests share.
#![allow(dead_code)]

use std::{collections::HashMap, path::PathBuf};

use feederscope::{
    simulate::{self, Run, Simulation},
    *,
};
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

pub fn random(seed: u64) -> ChaCha8Rng {
    ChaCha8Rng::seed_from_u64(seed)
}

pub fn normal(random: &mut ChaCha8Rng) -> f64 {
    random.sample(rand_distr::StandardNormal)
}

pub const METERS: Accuracy =
    Accuracy::exact().voltage_percent(0.2).power_percent(1.0).power_floor_kw(0.01);
pub const SOLAR_BUSES: [u32; 9] = [806, 822, 824, 832, 836, 846, 854, 864, 888];

pub fn nominal(grid: &Grid, bus: impl Into<Id>) -> (f64, f64) {
    let bus = bus.into();
    grid.loads()
        .iter()
        .find(|load| load.place.bus == bus)
        .map_or((0.0, 0.0), |load| (load.p_kw, load.q_kvar))
}

/// A simulation of IEEE 34 with solar plants of four times their bus's load.
pub fn sunny(metering: &Metering) -> Simulation {
    let plant = |simulation: Simulation, bus: &u32| {
        simulation.solar(bus, 4.0 * nominal(metering.grid(), bus).0)
    };
    SOLAR_BUSES.iter().fold(Simulation::new(metering).solar_power_factor(0.9), plant)
}

/// IEEE 34 with six drifting loads, twelve voltage meters and the feeder head's power.
pub fn drifting(describe: impl Fn(UnmeteredLoad, (f64, f64)) -> UnmeteredLoad) -> Metering {
    let grid = feeders::ieee34();
    let loads = [820, 830, 890, 834, 860, 844].map(|bus| {
        let (p, q) = nominal(&grid, bus);
        describe(UnmeteredLoad::at(bus).drift(0.02 * p, 0.02 * q), (p, q))
    });
    Metering::builder(&grid)
        .metered([806, 814, 824, 822, 854, 832, 888, 864, 836, 846, 838])
        .sensors(Sensor::power(Site::flow(800, 802)))
        .loads(loads)
        .build()
        .unwrap()
}

/// The same with a power factor and a forecast for each.
pub fn forecast() -> Metering {
    drifting(|load, (p, q)| load.kvar_per_kw(q / p, 0.03 * p).forecast_kw(p, 0.2 * p))
}

pub fn estimator(metering: &Metering) -> CoupledEstimator {
    CoupledEstimator::new(metering.grid(), metering).unwrap()
}

/// Estimates from the readings alone, as a user with a file of them would.
pub fn solve(grid: &Grid, snapshots: &[Snapshot]) -> Result<Estimate> {
    estimator(&Metering::builder(grid).read_in(snapshots).build()?).solve(snapshots)
}

/// Readings of a state without noise, but with the sigmas of the given meters.
pub fn noiseless(metering: &Metering, state: &GridState, accuracy: &Accuracy) -> Snapshot {
    let mut snapshot = simulate::readings(metering, state, accuracy, 0).unwrap();
    snapshot
        .readings
        .iter_mut()
        .for_each(|reading| reading.value = state.read(&reading.sensor).unwrap());
    snapshot
}

/// The largest difference between two states' voltage phasors, in pu.
pub fn voltage_gap(one: &GridState, other: &GridState) -> f64 {
    let gap = |place: Place| {
        let (a, b) = (one.voltage(&place).unwrap(), other.voltage(&place).unwrap());
        let turn = (a.angle_deg - b.angle_deg + 180.0).rem_euclid(360.0) - 180.0;
        (a.magnitude_pu - b.magnitude_pu).hypot(turn.to_radians())
    };
    one.grid().places().map(gap).inspect(|gap| assert!(gap.is_finite())).fold(0.0, f64::max)
}

/// The error of each unmetered active power in each snapshot, with its sigma.
pub fn load_errors(
    metering: &Metering,
    estimate: &Estimate,
    truth: &[GridState],
) -> Vec<(f64, f64)> {
    let of_snapshot = |(one, truth): (SnapshotEstimate, &GridState)| -> Vec<_> {
        let error = |place: Place| {
            let found = one.load(&place).unwrap().p_kw;
            (found.value - truth.load(&place).unwrap().p_kw, found.sigma)
        };
        metering.unmetered().map(error).collect()
    };
    estimate.snapshots().zip(truth).flat_map(of_snapshot).collect()
}

pub fn rms(values: impl IntoIterator<Item = f64>) -> f64 {
    let (sum, count) = values
        .into_iter()
        .fold((0.0, 0.0), |(sum, count), value| (sum + value * value, count + 1.0));
    (sum / count).sqrt()
}

/// A run whose truth has an extra load from some snapshot on.
pub fn with_step(
    metering: &Metering,
    run: &Run,
    accuracy: &Accuracy,
    (from, bus, p_kw): (usize, u32, f64),
    seed: u64,
) -> (Vec<GridState>, Vec<Snapshot>) {
    let grid = metering.grid();
    let states = run.truth.iter().enumerate().map(|(index, state)| {
        let mut flow = PowerFlow::new(grid);
        for load in grid.loads() {
            let power = state.load(&load.place).unwrap();
            flow.set_load(&load.place, power.p_kw, power.q_kvar).unwrap();
        }
        flow.add_load(bus, if index >= from { p_kw } else { 0.0 }, 0.0).unwrap().solve().unwrap()
    });
    let truth: Vec<GridState> = states.collect();
    let read = |(state, index)| {
        simulate::readings(metering, state, accuracy, 1000 * seed + index).unwrap()
    };
    let snapshots = truth.iter().zip(0..).map(read).collect();
    (truth, snapshots)
}

/// A chain of buses 0, 1, 2, … at 11 kV, with a load on each but the first.
pub fn chain(buses: usize) -> GridBuilder {
    Grid::builder()
        .buses((0..buses).map(|bus| Bus::new(bus, 11.0)))
        .source(Source::new(0).voltage_pu(1.02))
        .branches(
            (1..buses).map(|bus| {
                Branch::line(bus - 1, bus, Impedance::ohms(0.9 + 0.1 * bus as f64, 0.7))
            }),
        )
        .loads((1..buses).map(|bus| Load::new(bus, 100.0 + 20.0 * bus as f64, 40.0)))
}

/// The folder of reference data.
pub fn data() -> PathBuf {
    std::env::var_os("FEEDERSCOPE_DATA")
        .expect("FEEDERSCOPE_DATA names the folder of reference data")
        .into()
}

/// One row of a plain CSV file.
pub struct Row(HashMap<String, String>);

impl Row {
    pub fn text(&self, column: &str) -> &str {
        &self.0[column]
    }

    pub fn number(&self, column: &str) -> f64 {
        self.0[column].parse().unwrap()
    }

    pub fn place(&self) -> Place {
        let phase =
            self.0.get("phase").map(|phase| Phase::WYE[usize::from(phase.as_bytes()[0] - b'a')]);
        Place::new(self.text("bus"), phase)
    }
}

/// An estimation problem in files.
pub struct Case {
    pub folder: PathBuf,
    pub metering: Metering,
    pub snapshots: Vec<Snapshot>,
}

impl Case {
    pub fn open(grid: &Grid, folder: PathBuf) -> Self {
        let read = |name: &str| std::fs::read(folder.join(name)).unwrap();
        let snapshots = formats::read_readings(read("readings.csv")).unwrap();
        let loads = formats::read_unmetered(read("unmetered.csv")).unwrap();
        let metering = Metering::builder(grid).read_in(&snapshots).loads(loads).build().unwrap();
        Self { folder, metering, snapshots }
    }

    pub fn reference(grid: &str, case: &str, three_phase: bool) -> Self {
        let bytes = std::fs::read(data().join("grids").join(grid)).unwrap();
        let grid = if three_phase {
            formats::read_three_phase_grid(bytes)
        } else {
            formats::read_grid(bytes)
        };
        Self::open(&grid.unwrap(), data().join("cases").join(case))
    }

    pub fn table(&self, name: &str) -> Vec<Row> {
        let text = std::fs::read_to_string(self.folder.join(name)).unwrap();
        let mut lines = text.lines().map(|line| line.split(',').map(str::to_string));
        let header: Vec<String> = lines.next().unwrap().collect();
        lines.map(|cells| Row(header.iter().cloned().zip(cells).collect())).collect()
    }

    pub fn solve(&self, estimator: &CoupledEstimator, window: usize) -> Vec<Estimate> {
        let estimates: Vec<_> =
            self.snapshots.chunks(window).map(|window| estimator.solve(window).unwrap()).collect();
        assert!(estimates.iter().all(|estimate| estimate.status() == Status::Converged));
        estimates
    }

    /// The percentage of the unmetered active powers that lie within 1.96 sigma of the truth.
    pub fn coverage(&self, estimates: &[Estimate]) -> f64 {
        let (at, unmetered) = (by_label(estimates), self.metering.unmetered().collect::<Vec<_>>());
        let mut truth = self.table("truth.csv");
        truth.retain(|row| unmetered.contains(&row.place()));
        let is_inside = |row: &&Row| {
            let found = at[row.text("time")].load(row.place()).unwrap().p_kw;
            (found.value - row.number("p_kw")).abs() <= 1.96 * found.sigma
        };
        100.0 * truth.iter().filter(is_inside).count() as f64 / truth.len() as f64
    }

    /// The root mean square errors of all voltages and of the unmetered active powers.
    pub fn errors(&self, estimates: &[Estimate]) -> (f64, f64) {
        let (at, truth, unmetered) = (
            by_label(estimates),
            self.table("truth.csv"),
            self.metering.unmetered().collect::<Vec<_>>(),
        );
        let state = |row: &Row| at[row.text("time")].state();
        let voltages = truth
            .iter()
            .map(|row| state(row).voltage(row.place()).unwrap().magnitude_pu - row.number("v_pu"));
        let loads = (truth.iter().filter(|row| unmetered.contains(&row.place())))
            .map(|row| state(row).load(row.place()).unwrap().p_kw - row.number("p_kw"));
        (rms(voltages), rms(loads))
    }
}

pub fn by_label(estimates: &[Estimate]) -> HashMap<&str, SnapshotEstimate<'_>> {
    estimates.iter().flat_map(Estimate::snapshots).map(|one| (one.label(), one)).collect()
}
