//! A simulated feeder's readings, written as a utility would export them, give back its unmetered loads.

use std::fmt::Write;

use feederscope::{
    Accuracy, CoupledEstimator, Metering,
    feeders::{self, Scenario},
    formats::{MeterExport, Sign, VoltageBasis},
    simulate::Simulation,
};

#[test]
fn an_export_gives_the_loads_behind_it() {
    let (grid, scenario) = (feeders::ieee34(), Scenario::C);
    let metering = scenario.metering(&grid).unwrap();
    let truth = Simulation::new(&metering).solar(822, 270.0).snapshots(4).run().unwrap().truth;

    // Two customers share each bus, one of them with a clock that runs behind. The newest rows come first.
    let mut meters = String::from("Meter ID;Node\nhead;800\n");
    let mut export = String::from(
        "Load profile export\n\nMeter ID;Timestamp;Import (Wh);Export (Wh);Q (Mvar);U (V)\n",
    );
    let is_read = |bus: &&feederscope::Bus| metering.unmetered().all(|place| place.bus != bus.id);
    for bus in grid.buses().iter().filter(is_read) {
        let is_source = bus.id == 800.into();
        let has_voltage =
            is_source || scenario.metered().iter().any(|&metered| bus.id == metered.into());
        for (customer, share, behind_s) in [("a", 0.3, 0), ("b", 0.7, 7)] {
            let meter = if is_source { "head".to_owned() } else { format!("{}{customer}", bus.id) };
            writeln!(meters, "{meter};{}", bus.id).unwrap();
            for (step, state) in
                truth.iter().enumerate().rev().filter(|_| !(is_source && behind_s > 0))
            {
                let seconds = 900 + step * 900 - behind_s;
                let time =
                    format!("{}:{:02}:{:02}", 12 + seconds / 3600, seconds / 60 % 60, seconds % 60);
                let load = state.load(&bus.id).unwrap();
                let (wh, mvar) = (share * load.p_kw * 250.0, -share * load.q_kvar / 1e3);
                let powers = if is_source {
                    ";;".into()
                } else {
                    format!("{};{};{mvar}", wh.max(0.0), (-wh).max(0.0))
                };
                let volts = state.voltage(&bus.id).unwrap().magnitude_pu * bus.nominal_kv * 1e3
                    / 3.0_f64.sqrt();
                let figures =
                    format!("{powers};{}", if has_voltage { volts } else { 0.0 }).replace('.', ",");
                writeln!(export, "{meter};23.06.2026 {time};{figures}").unwrap();
            }
        }
    }

    let reader = MeterExport::new(&grid, Accuracy::exact())
        .meter_table(meters.as_bytes())
        .sign(Sign::Generation)
        .volts(VoltageBasis::LineToNeutral);
    let snapshots = reader.read(export.as_bytes()).unwrap().snapshots;
    assert_eq!(snapshots.len(), 4);
    let metering = Metering::builder(&grid).read_in(&snapshots).build().unwrap();
    let estimate = CoupledEstimator::new(&grid, &metering).unwrap().solve(&snapshots).unwrap();
    for &bus in scenario.unmetered() {
        let (found, expected) =
            (estimate.state(0).unwrap().load(bus).unwrap(), truth[0].load(bus).unwrap());
        assert!(
            (found.p_kw - expected.p_kw).abs() < 0.01
                && (found.q_kvar - expected.q_kvar).abs() < 0.01,
            "{bus}: {found} for {expected}"
        );
    }
}
