//! Three phases through the same calls as one.

use crate::support::*;
use feederscope::*;

#[test]
fn a_balanced_grid_gives_the_same_answer_in_one_phase_and_in_three() {
    let metering = drifting(|load, (p, q)| {
        load.drift(0.0, 0.0).forecast_kw(p, 0.2 * p).forecast_kvar(q, 0.2 * q)
    });
    let three = metering.grid().to_builder().three_phase(true).build().unwrap();
    let loads = metering.unmetered().map(|place| {
        let (p, q) = nominal(&three, &place.bus);
        UnmeteredLoad::at(place).forecast_kw(p, 0.2 * p).forecast_kvar(q, 0.2 * q)
    });
    let loads: Vec<_> = loads.collect();
    for count in [1, 2] {
        let snapshots = sunny(&metering).snapshots(count).accuracy(METERS).run().unwrap().snapshots;
        // Three readings, each of a third of the power and each with a third of the information.
        let split = |reading: &Reading| {
            let share =
                if reading.sensor.quantity == Quantity::VoltagePu { 1.0 } else { 1.0 / 3.0 };
            Phase::WYE.map(|phase| {
                Reading::new(
                    Sensor::new(reading.sensor.quantity, reading.sensor.site.clone().on(phase)),
                    reading.value * share,
                    reading.sigma * share * 3_f64.sqrt(),
                )
            })
        };
        let per_phase: Vec<_> = snapshots
            .iter()
            .map(|one| Snapshot::new(one.readings.iter().flat_map(split)))
            .collect();
        let found = estimator(
            &Metering::builder(&three).read_in(&per_phase).loads(loads.clone()).build().unwrap(),
        )
        .solve(&per_phase)
        .unwrap();
        let reference = estimator(&metering).solve(&snapshots).unwrap();
        for bus in [800, 820, 890, 848] {
            let (a, b) = (
                reference.latest().load(bus).unwrap().p_kw,
                found.latest().load(bus).unwrap().p_kw,
            );
            assert!(
                (a.value - b.value).abs() < 1e-3 && (a.sigma / b.sigma - 1.0).abs() < 1e-4,
                "{bus}: {a} and {b}"
            );
            let (a, b) = (
                reference.state(0).unwrap().voltage(bus).unwrap(),
                found.state(0).unwrap().voltage((bus, Phase::B)).unwrap(),
            );
            assert!(
                (a.magnitude_pu - b.magnitude_pu).abs() < 1e-7
                    && (a.angle_deg - b.angle_deg - 120.0).abs() < 1e-5
            );
        }
        assert!((reference.objective() - found.objective()).abs() < 1e-4);
    }
}

/// A regulator, a Dyn transformer, a two-phase and a one-phase lateral, and wye and delta loads.
fn village(has_delta: bool) -> Grid {
    let (own, mutual) = (Impedance::ohms(0.06, 0.05), Impedance::ohms(0.02, 0.025));
    let matrix = [
        [own, mutual, Impedance::ohms(0.02, 0.02)],
        [mutual, own, mutual],
        [Impedance::ohms(0.02, 0.02), mutual, own],
    ];
    Grid::builder()
        .three_phase(true)
        .buses([Bus::new("grid", 11.0), Bus::new("regulated", 11.0)])
        .buses(["yard", "street", "lane", "cottage"].map(|bus| Bus::new(bus, 0.4)))
        .source(Source::new("grid"))
        .branch(
            Branch::transformer("grid", "regulated", Impedance::ZERO)
                .phase_ratios([0.99, 0.98, 1.0]),
        )
        .branch(
            Branch::transformer("regulated", "yard", Impedance::per_unit(0.03, 0.1))
                .windings(Winding::Delta, Winding::GroundedWye)
                .shift_deg(30.0),
        )
        .branch(Branch::line_from_matrix("yard", "street", matrix))
        .branch(Branch::line_from_matrix("street", "lane", matrix).phases([Phase::A, Phase::C]))
        .branch(Branch::line("cottage", "lane", Impedance::ohms(0.2, 0.05)).phases([Phase::C]))
        .loads([
            Load::new("street", 30.0, 9.0),
            Load::new(("lane", Phase::A), 6.0, 1.0),
            Load::new("cottage", 4.0, 1.0),
        ])
        .loads(has_delta.then(|| Load::new(("lane", Phase::CA), 8.0, 3.0)))
        .build()
        .unwrap()
}

#[test]
fn laterals_and_regulators_follow_their_own_phases() {
    let grid = village(true);
    let state = PowerFlow::new(&grid).solve().unwrap();
    assert_eq!(grid.places().count(), 4 * 3 + 2 + 1);
    assert!(
        (state.voltage(("regulated", Phase::B)).unwrap().magnitude_pu - 1.0 / 0.98).abs() < 1e-12
    );
    assert!(
        state
            .voltage(("cottage", Phase::A))
            .unwrap_err()
            .to_string()
            .contains("no branch brings that phase")
    );

    // One conductor: Ohm's law by hand, in volts and amperes.
    let (volts, amperes) = (
        state.voltage(("cottage", Phase::C)).unwrap().magnitude_pu * 400.0 / 3_f64.sqrt(),
        state.current_a(Site::flow("lane", "cottage")).unwrap(),
    );
    approx::assert_relative_eq!(amperes, 1000.0 * 4_f64.hypot(1.0) / volts, max_relative = 1e-10);
    approx::assert_relative_eq!(
        state.flow(Site::flow("lane", "cottage")).unwrap().p_kw,
        4.0 + 0.2e-3 * amperes * amperes,
        max_relative = 1e-10
    );
    // The delta leg draws its power between two phases, and all power is accounted for.
    approx::assert_relative_eq!(
        state.load(("lane", Phase::A)).unwrap().p_kw + state.load(("lane", Phase::C)).unwrap().p_kw,
        14.0,
        max_relative = 1e-10
    );
    approx::assert_relative_eq!(
        -state.load("grid").unwrap().p_kw,
        48.0 + state.losses().p_kw,
        max_relative = 1e-10
    );
}

#[test]
fn single_phase_and_summed_readings_find_a_home_and_a_bad_meter() {
    for has_delta in [false, true] {
        let grid = village(has_delta);
        let truth = PowerFlow::new(&grid).solve().unwrap();
        let head = Phase::WYE
            .into_iter()
            .flat_map(|phase| Sensor::power(Site::flow("yard", "street").on(phase)));
        let voltages =
            grid.places().filter(|place| place.bus != "cottage".into()).map(Sensor::voltage);
        let metering = Metering::builder(&grid)
            .unmetered(["cottage"])
            .sensors(head.chain(voltages))
            .conventional(["street"])
            .conventional(
                grid.loads().iter().map(|load| &load.place).filter(|place| place.phase.is_some()),
            );
        let metering = metering
            .sensors(Sensor::power("street"))
            .sensors(Sensor::power("grid"))
            .build()
            .unwrap();
        let mut snapshot = noiseless(&metering, &truth, &METERS);
        let estimate = estimator(&metering).solve(std::slice::from_ref(&snapshot)).unwrap();
        assert!(
            voltage_gap(estimate.state(0).unwrap(), &truth) < 1e-8
                && (estimate.load("cottage").unwrap().p_kw.value - 4.0).abs() < 1e-5,
            "{estimate}"
        );

        let bad = Sensor::voltage(("street", Phase::B));
        snapshot
            .readings
            .iter_mut()
            .filter(|reading| reading.sensor == bad)
            .for_each(|reading| reading.value += 0.05);
        let cleaned = estimator(&metering).reject_bad_data(true).solve(&[snapshot]).unwrap();
        assert_eq!(
            cleaned.rejected().iter().map(|one| &one.reading.sensor).collect::<Vec<_>>(),
            [&bad]
        );
    }
}

#[test]
fn sums_over_the_phases_give_the_totals_and_leave_their_split_open() {
    let balanced = forecast();
    let grid = balanced.grid().to_builder().three_phase(true).build().unwrap();
    let run = sunny(&balanced).accuracy(METERS).run().unwrap();
    let loads = balanced.unmetered().map(|place| {
        let (p, q) = nominal(&grid, &place.bus);
        UnmeteredLoad::at(place)
            .drift(0.02 * p, 0.02 * q)
            .kvar_per_kw(q / p, 0.03 * p)
            .forecast_kw(p, 0.2 * p)
    });
    let estimate =
        estimator(&Metering::builder(&grid).read_in(&run.snapshots).loads(loads).build().unwrap())
            .solve(&run.snapshots)
            .unwrap();
    let reference = estimator(&balanced).solve(&run.snapshots).unwrap();
    assert!(
        estimate.status() == Status::Converged
            && estimate.undetermined().loads.contains(&(848, Phase::A).into()),
        "{estimate}"
    );
    for bus in [848, 890] {
        let (found, expected) =
            (estimate.load(bus).unwrap().p_kw, reference.load(bus).unwrap().p_kw);
        assert!(
            (found.value - expected.value).abs() < 0.1 * expected.sigma
                && found.sigma < 1.1 * expected.sigma,
            "{found}"
        );
    }

    let scenario = feeders::Scenario::C.metering(balanced.grid()).unwrap();
    let estimate =
        solve(&grid, &sunny(&scenario).interval_s(1800.0).run().unwrap().snapshots).unwrap();
    let load = estimate.load(890).unwrap().p_kw;
    assert!((load.value - 450.0).abs() < 0.01 + 3.0 * load.sigma, "{estimate}");
}
