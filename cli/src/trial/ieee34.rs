//! Two weeks on the IEEE 34-node feeder.

use feederscope::{
    Accuracy, Branch, BranchKind, Id, Load, Metering, Sensor, Site, Tolerances, feeders,
    simulate::{Fault, History},
};

use super::Trial;
use crate::Result;

const HOURS: usize = 14 * 24;
/// A quarter of the loads, with the two largest.
const UNMETERED: [u32; 8] = [806, 820, 826, 830, 834, 840, 844, 890];
const SOLAR_KW: [(u32, f64); 3] = [(822, 135.0), (846, 75.0), (860, 100.0)];
/// The first regulator is four steps of 0.625 % off its filed tap.
const RATIO: f64 = 1.025;

pub fn trial(seed: u64) -> Result<Trial> {
    // No regulator moves here, so the taps are neutral and the loads half the published ones, which keeps the
    // voltages in a usual range.
    let neutral = |branch: Branch| match branch.kind() {
        BranchKind::Transformer => branch.ratio(1.0),
        _ => branch,
    };
    let halved = |mut load: Load| {
        (load.p_kw, load.q_kvar) = (load.p_kw / 2.0, load.q_kvar / 2.0);
        load
    };
    let grid = feeders::ieee34().to_builder().map_branches(neutral).map_loads(halved).build()?;
    let is_metered = |bus: &&Id| !UNMETERED.iter().any(|&own| **bus == own.into());
    let metering = Metering::builder(&grid)
        .metered(grid.loads().iter().map(|load| &load.place.bus).filter(is_metered))
        .unmetered(UNMETERED)
        .sensors(Sensor::power(Site::flow(800, 802)))
        .build()?;
    let errors = Tolerances::default().impedance_percent(15.0).common_impedance_percent(8.0);
    let weeks = History::new(&metering)
        .snapshots(HOURS)
        .accuracy(
            Accuracy::exact().voltage_percent(0.3).power_percent(1.0).power_floor_kw(0.01),
            0.2,
        )
        .errors(errors.ratio_percent(0.0).no_load_percent(0.0))
        .seed(seed);
    let weeks = SOLAR_KW.iter().fold(weeks, |weeks, &(bus, kw)| weeks.solar(bus, kw));
    let story = format!(
        "Two weeks of hourly readings from the IEEE 34-node feeder, on which {} of {} loads have no meter.\n\
         The regulator at 814 is four steps off its filed tap, impedances are off by about 15 %, and each\n\
         voltage meter by about 0.3 %.",
        UNMETERED.len(),
        grid.loads().len()
    );
    Trial::new(story, metering, weeks, vec![Fault::Ratio(814.into(), 850.into(), RATIO)])
}
