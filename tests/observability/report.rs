//! The printed report and the picture.

use crate::support::*;
use feederscope::{
    Accuracy, Branch, Bus, Error, Grid, Impedance, Load, Metering, Observability, PowerFlow,
    Sensor, Site, Source, UnmeteredLoad,
    feeders::{self, Scenario},
    simulate::RandomFeeder,
};

fn has_line(text: &str, line: &str) -> bool {
    text.lines().any(|own| own.trim() == line)
}

#[test]
fn scenario_a_is_observable_but_comes_with_a_warning() {
    let metering = Scenario::A.metering(&feeders::ieee34()).unwrap();
    let text = check(&metering, 2).to_string();
    for line in ["criterion: met", "observable: yes", "deficiency: 0", "path: 842 - 844 - 846"] {
        assert!(has_line(&text, line), "{text}");
    }
    assert!(text.contains("warning: 4 of 4 unmetered loads cannot be measured"), "{text}");

    let skipped = Observability::options().skip_precision(true).check(metering.grid(), &metering);
    assert!(has_line(&skipped.unwrap().to_string(), "precision: not evaluated"));
}

#[test]
fn scenario_b_names_its_bottleneck_and_its_group() {
    let text = check(&Scenario::B.metering(&feeders::ieee34()).unwrap(), 2).to_string();
    for line in [
        "criterion: not met",
        "observable: no",
        "deficiency: 2",
        "bottleneck: unmetered 828, 890 reach a meter only through 832",
        "group 1, deficiency 2: the loads at 828, 890",
    ] {
        assert!(has_line(&text, line), "{text}");
    }
}

#[test]
fn a_good_metering_gets_no_warning_and_its_sigmas_follow_the_accuracy() {
    let grid = feeders::ieee34();
    let metering = Metering::builder(&grid).load(UnmeteredLoad::at(890));
    let metering = metering.sensors(Sensor::power(Site::flow(888, 890))).build().unwrap();
    let text = check(&metering, 2).to_string();
    assert!(
        !text.contains("cannot be measured") && text.contains("load at 890: 450.0 ± "),
        "{text}"
    );

    let state = PowerFlow::new(&grid).solve().unwrap();
    let [fine, coarse] = [0.2, 1.0].map(|class| {
        let options = Observability::options().operating_points(vec![state.clone(); 3]);
        let report = options.accuracy(Accuracy::class(class)).check(&grid, &metering).unwrap();
        assert_eq!(report.snapshots(), 3);
        report.precision().unwrap().load(890).unwrap().p_kw
    });
    assert!((coarse / fine - 5.0).abs() < 0.05, "{fine} {coarse}");

    let unequal = Observability::options().snapshots(2).operating_points([state]);
    assert!(matches!(unequal.check(&grid, &metering), Err(Error::InvalidOption { .. })));
}

#[test]
fn an_overloaded_grid_keeps_its_verdict() {
    let grid = tree(&[0, 1], || Impedance::per_unit(5.0, 5.0));
    let report = check(&with_roles(&grid, "OM"), 2);
    assert!(matches!(report.precision(), Err(Error::NoSolution { .. })));
    let text = report.to_string();
    assert!(has_line(&text, "observable: yes") && text.contains("precision: not evaluated, as"));
}

#[test]
fn long_lists_are_cut_unless_all_is_asked_for() {
    let grid = RandomFeeder::new(200).build().unwrap();
    let report = check(&Metering::builder(&grid).unmetered(1..200).build().unwrap(), 1);
    assert!(has_line(&report.to_string(), "and 187 more"));
    assert_eq!(format!("{report:#}").matches("  group ").count(), 199);
}

#[test]
fn the_picture_gives_each_bus_a_spot_of_its_own() {
    for seed in 0..20 {
        let grid = RandomFeeder::new(300).loops(seed as usize % 3).seed(seed).build().unwrap();
        let metering = Metering::builder(&grid).metered(1..40).unmetered(40..70).build().unwrap();
        let svg = check(&metering, 2).to_svg();
        let labels = svg.split("<text ").filter(|text| text.contains("text-anchor"));
        let spots: std::collections::HashSet<_> =
            labels.map(|text| text.split('>').next()).collect();
        assert_eq!(spots.len(), 300);
    }
}

#[test]
fn markup_in_a_name_stays_text() {
    let name = "<script>a & \"b\"\u{1}</script>";
    let grid = Grid::builder()
        .buses([Bus::new(0, 11.0), Bus::new(name, 11.0), Bus::new("cut off", 11.0)])
        .source(Source::new(0))
        .branch(Branch::line(0, name, Impedance::ohms(1.0, 1.0)))
        .load(Load::new(name, 10.0, 1.0))
        .build()
        .unwrap();
    let report = check(&Metering::builder(&grid).unmetered([name]).build().unwrap(), 2);
    let svg = report.to_svg();
    assert!(!svg.contains("<script") && !svg.contains('\u{1}'));
    assert!(svg.contains("&lt;script&gt;a &amp; &quot;b&quot;\u{fffd}&lt;/script&gt;: unmetered"));
    assert!(svg.contains("bus cut off: de-energised"));
    assert!(has_line(&report.to_string(), "de-energised, and left out: cut off"));
}
