//! Feeders and scores that the tests of learning share.

use feederscope::{
    learning::{Finding, FindingKind, Learned, Learner, Setting},
    simulate::{History, RandomFeeder, Run},
    *,
};

/// What the meters state. A third of it is noise.
pub const STATED: Accuracy =
    Accuracy::exact().voltage_percent(0.15).power_percent(1.0).power_floor_kw(0.005);

/// The errors of records that are right in kind: all but the taps.
pub fn usual() -> Tolerances {
    Tolerances::default().ratio_percent(0.0)
}

pub fn history(metering: &Metering, seed: u64) -> History {
    History::new(metering).accuracy(STATED, 0.3).errors(usual()).seed(seed)
}

pub fn learn(metering: &Metering, run: &Run) -> Learned {
    Learner::new(metering.grid(), metering).unwrap().learn(&run.snapshots).unwrap()
}

/// A random feeder of buses 0 to `buses − 1` behind a transformer from the bus `supply`, with a meter of its power.
/// Each fourth load is unmetered, from bus 3 on, and the others are read with their voltages.
pub fn feeder(buses: usize, seed: u64) -> Metering {
    let lines = RandomFeeder::new(buses).voltage_drop_pu(0.08).seed(seed).build().unwrap();
    let grid = Grid::builder()
        .buses(lines.buses().iter().cloned().chain([Bus::new("supply", 33.0)]))
        .source(Source::new("supply").voltage_pu(1.03))
        .branches(lines.branches().iter().cloned())
        .branch(Branch::transformer("supply", 0, Impedance::ohms(1.5, 9.0)).rating_kva(800.0))
        .loads(lines.loads().iter().cloned())
        .build()
        .unwrap();
    metering_of(&grid)
}

/// The meters of a [`feeder`].
pub fn metering_of(grid: &Grid) -> Metering {
    let buses = grid.buses().len() - 1;
    Metering::builder(grid)
        .metered((1..buses).filter(|bus| bus % 4 != 3))
        .unmetered((3..buses).step_by(4))
        .sensor(Sensor::voltage("supply"))
        .sensors(Sensor::power(Site::flow("supply", 0)))
        .build()
        .unwrap()
}

/// The filed phase of a home of a [`street`].
pub fn phase_of(home: usize) -> Phase {
    Phase::WYE[home % 3]
}

/// Homes 1 to `homes` on a 400 V cable, each on one phase. Each eighth is unmetered.
pub fn street(homes: usize, seed: u64) -> Metering {
    let layout = RandomFeeder::new(homes + 1).seed(seed).build().unwrap();
    let cable = |line: &Branch| {
        Branch::line(line.bus(End::From), line.bus(End::To), Impedance::ohms(0.02, 0.005))
            .zero_sequence_impedance(Impedance::ohms(0.07, 0.02))
    };
    let transformer = Branch::transformer("supply", 0, Impedance::ohms(0.01, 0.03))
        .windings(Winding::Delta, Winding::GroundedWye)
        .shift_deg(30.0);
    let place = |home: usize| Place::from((home, phase_of(home)));
    let grid = Grid::builder()
        .three_phase(true)
        .buses((0..=homes).map(|bus| Bus::new(bus, 0.4)).chain([Bus::new("supply", 11.0)]))
        .source(Source::new("supply"))
        .branches(layout.branches().iter().map(cable).chain([transformer]))
        .loads((1..=homes).map(|home| Load::new(place(home), 2.0, 0.6)))
        .build()
        .unwrap();
    let head = Phase::WYE.map(|phase| Site::flow(0, "supply").on(phase));
    Metering::builder(&grid)
        .metered((1..=homes).filter(|home| home % 8 != 0).map(place))
        .unmetered((8..=homes).step_by(8).map(place))
        .sensors(head.into_iter().flat_map(Sensor::power))
        .sensors(Phase::WYE.map(|phase| Sensor::voltage((0, phase))))
        .build()
        .unwrap()
}

/// Errors, each with its stated sigma.
#[derive(Debug, Default, Clone)]
pub struct Errors(pub Vec<(f64, f64)>);

impl Errors {
    pub fn add(&mut self, found: Measured, truth: f64) {
        self.0.push((found.value - truth, found.sigma));
    }

    pub fn of_loads<'a>(
        metering: &Metering,
        estimates: impl IntoIterator<Item = SnapshotEstimate<'a>>,
        truth: &[GridState],
    ) -> Self {
        let mut errors = Self::default();
        for (estimate, truth) in estimates.into_iter().zip(truth) {
            metering.unmetered().for_each(|place| {
                errors.add(estimate.load(&place).unwrap().p_kw, truth.load(&place).unwrap().p_kw)
            });
        }
        errors
    }

    pub fn of_voltages(estimate: &Estimate, truth: &[GridState]) -> Self {
        let mut errors = Self::default();
        for (own, truth) in estimate.snapshots().zip(truth).step_by(5) {
            for place in truth.grid().places() {
                errors.add(
                    own.voltage(&place).unwrap().magnitude_pu,
                    truth.voltage(&place).unwrap().magnitude_pu,
                );
            }
        }
        errors
    }

    fn mean(&self, of: impl Fn(f64, f64) -> f64) -> f64 {
        assert!(!self.0.is_empty());
        self.0.iter().map(|&(error, sigma)| of(error, sigma)).sum::<f64>() / self.0.len() as f64
    }

    pub fn rmse(&self) -> f64 {
        self.mean(|error, _| error * error).sqrt()
    }

    /// The percentage within finite 95 % intervals.
    pub fn coverage(&self) -> f64 {
        100.0
            * self.mean(|error, sigma| f64::from(sigma.is_finite() && error.abs() <= 1.96 * sigma))
    }

    /// The mean error in sigmas.
    pub fn bias(&self) -> f64 {
        self.mean(|error, sigma| error / sigma)
    }
}

/// The findings of a kind.
pub fn found(learned: &Learned, kind: FindingKind) -> Vec<&Finding> {
    learned.findings().iter().filter(|finding| finding.kind == kind).collect()
}

pub fn number(finding: &Finding) -> f64 {
    match finding.value {
        Setting::Number(number) => number,
        _ => panic!("no number: {finding}"),
    }
}

/// A finding as `kind bus-bus`.
pub fn brief(finding: &Finding) -> String {
    let buses: Vec<String> = finding.bus.iter().chain(&finding.to_bus).map(Id::to_string).collect();
    format!("{} {}", finding.kind, buses.join("-"))
}

pub fn briefs(learned: &Learned) -> Vec<String> {
    let mut briefs: Vec<String> = learned.findings().iter().map(brief).collect();
    briefs.sort();
    briefs
}

/// The folder of reference data.
pub fn data() -> std::path::PathBuf {
    std::env::var_os("FEEDERSCOPE_DATA")
        .expect("FEEDERSCOPE_DATA names the folder of reference data")
        .into()
}
