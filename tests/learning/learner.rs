//! What learning does with gaps, bad readings, bills, positions and bad input.

use std::ops::ControlFlow;

use feederscope::{
    learning::{FindingKind, Learner},
    simulate::{Fault, RandomFeeder},
    *,
};

use crate::support::*;

fn learner(metering: &Metering) -> Learner {
    Learner::new(metering.grid(), metering).unwrap()
}

#[test]
fn any_length_of_history_on_any_kind_of_grid_gives_intervals_that_hold() {
    let mut errors = Errors::default();
    for (seed, (loops, three_phase, snapshots)) in
        [(2, false, 60), (0, true, 30), (1, true, 12), (0, false, 1), (0, false, 4)]
            .into_iter()
            .enumerate()
    {
        let grid = RandomFeeder::new(8)
            .loops(loops)
            .three_phase(three_phase)
            .delta_share(0.3)
            .seed(seed as u64)
            .build()
            .unwrap();
        let metering =
            Metering::builder(&grid).metered([1, 2, 4, 5, 7]).unmetered([3, 6]).build().unwrap();
        let run =
            history(&metering, seed as u64).snapshots(snapshots).interval_s(900.0).run().unwrap();
        let learned = learn(&metering, &run);
        assert_eq!(
            (learned.estimate().status(), learned.findings()),
            (Status::Converged, &[][..]),
            "{seed}"
        );
        errors.0.extend(Errors::of_loads(&metering, learned.estimate().snapshots(), &run.truth).0);
    }
    assert!(errors.coverage() > 85.0, "{}", errors.coverage());
}

/// So many are learned on the sparse laws, and their error bars are not all in memory at once.
#[test]
fn two_hundred_customers_get_intervals_that_hold_in_any_order() {
    let metering = feeder(200, 1);
    let run = history(&metering, 1).snapshots(72).run().unwrap();
    let estimate = learn(&metering, &run).estimate();
    let sigma = |t: usize| estimate.at(t).unwrap().voltage(199).unwrap().magnitude_pu.sigma;
    let to_and_fro = [71, 0, 70, 1, 71].map(|t| (t, sigma(t)));
    let loads = Errors::of_loads(&metering, estimate.snapshots(), &run.truth);
    let voltages = Errors::of_voltages(&estimate, &run.truth);
    println!("loads {:.1} %, voltages {:.1} %", loads.coverage(), voltages.coverage());
    assert!(loads.coverage() > 85.0 && voltages.coverage() > 85.0);
    let in_order: Vec<f64> = (0..72).map(sigma).collect();
    assert!(to_and_fro.iter().all(|&(t, own)| own < 0.005 && own == in_order[t]));
}

#[test]
fn a_load_that_loses_its_meter_keeps_its_habits() {
    let metering = feeder(14, 1);
    let mut run = history(&metering, 1).run().unwrap();
    for snapshot in &mut run.snapshots[100..] {
        snapshot.readings.retain(|reading| reading.sensor.site != Site::from(9));
    }
    run.snapshots[130..134].iter_mut().for_each(|silent| silent.readings.clear());
    let (estimate, mut errors) = (learn(&metering, &run).estimate(), Errors::default());
    let load = |t: usize| estimate.at(t).unwrap().load(9).unwrap().p_kw;
    (100..168).for_each(|t| errors.add(load(t), run.truth[t].load(9).unwrap().p_kw));
    assert!(errors.coverage() > 85.0 && errors.rmse() < 0.3 * estimate.load(9).unwrap().p_kw.value);
    assert!(load(50).sigma < load(110).sigma / 5.0 && load(128).sigma < load(132).sigma);
}

#[test]
fn a_bus_behind_a_transformer_without_a_meter_carries_its_tap() {
    let grid = (feeder(8, 2).grid().to_builder().bus(Bus::new("low", 0.4)))
        .branch(Branch::transformer(4, "low", Impedance::per_unit(0.02, 0.08)).rating_kva(400.0))
        .load(Load::new("low", 30.0, 10.0))
        .build()
        .unwrap();
    let metering = Metering::builder(&grid).metered(1..8).unmetered(["low"]).build().unwrap();
    let run = history(&metering, 2).snapshots(48).run().unwrap();
    let sigma = |percent: f64| {
        let learned = learner(&metering)
            .tolerances(Tolerances::default().ratio_percent(percent))
            .learn(&run.snapshots)
            .unwrap();
        learned.estimate().latest().voltage("low").unwrap().magnitude_pu.sigma
    };
    assert!((0.018..0.022).contains(&sigma(2.0)) && sigma(0.0) < 0.003);
}

#[test]
fn bad_readings_are_rejected_and_sound_ones_on_a_wrong_grid_are_not() {
    let metering = feeder(14, 3);
    let off_tap = Fault::Ratio("supply".into(), 0.into(), 1.03);
    let mut run = history(&metering, 3).snapshots(96).fault(off_tap).run().unwrap();
    let bad = [
        (10, Sensor::voltage(5), 1.02),
        (40, Sensor::active_power(9), 30.0),
        (70, Sensor::voltage(12), 0.99),
    ];
    for (t, sensor, factor) in &bad {
        run.snapshots[*t]
            .readings
            .iter_mut()
            .find(|reading| reading.sensor == *sensor)
            .unwrap()
            .value *= factor;
    }
    let learned = learner(&metering).reject_bad_data(true).learn(&run.snapshots).unwrap();
    let estimate = learned.estimate();
    let rejected: Vec<_> =
        estimate.rejected().iter().map(|one| (one.snapshot, one.reading.sensor.clone())).collect();
    assert_eq!(rejected, bad.map(|(t, sensor, _)| (t, sensor)));
    assert_eq!(briefs(&learned), ["ratio supply-0"]);
}

#[test]
fn a_bill_fixes_the_level_of_a_load() {
    let metering = feeder(14, 4);
    let run = history(&metering, 4).run().unwrap();
    let energy_kwh: f64 = run.truth.iter().map(|state| state.load(7).unwrap().p_kw).sum();
    let mean =
        |learner: Learner| learner.learn(&run.snapshots).unwrap().estimate().load(7).unwrap().p_kw;
    let (without, with) = (
        mean(learner(&metering)),
        mean(learner(&metering).billed_energy(7, 0.0, 168.0 * 3600.0, energy_kwh)),
    );
    assert!(
        with.sigma < 0.7 * without.sigma
            && (with.value - energy_kwh / 168.0).abs() < 3.0 * with.sigma,
        "{without}, {with}"
    );
}

#[test]
fn positions_that_are_read_are_followed_and_are_no_findings() {
    let metering = feeder(10, 5);
    let tap = Fault::MovingTap("supply".into(), 0.into(), 10.0);
    let mut run = history(&metering, 5).snapshots(72).fault(tap).run().unwrap();
    for (snapshot, truth) in run.snapshots.iter_mut().zip(&run.truth) {
        let steps = (truth.grid().branches().last().unwrap().off_nominal_ratio() - 1.0) / 0.00625;
        snapshot.readings.push(Reading::new(
            Sensor::position(Site::flow("supply", 0)),
            steps.round(),
            0.0,
        ));
    }
    let learned = learn(&metering, &run);
    let errors = Errors::of_voltages(&learned.estimate(), &run.truth);
    assert!(
        found(&learned, FindingKind::MovingTap).is_empty() && errors.rmse() < 0.001,
        "{learned} {}",
        errors.rmse()
    );
}

#[test]
fn learning_reports_its_progress_and_can_be_cancelled() {
    let metering = feeder(8, 6);
    let (run, mut told) = (history(&metering, 6).snapshots(24).run().unwrap(), Vec::new());
    let each = |progress: Progress| {
        told.push((progress.done, progress.total));
        ControlFlow::Continue(())
    };
    learner(&metering).learn_with_progress(&run.snapshots, each).unwrap();
    assert!(told.len() > 5 && told.is_sorted() && told.iter().all(|(done, total)| done <= total));
    assert_eq!(told.last().map(|(done, total)| done == total), Some(true));
    for stop in 0..told.len() - 1 {
        let mut calls = 0..;
        let each = |_| {
            if calls.next() == Some(stop) {
                ControlFlow::Break(())
            } else {
                ControlFlow::Continue(())
            }
        };
        assert!(matches!(
            learner(&metering).learn_with_progress(&run.snapshots, each),
            Err(Error::Cancelled)
        ));
    }
}

#[test]
fn bad_input_is_refused_by_name() {
    let metering = feeder(8, 7);
    let snapshots = history(&metering, 7).snapshots(6).run().unwrap().snapshots;
    let with = |reading: Reading| {
        let mut snapshots = snapshots.clone();
        snapshots[2].readings.push(reading);
        snapshots
    };
    let plain = || learner(&metering);
    let refusals = [
        (plain(), with(Reading::voltage_pu("nowhere", 1.0, 0.01)), "nowhere"),
        (plain(), with(Reading::p_kw(4, f64::INFINITY, 1.0)), "bus 4"),
        (plain(), with(Reading::p_kw(5, 1.0, -1.0)), "bus 5"),
        (plain(), [&snapshots[3..], &snapshots[..3]].concat(), "00:00"),
        (plain(), vec![Snapshot::default()], "no reading"),
        (plain(), Vec::new(), "snapshot"),
        (
            plain().tolerances(Tolerances::default().ratio_percent(-1.0)),
            snapshots.clone(),
            "ratio_percent",
        ),
        (plain().billed_energy(3, 10.0, 0.0, 5.0), snapshots.clone(), "bus 3"),
        (plain().billed_energy("nowhere", 0.0, 10.0, 5.0), snapshots.clone(), "nowhere"),
    ];
    for (learner, snapshots, named) in refusals {
        let message = learner.learn(&snapshots).unwrap_err().to_string();
        assert!(message.contains(named), "{message}");
    }
}

#[test]
fn readings_in_the_wrong_unit_are_refused() {
    let metering = feeder(8, 8);
    let sound = history(&metering, 8).snapshots(12).run().unwrap().snapshots;
    let wrong = [
        (Quantity::VoltagePu, 230.0, "far from 1 pu"),
        (Quantity::VoltagePu, 0.0, "far from 1 pu"),
        (Quantity::ActivePowerKw, 1e3, "the largest is the active power at bus"),
    ];
    for (quantity, factor, named) in wrong {
        let mut snapshots = sound.clone();
        let readings = snapshots.iter_mut().flat_map(|snapshot| &mut snapshot.readings);
        readings
            .filter(|reading| reading.sensor.quantity == quantity)
            .for_each(|reading| reading.value *= factor);
        let message = learner(&metering).learn(&snapshots).unwrap_err().to_string();
        assert!(message.contains(named), "{message}");
    }
}
