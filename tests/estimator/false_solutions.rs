//! Readings without noise give the true state or a stated ambiguity, never another state with a small sigma.

use crate::support::*;
use feederscope::*;
use rand::{RngExt, seq::SliceRandom};
use rand_chacha::ChaCha8Rng;

fn fault(name: &str) -> (CoupledEstimator, Vec<Snapshot>) {
    let read = |file| {
        std::fs::read(format!("{}/tests/data/faults/{name}/{file}", env!("CARGO_MANIFEST_DIR")))
            .unwrap()
    };
    let (grid, snapshots) = (
        formats::read_grid(read("grid.m")).unwrap(),
        formats::read_readings(read("readings.csv")).unwrap(),
    );
    // The file's loads and set points are the truth, and must not be what finds it.
    let grid = grid
        .to_builder()
        .map_loads(|load| Load::new(load.place, 100.0 * load.p_kw.abs(), 0.0))
        .build()
        .unwrap();
    (estimator(&Metering::builder(&grid).read_in(&snapshots).build().unwrap()), snapshots)
}

#[test]
fn buses_that_hold_their_voltage_behind_large_shunts_are_found_where_their_meters_say() {
    let (estimator, snapshots) = fault("estimate-local-minimum");
    let estimate = estimator.solve(&snapshots).unwrap();
    for (bus, expected) in (1..).zip([1.03, 1.039_770_09, 1.01, 1.03, 1.02]) {
        assert!(
            (estimate.states()[0].voltage(bus).unwrap().magnitude_pu - expected).abs() < 1e-7,
            "{estimate}"
        );
    }
    assert!(estimate.objective() < 1e-6 && estimate.alternatives().is_empty(), "{estimate}");
}

#[test]
fn an_export_behind_an_ammeter_keeps_its_sign() {
    let (estimator, snapshots) = fault("ammeter-reverse-flow");
    for rejects in [false, true] {
        let estimate = estimator.clone().reject_bad_data(rejects).solve(&snapshots).unwrap();
        let load = estimate.load(3).unwrap().p_kw;
        assert!(
            (load.value + 1500.0).abs() < 0.01
                && load.sigma < 10.0
                && estimate.rejected().is_empty(),
            "{estimate}"
        );
    }
}

#[test]
fn where_both_directions_fit_the_estimate_says_so() {
    let (estimator, snapshots) = fault("ammeter-second-solution");
    let estimate = estimator.solve(&snapshots).unwrap();
    let [other] = estimate.alternatives() else { panic!("{estimate}") };
    let (own, other) = (estimate.load(2).unwrap().p_kw, other.load(2).unwrap().p_kw);
    assert!(
        (own.value.min(other.value) + 1500.0).abs() < 0.01
            && (own.value.max(other.value) - 1437.4).abs() < 0.1
    );
    assert!(
        own.sigma > 2937.0 && other.sigma < 10.0 && estimate.to_string().contains("AMBIGUOUS"),
        "{estimate}"
    );
    assert!(
        (estimate.load(2).unwrap().q_kvar.sigma - 2.0).abs() < 1e-3,
        "what both agree on keeps its error bar"
    );
    assert_eq!(estimator.other_solutions(&snapshots, 5).unwrap().len(), 1);
}

#[test]
fn the_estimate_says_how_it_was_found() {
    let metering = forecast();
    let run = sunny(&metering).snapshots(6).accuracy(METERS).run().unwrap();
    let how = |estimator: CoupledEstimator, snapshots: usize| {
        let summary = estimator.solve(&run.snapshots[..snapshots]).unwrap().solver().unwrap();
        (summary.linear_solver, summary.start, summary.stop)
    };
    assert_eq!(
        how(estimator(&metering), 2),
        (LinearSolver::Tree, SolverStart::Readings, SolverStop::Tolerance)
    );
    assert_eq!(how(estimator(&metering), 6).0, LinearSolver::TreeOverTime);
    assert_eq!(how(estimator(&metering).method(Method::Relaxation), 2).0, LinearSolver::Conic);
    let hurried = estimator(&metering).method(Method::Newton).max_iterations(1);
    assert_eq!(how(hurried.clone(), 2).2, SolverStop::IterationLimit);
    assert!(hurried.solve(&run.snapshots[..2]).unwrap().to_string().contains("used up its steps"));
}

/// Checks one estimate against its truth. Returns whether it stated an ambiguity.
fn is_ambiguous_or_true(estimate: &Estimate, truth: &[GridState], case: u64) -> bool {
    assert_eq!(estimate.status(), Status::Converged, "case {case}: {estimate}");
    for (found, truth) in estimate.snapshots().zip(truth) {
        for place in truth.grid().places() {
            let (load, true_load) = (found.load(&place).unwrap(), truth.load(&place).unwrap());
            let voltage = (
                found.voltage(&place).unwrap().magnitude_pu,
                truth.voltage(&place).unwrap().magnitude_pu,
                1e-5,
            );
            for (found, truth, rounding) in
                [(load.p_kw, true_load.p_kw, 0.1), (load.q_kvar, true_load.q_kvar, 0.1), voltage]
            {
                assert!(
                    (found.value - truth).abs() <= 5.0 * found.sigma + rounding,
                    "case {case}, {place}: {found} for {truth}\n{estimate}"
                );
            }
        }
    }
    !estimate.alternatives().is_empty()
}

/// The same grid with loads that say nothing of the truth.
fn misfiled(grid: &Grid) -> Grid {
    grid.to_builder()
        .map_loads(|load| Load::new(load.place, load.p_kw.hypot(load.q_kvar), 0.0))
        .build()
        .unwrap()
}

/// A small transmission grid with heavy charging, capacitors, and buses that hold their voltage.
fn transmission(random: &mut ChaCha8Rng) -> Result<Grid> {
    let buses = random.random_range(4..10_usize);
    let mut grid = Grid::builder()
        .base_mva(100.0)
        .buses((0..buses).map(|bus| Bus::new(bus, 132.0)))
        .source(Source::new(0).voltage_pu(1.03));
    let mut ends: Vec<_> = (1..buses).map(|bus| (random.random_range(0..bus), bus)).collect();
    ends.extend(Some((0, buses - 1)).filter(|tie| !ends.contains(tie) && random.random()));
    for (from, to) in ends {
        let line =
            Branch::line(from, to, Impedance::per_unit(0.005, random.random_range(0.05..0.25)));
        grid = grid.branch(line.charging(Admittance::per_unit(0.0, random.random_range(0.0..0.8))));
    }
    for bus in 1..buses {
        if random.random_bool(0.6) {
            grid = grid.generator(Generator::new(
                bus,
                random.random_range(0.0..12e4),
                random.random_range(1.0..1.04),
            ));
            grid = grid
                .shunt(Shunt::new(bus, Admittance::per_unit(0.0, random.random_range(0.0..2.5))));
        } else {
            grid = grid.load(Load::new(
                bus,
                random.random_range(1e4..8e4),
                random.random_range(0.0..3e4),
            ));
        }
    }
    grid.build()
}

#[test]
fn large_shunts_and_held_voltages_lead_to_no_false_minimum() {
    let mut solved = 0;
    for case in 0..150 {
        let grid = transmission(&mut random(case)).unwrap();
        let Ok(truth) = PowerFlow::new(&grid).solve() else { continue };
        if truth.voltage_range_pu().0 < 0.85 || truth.voltage_range_pu().1 > 1.15 {
            continue;
        }
        // These loads have no power flow, so that start is of no help.
        let filed = grid
            .to_builder()
            .map_loads(|load| Load::new(load.place, 50.0 * load.p_kw, 0.0))
            .build()
            .unwrap();
        let metering = Metering::builder(&filed).metered(filed.places()).build().unwrap();
        let accuracy = Accuracy::exact().voltage_percent(1.0).power_floor_kw(if case % 2 == 0 {
            20.0
        } else {
            1000.0
        });
        let reading = |sensor: Sensor| {
            let value = truth.read(&sensor).unwrap();
            Reading::new(sensor.clone(), value, accuracy.sigma(sensor.quantity, value))
        };
        let estimate =
            estimator(&metering).solve(&[Snapshot::new(metering.sensors().map(reading))]).unwrap();
        assert!(voltage_gap(&estimate.states()[0], &truth) < 1e-6, "case {case}: {estimate}");
        solved += 1;
    }
    assert!(solved >= 100, "{solved}");
}

/// A feeder on which some buses export.
fn exporting(random: &mut ChaCha8Rng, buses: usize) -> Grid {
    let mut grid = Grid::builder()
        .buses((0..buses).map(|bus| Bus::new(bus, 20.0)))
        .source(Source::new(0).voltage_pu(1.02));
    for bus in 1..buses {
        let impedance =
            Impedance::ohms(random.random_range(0.5..3.0), random.random_range(0.5..3.0));
        let sign = if random.random_bool(0.4) { -1.0 } else { 1.0 };
        grid = grid.branch(Branch::line(
            random.random_range(bus.saturating_sub(2)..bus),
            bus,
            impedance,
        ));
        grid = grid.load(Load::new(
            bus,
            sign * random.random_range(300.0..1500.0),
            random.random_range(-200.0..400.0),
        ));
    }
    grid.build().unwrap()
}

fn read_as(metering: &Metering, truth: &GridState, accuracy: Accuracy) -> Snapshot {
    let reading = |sensor: Sensor| {
        let value = truth.read(&sensor).unwrap();
        Reading::new(sensor.clone(), value, accuracy.sigma(sensor.quantity, value))
    };
    Snapshot::new(metering.sensors().map(reading))
}

#[test]
fn ammeters_on_exporting_branches_give_the_truth_or_both_directions() {
    let (mut ambiguous, mut sharp) = (0, 0);
    for case in 0..200 {
        let mut random = random(case);
        let grid = exporting(&mut random, 3 + case as usize % 6);
        let (truth, filed) = (PowerFlow::new(&grid).solve().unwrap(), misfiled(&grid));
        let (mut metering, mut hidden) = (Metering::builder(&filed), Vec::new());
        for branch in grid.branches() {
            let (from, bus) = (branch.bus(End::From), branch.bus(End::To));
            if hidden.len() < 3 && (hidden.is_empty() || random.random_bool(0.3)) {
                let (reactive, voltage) = (Sensor::reactive_power(bus), Sensor::voltage(bus));
                let others =
                    [vec![reactive.clone()], vec![voltage.clone()], vec![reactive, voltage]];
                metering = metering.unmetered([bus]).sensor(Sensor::current(Site::flow(from, bus)));
                metering = metering.sensors(others[random.random_range(0..3)].clone());
                hidden.push(bus);
            }
        }
        let metering = metering.build().unwrap();
        let accuracy =
            METERS.current_percent(0.5).voltage_percent(if case % 3 == 0 { 0.002 } else { 0.1 });
        let estimate = estimator(&metering).solve(&[read_as(&metering, &truth, accuracy)]).unwrap();
        ambiguous += usize::from(is_ambiguous_or_true(&estimate, &[truth], case));
        sharp +=
            usize::from(hidden.iter().all(|&bus| estimate.load(bus).unwrap().p_kw.sigma < 50.0));
    }
    // Error bars that were always wide would pass too.
    assert!(ambiguous >= 30 && sharp >= 30, "{ambiguous} ambiguous, {sharp} sharp");
}

#[test]
fn exact_readings_without_redundancy_give_the_truth_or_a_second_solution() {
    let (mut observable, mut found) = (0, 0);
    for case in 0..150 {
        let mut random = random(case);
        let (grid, mut buses) = (exporting(&mut random, 8), [1, 2, 3, 4, 5, 6, 7_usize]);
        buses.shuffle(&mut random);
        let hidden = [buses[0], buses[1]];
        let metering = Metering::builder(&misfiled(&grid))
            .unmetered(hidden)
            .metered([buses[2], buses[3]])
            .build()
            .unwrap();
        if !Observability::check(metering.grid(), &metering).unwrap().is_observable() {
            continue;
        }
        observable += 1;
        let mut flow = PowerFlow::new(&grid);
        let first = flow.solve().unwrap();
        for bus in (1..8).filter(|bus| !hidden.contains(bus)) {
            flow.add_load(
                bus,
                random.random_range(-900.0..900.0),
                random.random_range(-300.0..300.0),
            )
            .unwrap();
        }
        let truth = [first, flow.solve().unwrap()];
        let snapshots = truth.each_ref().map(|state| read_as(&metering, state, Accuracy::exact()));
        let estimate = estimator(&metering).solve(&snapshots).unwrap();
        is_ambiguous_or_true(&estimate, &truth, case);
        let true_kw = truth[0].load(hidden[0]).unwrap().p_kw;
        let is_true = |one: &Estimate| {
            one.load(hidden[0]).is_ok_and(|load| {
                load.p_kw.is_determined() && (load.p_kw.value - true_kw).abs() < 0.1
            })
        };
        found += usize::from(is_true(&estimate) || estimate.alternatives().iter().any(is_true));
    }
    // Infinite error bars would pass the check above. A few of these are singular to working precision.
    assert!(observable >= 30 && 5 * found >= 4 * observable, "{found} of {observable}");
}
