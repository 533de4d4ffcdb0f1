//! Long runs: windows with progress, the tracker, batches, and drift as a rate.

use std::ops::ControlFlow;

use crate::support::*;
use feederscope::*;

#[test]
fn a_series_reports_progress_survives_a_bad_window_and_can_be_cancelled() {
    let metering = forecast();
    let mut snapshots = sunny(&metering).snapshots(7).accuracy(METERS).run().unwrap().snapshots;
    snapshots[3].readings[0].sigma = -1.0;
    let mut seen = Vec::new();
    let record = |progress: Progress, result: Result<Estimate>| {
        seen.push((progress.first, progress.done, progress.total, result.is_ok()));
        ControlFlow::Continue(())
    };
    estimator(&metering).solve_series(&snapshots, 3, record).unwrap();
    assert_eq!(seen, [(0, 3, 7, true), (3, 6, 7, false), (6, 7, 7, true)]);
    assert_eq!(
        estimator(&metering).solve_series(&snapshots, 3, |_, _| ControlFlow::Break(())),
        Err(Error::Cancelled)
    );
}

#[test]
fn a_batch_equals_its_windows_one_by_one_in_every_bit() {
    let (metering, other) =
        (forecast(), feeders::Scenario::C.metering(&feeders::ieee34()).unwrap());
    let estimators = [estimator(&metering), estimator(&other)];
    let mut days = [&metering, &other]
        .map(|metering| sunny(metering).snapshots(30).accuracy(METERS).run().unwrap().snapshots);
    days[0][7].readings[0].value = f64::INFINITY;
    let jobs: Vec<_> = [2, 5]
        .into_iter()
        .flat_map(|size| [0, 1].map(|k| (k, size)))
        .flat_map(|(k, size)| days[k].chunks(size).map(move |window| (k, window)))
        .collect();
    let results =
        CoupledEstimator::solve_batch(jobs.iter().map(|&(k, window)| (&estimators[k], window)));
    assert_eq!(results.iter().filter(|result| result.is_err()).count(), 2);
    for (&(k, window), result) in jobs.iter().zip(results) {
        let values = |estimate: Estimate| {
            estimate.states().iter().map(|state| state.load(890).unwrap()).collect::<Vec<_>>()
        };
        assert_eq!(result.map(values), estimator([&metering, &other][k]).solve(window).map(values));
    }
}

#[test]
fn a_tracker_ends_where_one_long_window_does() {
    let metering = drifting(|load, (p, q)| load.drift(0.02 * p, 0.02 * q));
    let sensors = [820, 830, 834, 860].into_iter().flat_map(Sensor::power);
    let metering =
        metering.with_sensors(sensors.chain(Sensor::power(Site::flow(832, 888)))).unwrap();
    let run = sunny(&metering).snapshots(20).accuracy(METERS).run().unwrap();
    let mut tracker = estimator(&metering).tracker(20).unwrap();
    let tracked =
        run.snapshots.iter().map(|snapshot| tracker.update(snapshot).unwrap()).last().unwrap();
    let whole = estimator(&metering).solve(&run.snapshots).unwrap();
    for place in metering.unmetered() {
        let (a, b) =
            (tracked.load(&place).unwrap().p_kw, whole.latest().load(&place).unwrap().p_kw);
        assert!(
            (a.value - b.value).abs() < 0.05 * b.sigma && (a.sigma / b.sigma - 1.0).abs() < 0.01,
            "{place}: {a} and {b}"
        );
    }
}

#[test]
fn a_tracker_keeps_undetermined_loads_undetermined_and_follows_a_step() {
    let grid = chain(4).build().unwrap();
    let twins = [2, 3].map(|bus| UnmeteredLoad::at(bus).drift(1.0, 1.0));
    let metering = Metering::builder(&grid)
        .loads(twins)
        .sensors(Sensor::power(Site::flow(0, 1)))
        .build()
        .unwrap();
    let run = simulate::Simulation::new(&metering).snapshots(12).run().unwrap();
    let (truth, snapshots) = with_step(&metering, &run, &METERS, (8, 3, 80.0), 1);
    let mut tracker = estimator(&metering).follow_steps(true).tracker(10).unwrap();
    for (index, (snapshot, truth)) in snapshots.iter().zip(&truth).enumerate() {
        let estimate = tracker.update(snapshot).unwrap();
        let total = estimate.total_load([2, 3]).unwrap().p_kw;
        assert_eq!(estimate.undetermined().loads, [2.into(), 3.into()], "{index}");
        assert_eq!(estimate.load_steps().len(), usize::from(index == 8), "{index}: {estimate}");
        assert!(
            total.sigma < 10.0
                && (total.value - truth.load(2).unwrap().p_kw - truth.load(3).unwrap().p_kw).abs()
                    < 4.0 * total.sigma,
            "{index}: {total}"
        );
    }
}

#[test]
fn a_drift_rate_grows_with_the_root_of_the_time() {
    let grid = chain(2).build().unwrap();
    let metering = Metering::builder(&grid)
        .load(UnmeteredLoad::at(1).drift_rate(2.0, 1.0, 60.0))
        .build()
        .unwrap();
    let first = Snapshot::new([
        Reading::voltage_pu(0, 1.0, 0.001),
        Reading::p_kw(1, 100.0, 0.0),
        Reading::q_kvar(1, 40.0, 0.0),
    ]);
    let later = Snapshot::new([Reading::voltage_pu(0, 1.0, 0.001)]);
    assert!(matches!(
        estimator(&metering).solve(&[first.clone(), later.clone()]),
        Err(Error::InvalidReading { .. })
    ));

    let window = [first.at_time_s(0.0), later.at_time_s(540.0)];
    let mut tracker = estimator(&metering).tracker(2).unwrap();
    tracker.update(&window[0]).unwrap();
    for estimate in
        [estimator(&metering).solve(&window).unwrap(), tracker.update(&window[1]).unwrap()]
    {
        let load = estimate.latest().load(1).unwrap();
        assert!(
            (load.p_kw.sigma - 6.0).abs() < 0.01 && (load.q_kvar.sigma - 3.0).abs() < 0.01,
            "{load:.4}"
        );
    }
}

#[test]
fn a_tracker_does_not_commit_to_loads_that_one_snapshot_leaves_open() {
    let metering = feeders::Scenario::C.metering(&feeders::ieee34()).unwrap();
    for accuracy in [Accuracy::exact(), METERS] {
        let run = sunny(&metering).snapshots(8).interval_s(900.0).accuracy(accuracy).run().unwrap();
        let mut tracker = estimator(&metering).tracker(4).unwrap();
        for (index, (snapshot, truth)) in run.snapshots.iter().zip(&run.truth).enumerate() {
            let errors = load_errors(
                &metering,
                &tracker.update(snapshot).unwrap(),
                std::slice::from_ref(truth),
            );
            assert!(
                errors.iter().all(|(error, sigma)| error.abs() < 4.0 * sigma + 1e-3),
                "{index}: {errors:?}"
            );
            assert!(
                index == 0
                    || accuracy == METERS
                    || errors.iter().all(|(error, _)| error.abs() < 0.01),
                "{index}: {errors:?}"
            );
        }
    }
}

#[test]
fn single_snapshots_side_by_side_have_the_bits_that_they_have_alone() {
    let random = simulate::RandomFeeder::new(60).zero_injection_share(0.5).seed(3).build().unwrap();
    let head = Sensor::power(Site::flow(0, 1));
    let on_random =
        Metering::builder(&random).sensors(head).sensor(Sensor::voltage(40)).build().unwrap();
    for metering in [forecast(), on_random] {
        let run =
            simulate::Simulation::new(&metering).snapshots(23).load_variation(0.5).accuracy(METERS);
        let (estimator, mut snapshots) = (estimator(&metering), run.run().unwrap().snapshots);
        // One that lacks a reading, one that takes more steps, and one that is refused.
        snapshots[5].readings.pop();
        snapshots[9].readings.iter_mut().step_by(3).for_each(|reading| reading.value *= 1.2);
        snapshots[14].readings[0].sigma = -1.0;
        let mut series = Vec::new();
        let collect = |_, result| {
            series.push(result);
            std::ops::ControlFlow::Continue(())
        };
        estimator.solve_series(&snapshots, 1, collect).unwrap();
        let grid = metering.grid();
        let all = Selection::new(
            grid,
            grid.places().flat_map(|place| [Sensor::voltage(&place), Sensor::active_power(place)]),
        )
        .unwrap();
        let outcome = |result: Result<Estimate>| {
            result
                .map(|one| (one.values(&all).unwrap(), one.solver()))
                .map_err(|error| error.to_string())
        };
        assert_eq!(series.len(), snapshots.len());
        for (index, (result, one)) in series.into_iter().zip(snapshots.chunks(1)).enumerate() {
            assert_eq!(result.is_err(), index == 14);
            assert!(outcome(result) == outcome(estimator.solve(one)), "snapshot {index}");
        }
    }
}
