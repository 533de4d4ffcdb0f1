//! What a whole run says of the grid model, the sigmas and the ratings.

use feederscope::{
    Accuracy, Branch, Bus, Grid, Impedance, Load, Metering, Sensor, Site, Snapshot, Source,
    UnmeteredLoad,
    simulate::Simulation,
    study::{Event, Input, Mode, Report, Study},
};

use crate::summary;

/// Four buses on a line, and a fifth behind a transformer.
pub fn grid(ratio: f64, rating_kva: f64) -> Grid {
    let transformer = Branch::transformer(3, 5, Impedance::per_unit(0.02, 0.08));
    Grid::builder()
        .base_mva(1.0)
        .buses((1..=5).map(|id| Bus::new(id, if id == 5 { 0.4 } else { 11.0 })))
        .source(Source::new(1))
        .branches((1..4).map(|id| Branch::line(id, id + 1, Impedance::ohms(0.8, 0.5))))
        .branch(transformer.ratio(ratio).rating_kva(rating_kva))
        .loads((2..=5).map(|id| Load::new(id, 300.0, 90.0)))
        .build()
        .unwrap()
}

pub fn readings(truth: &Grid) -> Vec<Snapshot> {
    let metering = Metering::builder(truth).metered([2, 3, 5]).unmetered([4]);
    let metering = metering.sensors(Sensor::power(Site::flow(1, 2))).build().unwrap();
    let accuracy = Accuracy::exact().voltage_percent(0.1).power_percent(1.0);
    Simulation::new(&metering).snapshots(40).accuracy(accuracy).run().unwrap().snapshots
}

fn advice(filed: &Grid, snapshots: Vec<Snapshot>, change: impl FnOnce(&mut Study)) -> String {
    let mut study = Study::default();
    study.mode = Some(Mode::Windows(1));
    change(&mut study);
    summary(&study, &Input::new(filed, snapshots)).advice().join("\n")
}

#[test]
fn sound_records_get_no_advice() {
    let sound = grid(1.0, 400.0);
    assert_eq!(advice(&sound, readings(&sound), |_| ()), "");
    assert_eq!(advice(&sound, readings(&sound), |study| study.reject_bad_data = true), "");
}

#[test]
fn an_unrecorded_tap_makes_the_grid_a_suspect_at_its_place() {
    let (filed, read) = (grid(1.0, 400.0), readings(&grid(0.975, 400.0)));
    let plain = advice(&filed, read.clone(), |_| ());
    assert!(plain.contains("the grid model is a suspect") && plain.contains("`learn`"), "{plain}");
    assert!(
        plain.split("near: ").nth(1).unwrap().split('(').next().unwrap().contains("bus 5"),
        "{plain}"
    );
    let rejecting = advice(&filed, read, |study| study.reject_bad_data = true);
    assert!(
        rejecting.contains("keeps dropping") && rejecting.contains("voltage at bus 5 (40 of 40"),
        "{rejecting}"
    );
}

#[test]
fn a_broken_meter_is_not_blamed_on_the_grid() {
    let (sound, broken) = (grid(1.0, 400.0), Sensor::voltage(5));
    let mut read = readings(&sound);
    for reading in
        read.iter_mut().flat_map(|one| &mut one.readings).filter(|one| one.sensor == broken)
    {
        reading.value *= 0.7;
    }
    assert_eq!(advice(&sound, read, |study| study.reject_bad_data = true), "");
}

#[test]
fn sigmas_that_are_too_wide_are_said_to_be() {
    let sound = grid(1.0, 400.0);
    let mut read = readings(&sound);
    read.iter_mut().flat_map(|one| &mut one.readings).for_each(|reading| reading.sigma *= 3.0);
    assert!(advice(&sound, read, |_| ()).contains("the sigmas are too wide"));
}

#[test]
fn loads_far_beyond_a_rating_are_flagged() {
    let small = grid(1.0, 100.0);
    let rated = |study: &mut Study| study.unmetered = vec![UnmeteredLoad::at(4).rating_kva(120.0)];
    let text = advice(&small, readings(&small), rated);
    assert!(
        text.contains("the transformer from bus 3 to 5") && text.contains("rated 100)"),
        "{text}"
    );
    assert!(text.contains("the load at bus 4") && text.contains("rated 120)"), "{text}");
}

#[test]
fn noise_in_a_load_that_is_barely_seen_exceeds_no_rating() {
    // Only the head's power, which is read to 1 % of 9 MW, tells the 3 kW behind the transformer.
    let grid = Grid::builder()
        .base_mva(1.0)
        .buses([Bus::new(1, 11.0), Bus::new(2, 11.0), Bus::new(3, 11.0)])
        .source(Source::new(1))
        .branch(Branch::line(1, 2, Impedance::ohms(0.1, 0.1)))
        .branch(Branch::transformer(2, 3, Impedance::per_unit(0.02, 0.08)).rating_kva(10.0))
        .loads([Load::new(2, 9000.0, 3000.0), Load::new(3, 3.0, 1.0)])
        .build()
        .unwrap();
    let metering = Metering::builder(&grid).metered([1, 2]).unmetered([3]).build().unwrap();
    let accuracy = Accuracy::exact().voltage_percent(0.1).power_percent(1.0);
    let run = Simulation::new(&metering).snapshots(20).accuracy(accuracy).run().unwrap();
    let (input, mut study) = (Input::new(&grid, run.snapshots), Study::default());
    study.mode = Some(Mode::Windows(1));
    let mut report = Report::new("", None).unwrap();
    let summary = study
        .run(&input, |event| {
            if let Event::Solved(window, estimate) = event {
                report.add(window, estimate).unwrap();
            }
            std::ops::ControlFlow::Continue(())
        })
        .unwrap();
    let page = report.to_html(&summary);
    assert!(!summary.advice().join("").contains("rating"), "{:?}", summary.advice());
    assert!(page.contains("known too vaguely") && !page.contains("likely exceeded"));
}
