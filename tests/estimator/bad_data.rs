//! Gross errors, faulty meters and loads that jump.

use crate::support::*;
use feederscope::*;

fn window(metering: &Metering, snapshots: usize, seed: u64) -> simulate::Run {
    sunny(metering).snapshots(snapshots).accuracy(METERS).seed(seed).run().unwrap()
}

fn spoil(snapshot: &mut Snapshot, sensor: &Sensor, change: impl Fn(&Reading) -> f64) {
    let reading = snapshot.readings.iter_mut().find(|reading| reading.sensor == *sensor).unwrap();
    reading.value = change(reading);
}

#[test]
fn a_gross_error_fails_the_test_and_is_rejected() {
    let (metering, sensor) = (forecast(), Sensor::voltage(854));
    let mut run = window(&metering, 2, 1);
    assert!(estimator(&metering).solve(&run.snapshots).unwrap().chi_square().passes());
    spoil(&mut run.snapshots[1], &sensor, |reading| reading.value + 30.0 * reading.sigma);

    let believed = estimator(&metering).solve(&run.snapshots).unwrap();
    let worst = believed
        .residuals()
        .into_iter()
        .max_by(|a, b| a.normalised.unwrap_or(0.0).total_cmp(&b.normalised.unwrap_or(0.0)));
    assert!(!believed.chi_square().passes() && believed.to_string().contains("FAILS"));
    assert_eq!(worst.map(|worst| (worst.sensor, worst.snapshot)), Some((sensor.clone(), 1)));

    let cleaned = estimator(&metering).reject_bad_data(true).solve(&run.snapshots).unwrap();
    let [rejection] = cleaned.rejected() else { panic!("{cleaned}") };
    assert_eq!((&rejection.reading.sensor, rejection.snapshot), (&sensor, 1));
    assert!(
        (rejection.expected - run.truth[1].read(&sensor).unwrap()).abs() < 0.003
            && cleaned.chi_square().passes()
    );
}

#[test]
fn readings_that_no_grid_could_carry_are_rejected() {
    let metering = forecast();
    for (sensor, factor) in [
        (Sensor::active_power(848), 1000.0),
        (Sensor::voltage(800), 0.0),
        (Sensor::voltage(846), 230.0),
        (Sensor::active_power(Site::flow(800, 802)), 1000.0),
    ] {
        let mut run = window(&metering, 2, 2);
        let clean = estimator(&metering).solve(&run.snapshots).unwrap();
        spoil(&mut run.snapshots[0], &sensor, |reading| reading.value * factor);
        let cleaned = estimator(&metering).reject_bad_data(true).solve(&run.snapshots).unwrap();
        assert_eq!(
            cleaned.rejected().iter().map(|one| &one.reading.sensor).collect::<Vec<_>>(),
            [&sensor],
            "{cleaned}"
        );
        assert!(
            cleaned.status() == Status::Converged
                && voltage_gap(cleaned.state(0).unwrap(), clean.state(0).unwrap()) < 0.01,
            "{cleaned}"
        );
    }
}

#[test]
fn robust_losses_shrug_off_outliers() {
    let metering = forecast();
    for snapshots in [2, 6] {
        let mut run = window(&metering, snapshots, 3);
        let clean = estimator(&metering).solve(&run.snapshots).unwrap();
        for (snapshot, bus) in [(0, 824), (1, 836), (1, 806)] {
            spoil(&mut run.snapshots[snapshot], &Sensor::voltage(bus), |reading| {
                reading.value + 50.0 * reading.sigma
            });
        }
        let gap = |loss| {
            let estimate = estimator(&metering).loss(loss).solve(&run.snapshots).unwrap();
            assert_eq!(estimate.status(), Status::Converged);
            voltage_gap(estimate.state(1).unwrap(), clean.state(1).unwrap())
        };
        let plain = gap(Loss::LeastSquares);
        assert!(gap(Loss::Huber) < 0.2 * plain && gap(Loss::LeastAbsolute) < 0.2 * plain);
    }
}

#[test]
fn least_absolute_value_is_the_median() {
    let grid = chain(2).build().unwrap();
    let readings = [101.0, 97.0, 100.0, 180.0, 99.5].map(|value| Reading::p_kw(1, value, 1.0));
    let snapshot = Snapshot::new(
        readings
            .into_iter()
            .chain([Reading::q_kvar(1, 40.0, 1.0), Reading::voltage_pu(0, 1.0, 0.01)]),
    );
    let metering = Metering::builder(&grid).build().unwrap();
    let with = |loss| {
        estimator(&metering)
            .loss(loss)
            .solve(std::slice::from_ref(&snapshot))
            .unwrap()
            .load(1)
            .unwrap()
            .p_kw
            .value
    };
    assert!((with(Loss::LeastAbsolute) - 100.0).abs() < 0.01);
    // Huber's optimum: the two outer readings cancel, and the three inner ones are averaged.
    assert!((with(Loss::Huber) - 300.5 / 3.0).abs() < 0.01);
}

#[test]
fn a_meter_that_is_wrong_throughout_is_named_with_its_fault() {
    let metering = forecast();
    let fault = |sensor: Sensor, change: &dyn Fn(f64) -> f64| {
        let mut run = window(&metering, 8, 4);
        run.snapshots
            .iter_mut()
            .for_each(|snapshot| spoil(snapshot, &sensor, |reading| change(reading.value)));
        let estimate = estimator(&metering).reject_bad_data(true).solve(&run.snapshots).unwrap();
        let [fault] = estimate.meter_faults() else { panic!("{estimate}") };
        assert!(
            fault.sensor == sensor
                && estimate.rejected().len() == 8
                && estimate.chi_square().passes(),
            "{estimate}"
        );
        fault.kind
    };
    assert_eq!(
        fault(Sensor::active_power(Site::flow(800, 802)), &|value| -value),
        FaultKind::ReversedSign
    );
    assert_eq!(fault(Sensor::voltage(836), &|_| 1.0), FaultKind::Stuck);
    let scaled = fault(Sensor::voltage(854), &|value| value * 1.05);
    assert!(
        matches!(scaled, FaultKind::WrongScale { factor, .. } if (factor - 1.05).abs() < 0.003),
        "{scaled:?}"
    );
}

#[test]
fn a_step_is_found_at_its_snapshot_and_not_smeared() {
    let metering = forecast();
    let (mut found, mut smeared, mut followed) = (0, Vec::new(), Vec::new());
    for seed in 0..60 {
        let at = 3 + seed as usize % 9;
        let (truth, snapshots) =
            with_step(&metering, &window(&metering, 15, seed), &METERS, (at, 890, 100.0), seed);
        let estimate = estimator(&metering).follow_steps(true).solve(&snapshots).unwrap();
        found += usize::from(
            estimate
                .load_steps()
                .iter()
                .any(|step| step.snapshot == at && step.places.contains(&890.into())),
        );
        let jump = |states: &[GridState]| {
            let total = |state: &GridState| {
                metering.unmetered().map(|place| state.load(place).unwrap().p_kw).sum::<f64>()
            };
            total(&states[at]) - total(&states[at - 1])
        };
        followed.push(jump(estimate.states()) - jump(&truth));
        smeared.push(jump(estimator(&metering).solve(&snapshots).unwrap().states()) - jump(&truth));
    }
    assert!(found >= 57, "{found}");
    assert!(rms(followed) < 0.5 * rms(smeared));
}

#[test]
fn a_constant_load_may_jump_too_and_no_reading_is_blamed() {
    let grid = feeders::ieee34();
    let metering = Metering::builder(&grid)
        .metered([888, 832])
        .unmetered([890])
        .sensors(Sensor::power(Site::flow(800, 802)))
        .build()
        .unwrap();
    let (_, snapshots) =
        with_step(&metering, &window(&metering, 6, 0), &METERS, (4, 890, 150.0), 0);
    let estimate = estimator(&metering).reject_bad_data(true).solve(&snapshots).unwrap();
    let [step] = estimate.load_steps() else { panic!("{estimate}") };
    assert!(
        step.snapshot == 4 && step.places == [890.into()] && (step.p_kw - 150.0).abs() < 30.0,
        "{step}"
    );
    assert!(estimate.rejected().is_empty() && estimate.meter_faults().is_empty(), "{estimate}");
}

#[test]
fn a_meter_whose_two_powers_are_both_wrong_is_blamed_and_not_its_neighbour() {
    let grid = chain(9).build().unwrap();
    let metering = Metering::builder(&grid)
        .metered(1..9)
        .sensors(Sensor::power(Site::flow(0, 1)))
        .build()
        .unwrap();
    for (factor, snapshots) in [(1000.0, 2), (1000.0, 6), (0.0, 6), (4.0, 6)] {
        let mut run = simulate::Simulation::new(&metering)
            .snapshots(snapshots)
            .accuracy(METERS.voltage_percent(0.02))
            .run()
            .unwrap();
        for (snapshot, sensor) in
            (0..snapshots).flat_map(|t| Sensor::power(5).map(|sensor| (t, sensor)))
        {
            spoil(&mut run.snapshots[snapshot], &sensor, |reading| reading.value * factor);
        }
        let estimate = estimator(&metering).reject_bad_data(true).solve(&run.snapshots).unwrap();
        assert!(
            estimate.rejected().iter().all(|one| one.reading.sensor.site == 5.into()),
            "{factor}: {estimate}"
        );
        assert_eq!(
            estimate.meter_faults().len(),
            if snapshots > 2 { 2 } else { 0 },
            "{factor}: {estimate}"
        );
        let load = estimate.latest().load(5).unwrap().p_kw;
        assert!(
            (load.value - run.truth[snapshots - 1].load(5).unwrap().p_kw).abs() < 4.0 * load.sigma,
            "{factor}: {load}"
        );
    }
}

#[test]
fn a_robust_loss_raises_no_alarm_of_its_own() {
    let metering = forecast();
    let run = window(&metering, 8, 5);
    let [plain, robust] = [Loss::LeastSquares, Loss::LeastAbsolute]
        .map(|loss| estimator(&metering).loss(loss).solve(&run.snapshots).unwrap());
    assert!(robust.objective() > plain.objective() && robust.status() == Status::Converged);
    approx::assert_relative_eq!(
        robust.chi_square().objective,
        plain.objective(),
        max_relative = 1e-9
    );
}
