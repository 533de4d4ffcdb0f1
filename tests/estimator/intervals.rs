//! Readings that are means over several snapshots, positions, and totals over the phases.

use crate::support::*;
use feederscope::*;

/// Four quarter hours of a chain, in which bus 2 changes and has an hourly meter.
fn hour(with_head: bool) -> (Metering, Vec<GridState>, Vec<Snapshot>) {
    let grid = chain(3).build().unwrap();
    let head = Sensor::power(Site::flow(0, 1)).into_iter().filter(|_| with_head);
    let metering = Metering::builder(&grid).sensors(head).build().unwrap();
    let state = |kw| PowerFlow::new(&grid).set_load(2, kw, 40.0).unwrap().solve().unwrap();
    let truth = [90.0, 120.0, 150.0, 200.0].map(state).to_vec();
    let mut snapshots: Vec<_> =
        truth.iter().map(|state| noiseless(&metering, state, &METERS)).collect();
    snapshots
        .iter_mut()
        .for_each(|one| one.readings.retain(|reading| reading.sensor.site != 2.into()));
    snapshots[3].readings.extend(
        [Reading::p_kw(2, 140.0, 0.1), Reading::q_kvar(2, 40.0, 0.1)]
            .map(|one| one.mean_of_last(4)),
    );
    (metering, truth, snapshots)
}

#[test]
fn an_hourly_reading_fixes_the_mean_of_its_quarter_hours() {
    for with_head in [false, true] {
        let (metering, truth, snapshots) = hour(with_head);
        let estimate = estimator(&metering).solve(&snapshots).unwrap();
        let mean = estimate.load(2).unwrap().p_kw;
        assert!((mean.value - 140.0).abs() < 0.01 && (mean.sigma - 0.1).abs() < 1e-3, "{estimate}");
        assert!(estimate.chi_square().passes() && estimate.absent_readings() == 0, "{estimate}");
        for (found, truth) in estimate.snapshots().zip(&truth) {
            let (load, truth) = (found.load(2).unwrap().p_kw, truth.load(2).unwrap().p_kw);
            assert!(
                (load.value - truth).abs() < 2.0 * load.sigma
                    && load.sigma < if with_head { 4.0 } else { 110.0 },
                "{load} for {truth}"
            );
        }
    }
}

#[test]
fn a_window_that_holds_part_of_an_interval_does_not_take_the_mean_for_that_part() {
    let (metering, _, snapshots) = hour(false);
    for (first, truth) in [(3, 200.0), (2, 175.0)] {
        let load = estimator(&metering).solve(&snapshots[first..]).unwrap().load(2).unwrap().p_kw;
        assert!(
            (load.value - 140.0).abs() < 0.01 && (truth - 140.0..110.0).contains(&load.sigma),
            "{load}"
        );
    }
    let none = Snapshot::new([Reading::p_kw(2, 140.0, 0.1).mean_of_last(0)]);
    assert!(matches!(estimator(&metering).solve(&[none]), Err(Error::InvalidReading { .. })));
}

#[test]
fn a_position_is_counted_and_not_used() {
    let grid = chain(3).branch(Branch::switch(0, 2).open()).build().unwrap();
    let mut snapshot = noiseless(
        &Metering::builder(&grid).build().unwrap(),
        &PowerFlow::new(&grid).solve().unwrap(),
        &METERS,
    );
    let position = Sensor::position(Site::flow(0, 2));
    snapshot.readings.push(Reading::new(position.clone(), 0.0, 0.0));
    let estimate = solve(&grid, &[snapshot]).unwrap();
    assert!(
        estimate.to_string().contains("5 used, 1 of positions not used")
            && estimate.de_energised_readings() == 0,
        "{estimate}"
    );
    assert!(matches!(estimate.latest().read(&position), Err(Error::Unsupported { .. })));
    assert!(Metering::builder(&grid).sensor(Sensor::position(2)).build().is_err());
}

#[test]
fn a_building_behind_a_delta_wye_transformer_has_a_total() {
    let transformer = Branch::transformer(1, 2, Impedance::per_unit(0.1, 0.5))
        .windings(Winding::Delta, Winding::GroundedWye)
        .shift_deg(30.0);
    let loads = Phase::WYE
        .into_iter()
        .zip([60.0, 40.0, 25.0])
        .map(|(phase, kw)| Load::new((2, phase), kw, 0.3 * kw));
    let grid = chain(2)
        .three_phase(true)
        .bus(Bus::new(2, 0.4))
        .branch(transformer)
        .loads(loads)
        .build()
        .unwrap();
    let head = Phase::WYE.into_iter().flat_map(|phase| Sensor::power(Site::flow(0, 1).on(phase)));
    let metering = Metering::builder(&grid).unmetered([2]).sensors(head).build().unwrap();
    let truth = PowerFlow::new(&grid).solve().unwrap();
    for seed in 0..20 {
        let estimate = estimator(&metering)
            .solve(&[simulate::readings(&metering, &truth, &METERS, seed).unwrap()])
            .unwrap();
        let total = estimate.load(2).unwrap().p_kw;
        assert!(estimate.undetermined().loads.contains(&(2, Phase::A).into()), "{estimate}");
        assert!(total.sigma < 10.0 && (total.value - 125.0).abs() < 3.5 * total.sigma, "{total}");
        assert!(
            estimate.to_string().contains(&format!("2, all phases: {total:.1} kW")),
            "{estimate}"
        );
    }
}

#[test]
fn readings_far_better_than_their_sigmas_are_pointed_out() {
    let metering = forecast();
    let mut run = sunny(&metering).snapshots(4).accuracy(METERS).run().unwrap();
    assert!(!estimator(&metering).solve(&run.snapshots).unwrap().chi_square().is_too_good());
    run.snapshots
        .iter_mut()
        .flat_map(|one| &mut one.readings)
        .for_each(|reading| reading.sigma *= 10.0);
    assert!(
        estimator(&metering)
            .solve(&run.snapshots)
            .unwrap()
            .to_string()
            .contains("sigmas are too wide")
    );
}

#[test]
fn columns_equal_the_values_that_are_read_one_by_one() {
    let metering = forecast();
    let estimate = estimator(&metering)
        .solve(&sunny(&metering).snapshots(3).accuracy(METERS).run().unwrap().snapshots)
        .unwrap();
    let sensors =
        [Sensor::voltage(890), Sensor::reactive_power(844), Sensor::current(Site::flow(802, 800))];
    // One that was made for an equal grid is looked up again.
    let selection = Selection::new(&feeders::ieee34(), sensors.clone()).unwrap();
    let one_by_one = estimate
        .snapshots()
        .flat_map(|one| sensors.iter().map(move |sensor| one.read(sensor).unwrap()));
    let (values, sigmas): (Vec<_>, Vec<_>) = one_by_one.map(|one| (one.value, one.sigma)).unzip();
    assert_eq!(
        (estimate.values(&selection).unwrap(), estimate.sigmas(&selection).unwrap()),
        (values, sigmas)
    );
}
