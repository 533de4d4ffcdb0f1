//! Readings without noise give back the state that they came from.

use crate::support::*;
use feederscope::{
    feeders::Scenario,
    simulate::{RandomFeeder, Shape},
    *,
};
use proptest::prelude::*;

/// The case on a grid whose loads say nothing of the truth.
fn blind(case: &str, kw: f64) -> Case {
    let grid = feeders::ieee34()
        .to_builder()
        .map_loads(|load| Load::new(load.place, kw, 0.0))
        .build()
        .unwrap();
    Case::open(&grid, format!("{}/tests/data/{case}", env!("CARGO_MANIFEST_DIR")).into())
}

#[test]
fn the_papers_scenarios_give_back_their_loads() {
    for (name, kw) in [
        ("exact-c2", 0.0),
        ("exact-c2", 1.0),
        ("exact-c2", 900.0),
        ("exact-a6", 0.0),
        ("exact-a6", 900.0),
    ] {
        let case = blind(name, kw);
        let estimate = case.solve(&estimator(&case.metering), 6).remove(0);
        for place in case.metering.unmetered() {
            let ((p, q), found) =
                (nominal(&feeders::ieee34(), &place.bus), estimate.load(&place).unwrap());
            assert!(
                (found.p_kw.value - p).abs() < 0.01 && (found.q_kvar.value - q).abs() < 0.01,
                "{name} {place}: {found}"
            );
            assert!(found.p_kw.sigma < 0.01, "{name} {place}: {found}");
        }
    }
}

#[test]
fn a_problem_that_is_singular_to_working_precision_is_not_confidently_wrong() {
    let (case, grid) = (blind("exact-a2", 50.0), feeders::ieee34());
    let estimate = case.solve(&estimator(&case.metering), 2).remove(0);
    for (found, snapshot) in estimate.snapshots().zip(&case.snapshots) {
        let mut flow = PowerFlow::new(&grid);
        for pair in snapshot
            .readings
            .windows(2)
            .filter(|pair| pair[0].sensor.quantity == Quantity::ActivePowerKw)
        {
            flow.set_load(pair[0].sensor.site.bus().unwrap(), pair[0].value, pair[1].value)
                .unwrap();
        }
        assert!(voltage_gap(found.state(), &flow.solve().unwrap()) < 1e-4);
        for place in case.metering.unmetered() {
            let ((p, q), load) = (nominal(&grid, &place.bus), found.load(&place).unwrap());
            for (part, truth) in [(load.p_kw, p), (load.q_kvar, q)] {
                assert!(
                    (part.value - truth).abs() <= (3.0 * part.sigma).max(0.1),
                    "{place}: {load}"
                );
            }
        }
    }
}

#[test]
fn scenario_c_is_solved_or_its_second_solution_is_found() {
    let metering = Scenario::C.metering(&feeders::ieee34()).unwrap();
    let is_true =
        |estimate: &Estimate| (estimate.load(844).unwrap().p_kw.value - 432.0).abs() < 0.01;
    let mut with_others = 0;
    for seed in 0..12 {
        let run = sunny(&metering).interval_s(1800.0).seed(seed).run().unwrap();
        let estimate = estimator(&metering).solve(&run.snapshots).unwrap();
        assert_eq!(estimate.status(), Status::Converged);
        assert!(is_true(&estimate), "seed {seed}: {estimate}");

        // With three meters for three loads, nothing is redundant, and other exact solutions can exist.
        let grid = metering.grid();
        let bare = Metering::builder(grid)
            .metered([822, 888, 846])
            .unmetered([820, 890, 844])
            .build()
            .unwrap();
        let run = sunny(&bare).interval_s(1800.0).seed(seed).run().unwrap();
        let (first, others) = (
            estimator(&bare).solve(&run.snapshots).unwrap(),
            estimator(&bare).other_solutions(&run.snapshots, 20).unwrap(),
        );
        assert!(is_true(&first) || others.iter().any(is_true), "seed {seed}: {first}");
        for other in &others {
            assert!(other.residuals().iter().all(|residual| residual.residual.abs() < 1e-6));
            assert!(voltage_gap(other.state(0).unwrap(), first.state(0).unwrap()) > 1e-5);
        }
        with_others += usize::from(!others.is_empty());
    }
    assert!(with_others > 0);
}

#[test]
fn a_well_metered_window_has_no_second_solution() {
    let metering = forecast();
    let run = sunny(&metering).snapshots(3).accuracy(METERS).run().unwrap();
    assert!(estimator(&metering).other_solutions(&run.snapshots, 10).unwrap().is_empty());
}

#[test]
fn newton_alone_equals_auto_on_a_well_posed_window() {
    let metering = forecast();
    let run = sunny(&metering).snapshots(3).accuracy(METERS).run().unwrap();
    let [auto, newton] = [Method::Auto, Method::Newton]
        .map(|method| estimator(&metering).method(method).solve(&run.snapshots).unwrap());
    assert_eq!([auto.status(), newton.status()], [Status::Converged; 2]);
    for (one, other) in auto.snapshots().zip(newton.snapshots()) {
        assert!(voltage_gap(one.state(), other.state()) < 1e-8);
        for place in metering.unmetered() {
            let [a, b] = [one, other].map(|snapshot| snapshot.load(&place).unwrap().p_kw);
            assert!(
                (a.value - b.value).abs() < 1e-3 && (a.sigma - b.sigma).abs() < 1e-3,
                "{place}: {a} and {b}"
            );
        }
    }
}

#[test]
fn each_kind_of_reading_finds_a_hidden_load() {
    let grid = chain(4).build().unwrap();
    let truth = PowerFlow::new(&grid).solve().unwrap();
    let read = |quantity, site: Site| truth.read(&Sensor::new(quantity, site)).unwrap();
    let exactly = |quantity, site: Site| {
        Reading::new(Sensor::new(quantity, &site), read(quantity, site), 0.0)
    };
    let (line, back) = (Site::flow(2, 3), Site::flow(3, 2));
    let angle = read(Quantity::CurrentAcrossA, line.clone())
        .atan2(read(Quantity::CurrentAlongA, line.clone()))
        .to_degrees();
    let source_angle = exactly(Quantity::VoltageAngleDeg, 0.into());
    let sets = [
        vec![
            exactly(Quantity::ActivePowerKw, back.clone()),
            exactly(Quantity::ReactivePowerKvar, back),
        ],
        vec![
            exactly(Quantity::ActivePowerKw, 0.into()),
            exactly(Quantity::ReactivePowerKvar, 0.into()),
        ],
        vec![
            exactly(Quantity::CurrentA, line.clone()),
            exactly(Quantity::VoltagePu, 3.into()),
            exactly(Quantity::ReactivePowerKvar, 3.into()),
        ],
        vec![
            exactly(Quantity::ActiveCurrentA, line.clone()),
            exactly(Quantity::ReactiveCurrentA, 3.into()),
        ],
        vec![
            exactly(Quantity::VoltagePu, 3.into()),
            exactly(Quantity::VoltageAngleDeg, 3.into()),
            source_angle.clone(),
        ],
        Reading::current_phasor(&line, (truth.current_a(&line).unwrap(), 0.1), (angle, 0.1))
            .into_iter()
            .chain([source_angle])
            .collect(),
    ];
    let metering = Metering::builder(&grid).unmetered([3]).build().unwrap();
    for (set, extra) in sets.into_iter().enumerate() {
        for is_exact in [true, false] {
            let mut snapshot = noiseless(&metering, &truth, &Accuracy::exact());
            snapshot.readings.extend(extra.clone());
            snapshot
                .readings
                .iter_mut()
                .filter(|_| !is_exact)
                .for_each(|reading| reading.sigma = 1e-4);
            let estimate = estimator(&metering).solve(&[snapshot]).unwrap();
            assert!(
                voltage_gap(estimate.state(0).unwrap(), &truth) < 1e-8,
                "set {set}: {estimate}"
            );
            assert!(
                (estimate.load(3).unwrap().p_kw.value - 160.0).abs() < 1e-3,
                "set {set}: {estimate}"
            );
        }
    }
}

#[test]
fn phasors_set_the_angle_of_the_whole_island() {
    let grid = chain(4).build().unwrap();
    let turned = grid.to_builder().map_sources(|source| source.angle_deg(-170.0)).build().unwrap();
    let truth = PowerFlow::new(&turned).solve().unwrap();
    let metering =
        Metering::builder(&grid).sensor(Sensor::new(Quantity::VoltageAngleDeg, 2)).build().unwrap();
    let snapshot = noiseless(&metering, &truth, &METERS.angle_deg(0.1));
    assert!(
        voltage_gap(estimator(&metering).solve(&[snapshot]).unwrap().state(0).unwrap(), &truth)
            < 1e-8
    );
}

#[test]
fn two_sources_and_a_loop_of_switches_are_estimated() {
    let grid = (chain(6).source(Source::new(5).voltage_pu(1.01).angle_deg(-0.2)))
        .buses([6, 7].map(|bus| Bus::new(bus, 11.0)))
        .branches([Branch::switch(2, 6), Branch::switch(6, 7), Branch::switch(7, 2)])
        .load(Load::new(7, 90.0, 30.0))
        .build()
        .unwrap();
    let truth = PowerFlow::new(&grid).solve().unwrap();
    assert!(
        (truth.flow(Site::flow(2, 7)).unwrap().p_kw - 60.0).abs() < 1e-3,
        "equal switches share as equal impedances"
    );
    let metering =
        Metering::builder(&grid).sensors(Sensor::power(Site::flow(0, 1))).build().unwrap();
    let estimate = estimator(&metering).solve(&[noiseless(&metering, &truth, &METERS)]).unwrap();
    assert!(
        voltage_gap(estimate.state(0).unwrap(), &truth) < 1e-8
            && estimate.undetermined().is_empty(),
        "{estimate}"
    );
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 60, rng_seed: proptest::test_runner::RngSeed::Fixed(2), failure_persistence: None, ..ProptestConfig::default() })]

    /// On any topology, with a load hidden behind a flow meter, through both solvers.
    #[test]
    fn noiseless_readings_give_back_the_power_flow(
        buses in 3..40_usize, loops in 0..3_usize, seed: u64, snapshots in 1..7_usize, three_phase: bool, is_exact: bool,
        shape in prop::sample::select(vec![Shape::Tree, Shape::Chain, Shape::Star]), delta_share in prop::sample::select(vec![0.0, 0.3]),
    ) {
        let feeder = RandomFeeder::new(buses).shape(shape).seed(seed).zero_injection_share(0.3).three_phase(three_phase);
        let grid = feeder.loops(if buses > 6 { loops } else { 0 }).delta_share(if three_phase { delta_share } else { 0.0 }).build().unwrap();
        let hidden = grid.loads().iter().rfind(|load| !matches!(load.place.phase, Some(Phase::AB | Phase::BC | Phase::CA)));
        let supply = grid.places().filter(|place| place.bus == 0.into()).flat_map(Sensor::power);
        let metering = Metering::builder(&grid).unmetered(hidden.map(|load| &load.place)).sensors(supply).build().unwrap();
        let run = simulate::Simulation::new(&metering).snapshots(snapshots).seed(seed).run().unwrap();
        let accuracy = if is_exact { Accuracy::exact() } else { METERS };
        let readings: Vec<_> = run.truth.iter().map(|state| noiseless(&metering, state, &accuracy)).collect();
        let estimate = estimator(&metering).solve(&readings).unwrap();
        prop_assert_eq!(estimate.status(), Status::Converged);
        for (found, truth) in estimate.states().iter().zip(&run.truth) {
            prop_assert!(voltage_gap(found, truth) < 1e-8, "{}", voltage_gap(found, truth));
        }
    }
}
