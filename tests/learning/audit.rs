//! Each kind of fault is planted in simulated feeders, and looked for.

use feederscope::{
    learning::{FindingKind, Learned, Learner, Setting},
    simulate::{Fault, History},
    *,
};

use crate::support::*;

/// A few, or more with `FEEDERSCOPE_RATES` set.
fn draws(few: u64, all: u64) -> u64 {
    if std::env::var_os("FEEDERSCOPE_RATES").is_some() { all } else { few }
}

/// Checks in how many feeders a fault is reported rightly, and with nothing else.
fn detect(name: &str, plant: impl Fn(History) -> History, is_right: impl Fn(&Learned) -> bool) {
    require(name, detected(name, plant, is_right), draws(4, 20));
}

fn detected(
    name: &str,
    plant: impl Fn(History) -> History,
    is_right: impl Fn(&Learned) -> bool,
) -> usize {
    let is_detected = |&seed: &u64| {
        let metering = feeder(14, seed);
        let learned = learn(&metering, &plant(history(&metering, seed)).run().unwrap());
        let is_detected = learned.findings().len() == 1 && is_right(&learned);
        if !is_detected {
            println!("{name}, seed {seed}: {learned}");
        }
        is_detected
    };
    (0..draws(4, 20)).filter(is_detected).count()
}

/// Three in four must be detected.
fn require(name: &str, detected: usize, draws: u64) {
    println!("{name}: {detected} of {draws}");
    assert!(4 * detected as u64 >= 3 * draws, "{name}");
}

/// Whether the first finding is this, with a value within three of its sigmas and a further margin.
fn says(learned: &Learned, what: &str, value: f64, margin: f64) -> bool {
    let first = &learned.findings()[0];
    brief(first) == what
        && (number(first) - value).abs() <= 3.0 * first.sigma.unwrap_or(0.0) + margin
}

/// Whether the first finding is of a kind, and has a bus as its own or as a rival.
fn names(learned: &Learned, kind: FindingKind, bus: u32) -> bool {
    let first = &learned.findings()[0];
    let is_rival = first.rivals.iter().any(|rival| rival.contains(&format!("bus {bus}")));
    first.kind == kind && (first.bus == Some(bus.into()) || is_rival)
}

#[test]
fn correct_records_get_no_findings() {
    let accused = (100..140).filter(|&seed| {
        let metering = if seed % 4 == 0 { street(12, seed) } else { feeder(14, seed) };
        let learned = learn(&metering, &history(&metering, seed).snapshots(120).run().unwrap());
        learned.findings().iter().inspect(|finding| println!("seed {seed}: {finding}")).count() > 0
    });
    let accused = accused.count();
    println!("correct records: {accused} of 40 feeders have a finding");
    assert!(accused <= 2);
}

#[test]
fn meters_end_on_their_true_phases() {
    let (mut right, mut all) = (0, 0);
    for seed in 0..20 {
        let metering = street(20, seed);
        let metered = || (1..=20).filter(|home| home % 8 != 0);
        // From none to 30 % are wrong.
        let turn = |home: usize| {
            if (7 * home + seed as usize) % 20 < seed as usize % 7 {
                1 + (home + seed as usize) % 2
            } else {
                0
            }
        };
        let fault = |home: usize| {
            Fault::Phases(home.into(), [0, 1, 2].map(|slot| Phase::WYE[(slot + turn(home)) % 3]))
        };
        let run = metered()
            .map(fault)
            .fold(history(&metering, seed).snapshots(96), History::fault)
            .run()
            .unwrap();
        let learned = learn(&metering, &run);
        for home in metered() {
            let at_home = |kind| {
                found(&learned, kind).into_iter().find(|finding| finding.bus == Some(home.into()))
            };
            let phase = at_home(FindingKind::Phase)
                .map_or(phase_of(home).to_string(), |finding| finding.value.to_string());
            let is_right = phase == phase_of(home + turn(home)).to_string();
            let is_marked = at_home(FindingKind::DoubtfulPhase).is_some()
                || at_home(FindingKind::Phase).is_some_and(|one| one.confidence < 0.9);
            assert!(is_right || is_marked, "seed {seed}, home {home}: {learned}");
            (right, all) = (right + usize::from(is_right), all + 1);
        }
    }
    println!("phases: {right} of {all} meters");
    assert!(100 * right >= 98 * all);
}

#[test]
fn a_moved_meter_takes_its_load_along_and_an_unknown_one_is_placed() {
    let metering = street(12, 1);
    let turned = |home: usize| Fault::Phases(home.into(), [Phase::B, Phase::C, Phase::A]);
    let run = history(&metering, 1).snapshots(72).fault(turned(3)).fault(turned(4)).run().unwrap();
    let learned = Learner::new(metering.grid(), &metering)
        .unwrap()
        .unknown_phases([4, 5])
        .learn(&run.snapshots)
        .unwrap();
    let mut phases: Vec<String> = learned
        .findings()
        .iter()
        .map(|one| format!("{} {} {}", brief(one), one.filed, one.value))
        .collect();
    phases.sort();
    assert_eq!(phases, ["phase 3 a b", "phase 4 unknown c", "phase 5 unknown c"]);
    assert!(learned.corrected_grid().loads().iter().any(|load| load.place == (3, Phase::B).into()));
    let (estimate, truth) = (learned.estimate(), run.truth[71].load((3, Phase::B)).unwrap().p_kw);
    assert!((estimate.latest().load((3, Phase::B)).unwrap().p_kw.value / truth - 1.0).abs() < 0.03);
}

#[test]
fn a_three_phase_meter_may_be_rotated_or_swapped() {
    let grid = simulate::RandomFeeder::new(7)
        .three_phase(true)
        .voltage_drop_pu(0.08)
        .seed(3)
        .build()
        .unwrap();
    let metering =
        Metering::builder(&grid).metered([1, 2, 4, 5, 6]).unmetered([3]).build().unwrap();
    for order in [[Phase::C, Phase::A, Phase::B], [Phase::A, Phase::C, Phase::B]] {
        let learned = learn(
            &metering,
            &history(&metering, 2)
                .snapshots(72)
                .fault(Fault::Phases(5.into(), order))
                .run()
                .unwrap(),
        );
        let mut moved: Vec<_> = learned
            .findings()
            .iter()
            .map(|one| format!("{} {} {}", brief(one), one.filed, one.value))
            .collect();
        moved.sort();
        let expected = Phase::WYE.into_iter().zip(order).filter(|(filed, real)| filed != real);
        assert_eq!(
            moved,
            expected.map(|(filed, real)| format!("phase 5 {filed} {real}")).collect::<Vec<_>>()
        );
    }
}

#[test]
fn a_tap_off_its_filed_position_is_named() {
    let plant = |history: History| history.fault(Fault::Ratio("supply".into(), 0.into(), 1.0125));
    detect("ratio", plant, |learned| says(learned, "ratio supply-0", 1.0125, 0.0));
}

#[test]
fn a_reversed_or_wrongly_scaled_meter_is_named() {
    for (site, what, factor) in [
        (Site::from(6), "meter_scale 6", -1.0),
        (Site::from(9), "meter_scale 9", 0.5),
        (Site::flow("supply", 0), "meter_scale supply-0", 1.2),
    ] {
        let plant = |history: History| history.fault(Fault::MeterScale(site.clone(), factor));
        detect(what, plant, |learned| says(learned, what, factor, 0.0));
    }
}

#[test]
fn a_late_clock_is_named() {
    let plant = |history: History| history.fault(Fault::LateClock(6.into(), 1));
    detect("clock", plant, |learned| says(learned, "clock 6", 3600.0, 0.0));
}

#[test]
fn a_voltage_offset_and_an_impedance_beyond_their_tolerances_are_named() {
    let plant = |history: History| history.fault(Fault::VoltageOffset(6.into(), 0.02));
    detect("voltage offset", plant, |learned| says(learned, "voltage_offset 6", 0.02, 0.005));
    let plant = |history: History| history.fault(Fault::Impedance(0.into(), 1.into(), 4.0));
    detect("impedance", plant, |learned| {
        briefs(learned) == ["impedance 0-1"] && number(&learned.findings()[0]) > 2.0
    });
}

#[test]
fn a_no_load_power_beyond_its_tolerance_is_named() {
    let is_detected = |&seed: &u64| {
        // The transformer of 800 kVA takes 80 kvar more than is filed.
        let filed = feeder(14, seed);
        let real = filed
            .grid()
            .to_builder()
            .shunt(Shunt::new(0, Admittance::per_unit(0.0, -0.08 / filed.grid().base_mva())));
        let run = history(&metering_of(&real.build().unwrap()), seed).run().unwrap();
        let learned = learn(&filed, &run);
        let is_detected = briefs(&learned) == ["no_load supply-0"]
            && says(&learned, "no_load supply-0", 80.0, 24.0);
        if !is_detected {
            println!("no load, seed {seed}: {learned}");
        }
        is_detected
    };
    require("no load", (0..draws(4, 20)).filter(is_detected).count(), draws(4, 20));
}

#[test]
fn consumption_past_a_meter_is_located() {
    let is_near = |learned: &Learned| {
        let first = &learned.findings()[0];
        names(learned, FindingKind::Unaccounted, 9)
            && (number(first) - 40.0).abs() < 4.0 * first.sigma.unwrap()
    };
    detect("unaccounted", |history| history.fault(Fault::Unaccounted(9.into(), 40.0)), is_near);
}

#[test]
fn an_unmetered_solar_plant_is_named_with_or_without_a_metered_one() {
    let is_named = |learned: &Learned| names(learned, FindingKind::Generation, 7);
    detect(
        "generation beside a metered plant",
        |history| history.solar(7, 80.0).solar(5, 100.0),
        is_named,
    );
    // Without a meter that shows the sun, it is found only where its exports are beyond doubt.
    let alone = detected("generation alone", |history| history.solar(7, 120.0), is_named);
    println!("generation alone: {alone} of {}", draws(4, 20));
    assert!(2 * alone as u64 > draws(4, 20));
}

/// IEEE 34 at a share of its loads, with a meter at every other bus.
fn ieee34(unmetered: &[u32], share: f64) -> Metering {
    // At its filed loads it is so weak that some draws of the errors have no power flow.
    let lighter = |load: Load| Load::new(load.place, share * load.p_kw, share * load.q_kvar);
    let grid = feeders::ieee34().to_builder().map_loads(lighter).build().unwrap();

    let metered = grid
        .buses()
        .iter()
        .map(|bus| bus.id.clone())
        .filter(|bus| unmetered.iter().all(|own| Id::from(own) != *bus));
    Metering::builder(&grid)
        .metered(metered.skip(1).step_by(2))
        .unmetered(unmetered)
        .sensors(Sensor::power(Site::flow(800, 802)))
        .build()
        .unwrap()
}

#[test]
fn a_regulator_that_moves_unrecorded_is_followed() {
    let (metering, mut errors, mut named) =
        (ieee34(&[820, 830, 890, 860], 0.7), Errors::default(), 0);
    for seed in 0..4 {
        let (from, to) = [(814, 850), (852, 832)][seed as usize % 2];
        let run = history(&metering, seed)
            .snapshots(144)
            .interval_s(1800.0)
            .fault(Fault::MovingTap(from.into(), to.into(), 10.0))
            .run()
            .unwrap();
        let learned = learn(&metering, &run);
        println!("{learned}");
        named += usize::from(briefs(&learned) == [format!("moving_tap {from}-{to}")]);
        errors.0.extend(Errors::of_voltages(&learned.estimate(), &run.truth).0);
    }
    println!(
        "moving tap: {named} of 4, and {:.1} % of the voltages within their intervals",
        errors.coverage()
    );
    assert!(named >= 3 && errors.coverage() >= 90.0);
}

#[test]
fn a_capacitor_that_is_off_is_named() {
    let metering = ieee34(&[820, 830], 0.55);
    let is_found = |&seed: &u64| {
        let since = [0, 30, 60][seed as usize % 3];
        let fault = Fault::ShuntsOff(848.into(), since);
        let run = history(&metering, seed).snapshots(96).fault(fault).run().unwrap();
        let (learned, label) =
            (learn(&metering, &run), (since > 0).then(|| run.snapshots[since].label.clone()));
        let is_found = matches!(learned.findings(), [only] if only.value == Setting::Text("off".into()) && only.since == label)
            && names(&learned, FindingKind::Capacitor, 848);
        if !is_found {
            println!("capacitor, seed {seed}, since {since}: {learned}");
        }
        is_found
    };
    require("capacitor", (0..draws(6, 12)).filter(is_found).count(), draws(6, 12));
}

/// In how many draws an exchange of a tie and a line of its loop is found, with its hour to within one.
fn exchanges_found(
    grid: &Grid,
    exchanges: &[[(u32, u32); 2]],
    since: impl Fn(u64) -> usize,
) -> usize {
    let voltages = grid.buses().iter().step_by(3).map(|bus| Sensor::voltage(&bus.id));
    let metering = Metering::builder(grid).sensors(voltages).build().unwrap();
    let is_found = |&seed: &u64| {
        let (exchange, since) = (exchanges[seed as usize % exchanges.len()], since(seed));
        let faults = exchange.map(|(from, to)| Fault::Switched(from.into(), to.into(), since));
        let run = faults
            .into_iter()
            .fold(history(&metering, seed).snapshots(96), History::fault)
            .run()
            .unwrap();
        let learned = learn(&metering, &run);
        let mut expected = exchange.map(|(from, to)| format!("switch {from}-{to}"));
        expected.sort();
        let hour = |label: &Option<String>| {
            run.snapshots.iter().position(|one| Some(&one.label) == label.as_ref()).unwrap_or(0)
        };
        let is_found = briefs(&learned) == expected
            && learned.findings().iter().all(|finding| hour(&finding.since).abs_diff(since) <= 1);
        if !is_found {
            println!("{exchange:?} since {since}: {learned}");
        }
        is_found
    };
    (0..draws(5, 20)).filter(is_found).count()
}

#[test]
#[ignore = "needs FEEDERSCOPE_DATA"]
fn a_tie_and_a_line_of_case33bw_are_exchanged() {
    let grid = formats::read_grid(std::fs::read(data().join("grids/case33bw.m")).unwrap()).unwrap();
    let exchanges = [
        [(21, 8), (7, 8)],
        [(9, 15), (14, 15)],
        [(12, 22), (9, 10)],
        [(18, 33), (32, 33)],
        [(25, 29), (28, 29)],
        [(21, 8), (6, 7)],
        [(9, 15), (12, 13)],
        [(12, 22), (11, 12)],
        [(18, 33), (16, 17)],
        [(25, 29), (26, 27)],
    ];
    let counts = [
        exchanges_found(&grid, &exchanges, |_| 0),
        exchanges_found(&grid, &exchanges, |seed| 20 + 3 * seed as usize),
    ];
    println!(
        "switches: of {} draws, {} throughout and {} with their hour",
        draws(5, 20),
        counts[0],
        counts[1]
    );
    assert!(counts.iter().all(|count| 100 * *count as u64 >= 95 * draws(5, 20)));
}
