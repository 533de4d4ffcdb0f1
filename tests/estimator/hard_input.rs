//! Inputs that users of other estimators have reported as breaking them, each with its right result.

use crate::support::*;
use feederscope::*;

/// The truth of a grid, and readings of it without noise: the source's voltage and every load's power.
fn read(grid: &Grid) -> (GridState, Snapshot) {
    let truth = PowerFlow::new(grid).solve().unwrap();
    let snapshot = noiseless(&Metering::builder(grid).build().unwrap(), &truth, &METERS);
    (truth, snapshot)
}

/// The same, with further voltage readings that disagree a little, so that the weights matter.
fn disputed(grid: &Grid, buses: &[Id]) -> Snapshot {
    let (truth, mut snapshot) = read(grid);
    let voltage =
        |bus| Reading::voltage_pu(bus, truth.voltage(bus).unwrap().magnitude_pu + 0.002, 0.001);
    snapshot.readings.extend(buses.iter().map(voltage));
    snapshot
}

#[test]
fn the_last_bus_of_a_chain_is_named_when_no_reading_reaches_it() {
    // The readings of buses 0 to 2 are plenty by count, but all that they show of the rest is one flow.
    let grid = chain(5).build().unwrap();
    let truth = PowerFlow::new(&grid).solve().unwrap();
    let flows = [(0, 1), (1, 0), (1, 2), (2, 1), (2, 3)]
        .into_iter()
        .flat_map(|(bus, toward)| Sensor::power(Site::flow(bus, toward)));
    let metering =
        Metering::builder(&grid).only_listed().metered([1, 2]).sensors(flows).build().unwrap();
    let estimate = solve(&grid, &[noiseless(&metering, &truth, &METERS)]).unwrap();
    assert_eq!(estimate.undetermined().voltages, [4.into()]);
    assert_eq!(estimate.undetermined().loads, [3.into(), 4.into()]);
    assert!(estimate.to_string().contains("undetermined voltages: 4"));
    for bus in 0..4 {
        let voltage = estimate.at(0).unwrap().voltage(bus).unwrap().magnitude_pu;
        assert!(
            (voltage.value - truth.voltage(bus).unwrap().magnitude_pu).abs() < 1e-6
                && voltage.sigma < 0.002
        );
    }
}

#[test]
fn a_metered_feeder_head_gives_the_total_and_forecasts_share_it_out() {
    let grid = chain(4).build().unwrap();
    let truth = PowerFlow::new(&grid).solve().unwrap();
    let head = Metering::builder(&grid)
        .unmetered(1..4)
        .sensors(Sensor::power(Site::flow(0, 1)))
        .build()
        .unwrap();
    let snapshots = [noiseless(&head, &truth, &METERS)];
    let estimate = estimator(&head).solve(&snapshots).unwrap();
    let total = estimate.total_load(1..4).unwrap().p_kw;
    assert!(
        (total.value - 420.0).abs() < 1.0
            && total.sigma < 10.0
            && estimate.load(0).unwrap().p_kw.sigma < 4.3,
        "{total}"
    );
    assert_eq!(estimate.undetermined().loads, [1, 2, 3].map(Place::from));

    let forecasts = [(1, 60.0), (2, 70.0), (3, 80.0)].map(|(bus, kw)| {
        UnmeteredLoad::at(bus).forecast_kw(kw, 10.0 * kw.sqrt()).kvar_per_kw(0.29, 20.0)
    });
    let estimate = estimator(&Metering::builder(&grid).loads(forecasts).build().unwrap())
        .solve(&snapshots)
        .unwrap();
    for (bus, kw) in [(1, 120.0), (2, 140.0), (3, 160.0)] {
        assert!(
            (estimate.load(bus).unwrap().p_kw.value - kw).abs() < 1.5
                && estimate.undetermined().is_empty(),
            "{estimate}"
        );
    }
}

#[test]
fn the_power_base_and_the_bus_ids_change_nothing() {
    let build = |base: f64, ids: [Id; 4]| {
        let lines = (1..4).rev().map(|k| {
            Branch::line(&ids[k], &ids[k - 1], Impedance::per_unit(0.01 * base, 0.02 * base))
                .charging(Admittance::per_unit(0.0, 0.01 / base))
        });
        let builder = Grid::builder()
            .base_mva(base)
            .buses([2, 0, 3, 1].map(|k| Bus::per_unit(&ids[k])))
            .branches(lines);
        let grid = builder
            .source(Source::new(&ids[0]))
            .loads(ids.iter().map(|id| Load::new(id, 300.0, 100.0)))
            .build()
            .unwrap();
        let estimate = solve(&grid, &[disputed(&grid, &ids[2..])]).unwrap();
        (
            estimate.load(&ids[3]).unwrap().p_kw,
            estimate.at(0).unwrap().voltage(&ids[3]).unwrap().magnitude_pu,
        )
    };
    let (load, voltage) = build(1.0, [0, 1, 2, 3].map(Id::from));
    assert!((load.value - 300.0).abs() > 1e-3);
    let others = [
        (0.1, [1, 2, 3, 4].map(Id::from)),
        (10.0, [7_000_000_000_i64, 5, -3, 90].map(Id::from)),
        (100.0, ["z", "a b", "007", "7"].map(Id::from)),
    ];
    for (base, ids) in others {
        let (other_load, other_voltage) = build(base, ids);
        approx::assert_relative_eq!(
            [load.value, load.sigma, voltage.value][..],
            [other_load.value, other_load.sigma, other_voltage.value][..],
            max_relative = 1e-10
        );
    }
}

#[test]
fn loads_across_a_switch_or_a_tiny_line_keep_their_own_power() {
    for link in [Branch::switch(2, 3), Branch::line(2, 3, Impedance::per_unit(1e-9, 1e-9))] {
        let grid = chain(3)
            .bus(Bus::new(3, 11.0))
            .branch(link)
            .load(Load::new(3, 7.0, 1.0))
            .build()
            .unwrap();
        for snapshots in [1, 5] {
            let estimate = solve(&grid, &vec![read(&grid).1; snapshots]).unwrap();
            let (own, other, flow) = (
                estimate.at(0).unwrap().load(3).unwrap().p_kw,
                estimate.load(2).unwrap().p_kw,
                estimate.at(0).unwrap().flow(Site::flow(2, 3)).unwrap().p_kw,
            );
            approx::assert_relative_eq!(
                [own.value, own.sigma, other.value, flow.value, flow.sigma][..],
                [7.0, 0.07, 140.0, 7.0, 0.07][..],
                max_relative = 1e-6
            );
        }
    }
}

#[test]
fn two_meters_on_one_quantity_give_their_weighted_mean() {
    let readings = [
        Reading::voltage_pu(0, 1.0, 0.01),
        Reading::voltage_pu(0, 1.05, 0.02),
        Reading::p_kw(1, 100.0, 3.0),
        Reading::p_kw(1, 125.0, 4.0),
        Reading::q_kvar(1, 0.0, 1.0),
    ];
    let estimate = solve(&chain(2).build().unwrap(), &[Snapshot::new(readings)]).unwrap();
    let (load, voltage) = (
        estimate.load(1).unwrap().p_kw,
        estimate.state(0).unwrap().voltage(0).unwrap().magnitude_pu,
    );
    approx::assert_relative_eq!(
        [load.value, load.sigma, voltage][..],
        [109.0, 2.4, 1.01][..],
        max_relative = 1e-9
    );
}

#[test]
fn an_open_line_de_energises_what_is_behind_it() {
    let (closed, (truth, _)) = (chain(4).build().unwrap(), read(&chain(3).build().unwrap()));
    for open in [
        Branch::open,
        |branch: Branch| branch.open_at(End::From),
        |branch: Branch| branch.open_at(End::To),
    ] {
        let grid = chain(4)
            .map_branches(
                |branch| if *branch.bus(End::To) == 3.into() { open(branch) } else { branch },
            )
            .build()
            .unwrap();
        let estimate = solve(&grid, &[read(&closed).1]).unwrap();
        assert_eq!(
            (grid.de_energised().collect::<Vec<_>>(), estimate.de_energised_readings()),
            (vec![&3.into()], 2)
        );
        assert_eq!(estimate.at(0).unwrap().voltage(3).unwrap().magnitude_pu.value, 0.0);
        assert!(
            (estimate.state(0).unwrap().voltage(2).unwrap().magnitude_pu
                - truth.voltage(2).unwrap().magnitude_pu)
                .abs()
                < 1e-9
        );
        assert!(estimate.to_string().contains("de-energised buses: 3"));
    }
}

#[test]
fn a_shift_of_150_degrees_turns_the_angles_and_nothing_else() {
    for (from, to, sign) in [(2, 3, -1.0), (3, 2, 1.0)] {
        let [plain, shifted] = [0.0, 150.0].map(|shift| {
            let transformer = Branch::transformer(from, to, Impedance::per_unit(0.02, 0.08))
                .ratio(0.975)
                .shift_deg(shift);
            let grid = chain(3)
                .bus(Bus::new(3, 0.4))
                .branch(transformer)
                .load(Load::new(3, 200.0, 60.0))
                .build()
                .unwrap();
            let estimate = solve(&grid, &[disputed(&grid, &[3.into()])]).unwrap();
            assert_eq!(estimate.status(), Status::Converged);
            estimate.state(0).unwrap().voltage(3).unwrap()
        });
        assert!(
            (plain.magnitude_pu - shifted.magnitude_pu).abs() < 1e-10
                && (shifted.angle_deg - plain.angle_deg - sign * 150.0).abs() < 1e-8
        );
    }
}

#[test]
fn sigmas_a_million_apart_and_a_tiny_link_before_a_loop_reach_the_optimum() {
    for is_meshed in [false, true] {
        let grid = (chain(5)
            .branches(is_meshed.then(|| Branch::line(1, 4, Impedance::ohms(2.0, 1.0)))))
        .map_branches(|branch| {
            if *branch.bus(End::From) == 0.into() {
                Branch::line(0, 1, Impedance::per_unit(1e-10, 1e-10))
            } else {
                branch
            }
        })
        .build()
        .unwrap();
        let mut snapshot = disputed(&grid, &[3.into(), 4.into()]);
        snapshot.readings.push(Reading::p_kw(Site::flow(0, 1), 640.0, 1.0));
        let powers = snapshot
            .readings
            .iter_mut()
            .filter(|reading| reading.sensor.quantity != Quantity::VoltagePu);
        powers
            .zip([1e-4, 1e2, 1e2, 1e-4].into_iter().cycle())
            .for_each(|(reading, sigma)| reading.sigma = sigma);
        let estimate = solve(&grid, std::slice::from_ref(&snapshot)).unwrap();
        assert_eq!(estimate.status(), Status::Converged);

        // By the power flow alone: no small move of a load that the head does not read lowers the objective.
        let found = estimate.state(0).unwrap();
        let objective = |bus: usize, change: f64| {
            let source = found.voltage(0).unwrap().magnitude_pu;
            let mut flow = PowerFlow::new(
                &grid.to_builder().map_sources(|own| own.voltage_pu(source)).build().unwrap(),
            );
            for other in 1..5 {
                let load = found.load(other).unwrap();
                flow.set_load(other, load.p_kw, load.q_kvar).unwrap();
            }
            let moved = flow.add_load(bus, 0.0, change).unwrap().solve().unwrap();
            // The largest free active load takes up the change of the losses.
            let slack = moved.flow(Site::flow(0, 1)).unwrap().p_kw
                - found.flow(Site::flow(0, 1)).unwrap().p_kw;
            let moved = flow.add_load(2, -slack, 0.0).unwrap().solve().unwrap();
            snapshot
                .readings
                .iter()
                .map(|reading| {
                    ((reading.value - moved.read(&reading.sensor).unwrap()) / reading.sigma).powi(2)
                })
                .sum::<f64>()
        };
        assert!((objective(1, 0.0) - estimate.objective()).abs() < 1e-4);
        assert!(
            [1, 3]
                .iter()
                .all(|&bus| objective(bus, 0.05).min(objective(bus, -0.05)) > objective(bus, 0.0))
        );
    }
}

#[test]
fn absent_readings_are_counted_and_change_nothing_else() {
    let grid = chain(4).build().unwrap();
    let full = disputed(&grid, &[1.into(), 2.into(), 3.into()]);
    let mut fewer = full.clone();
    let last = fewer.readings.len() - 3;
    fewer.readings.truncate(last);
    let mut gaps = full.clone();
    (gaps.readings[last].value, gaps.readings[last + 1].sigma) = (f64::NAN, f64::INFINITY);
    gaps.readings.pop();
    let (estimate, reference) =
        (solve(&grid, &[full, gaps]).unwrap(), solve(&grid, &[fewer]).unwrap());
    assert!(
        estimate.absent_readings() == 3 && estimate.to_string().contains("3 absent"),
        "{estimate}"
    );
    assert!(voltage_gap(estimate.state(1).unwrap(), reference.state(0).unwrap()) < 1e-8);
}

#[test]
fn bad_readings_are_errors_that_name_them() {
    let grid = chain(3).build().unwrap();
    let message = |extra: &[Reading]| {
        let mut snapshot = read(&grid).1;
        snapshot.readings.extend_from_slice(extra);
        solve(&grid, &[snapshot]).unwrap_err().to_string()
    };
    let has = |text: String, parts: &[&str]| {
        assert!(parts.iter().all(|part| text.contains(part)), "{text}")
    };
    has(message(&[Reading::p_kw(1, 5.0, -1.0).at_row(17)]), &["row 17", "sigma is -1"]);
    has(
        message(&[Reading::p_kw(99, 5.0, 1.0).at_row(18)]),
        &["row 18", "bus 99 is not in the grid"],
    );
    has(message(&[Reading::p_kw(Site::flow(0, 2), 5.0, 1.0)]), &["no branch joins buses 0 and 2"]);
    has(message(&[Reading::voltage_pu((1, Phase::B), 1.0, 0.1)]), &["phase b", "balanced"]);
    has(message(&[Reading::p_kw(1, f64::INFINITY, 1.0)]), &["active power at bus 1", "infinite"]);
    has(
        message(&[Reading::p_kw(1, 5.0, 0.0).at_row(3), Reading::p_kw(1, 6.0, 0.0).at_row(9)]),
        &["contradict", "row 3", "row 9"],
    );
    let through_the_grid = [
        Reading::p_kw(2, 140.0, 0.0).at_row(4),
        Reading::p_kw(Site::flow(2, 1), -150.0, 0.0).at_row(5),
    ];
    has(message(&through_the_grid), &["contradict", "row 4", "row 5"]);
    assert!(matches!(solve(&grid, &[]), Err(Error::InvalidOption { .. })));
}

#[test]
fn exact_readings_that_were_rounded_are_no_contradiction() {
    let metering = feeders::Scenario::A.metering(&feeders::ieee34()).unwrap();
    let mut run = sunny(&metering).snapshots(6).interval_s(1800.0).run().unwrap();
    let voltages = run
        .snapshots
        .iter_mut()
        .flat_map(|one| &mut one.readings)
        .filter(|one| one.sensor.quantity == Quantity::VoltagePu);
    voltages.for_each(|reading| reading.value = (reading.value * 1e9).round() / 1e9);
    let estimate = estimator(&metering).solve(&run.snapshots).unwrap();
    assert_eq!(estimate.status(), Status::Converged);
    assert!(
        load_errors(&metering, &estimate, &run.truth)
            .iter()
            .all(|(error, sigma)| error.abs() < 3.0 * sigma),
        "{estimate}"
    );
    assert!(estimate.undetermined().is_empty(), "an infinite sigma would pass too: {estimate}");
}

#[test]
fn a_gross_error_without_redundancy_is_reported_as_not_checkable() {
    let grid = chain(3).build().unwrap();
    let mut snapshot = read(&grid).1;
    snapshot
        .readings
        .iter_mut()
        .filter(|reading| reading.sensor == Sensor::active_power(2))
        .for_each(|reading| reading.value *= 5.0);
    let estimate = estimator(&Metering::builder(&grid).build().unwrap())
        .reject_bad_data(true)
        .solve(&[snapshot])
        .unwrap();
    assert!(estimate.rejected().is_empty() && estimate.chi_square().p_value.is_none());
    assert!(
        estimate
            .residuals()
            .iter()
            .all(|residual| residual.is_critical() && residual.normalised.is_none())
    );
    assert!(estimate.to_string().contains("not checkable"));
}

#[test]
fn a_reading_that_only_the_broad_prior_checks_is_critical() {
    let grid = chain(4).build().unwrap();
    let (head, truth) =
        (Sensor::active_power(Site::flow(0, 1)), PowerFlow::new(&grid).solve().unwrap());
    let metering = Metering::builder(&grid)
        .metered([3])
        .unmetered([1])
        .sensors(Sensor::power(Site::flow(0, 1)))
        .build()
        .unwrap();
    let coarse = METERS.voltage_percent(2.0);
    let residuals =
        estimator(&metering).solve(&[noiseless(&metering, &truth, &coarse)]).unwrap().residuals();
    assert!(residuals.iter().any(|residual| residual.sensor == head && residual.is_critical()));
    let voltage = residuals.iter().find(|residual| residual.sensor == Sensor::voltage(3)).unwrap();
    assert!((voltage.detectable_error - 4.0 * 0.0203 * 2_f64.sqrt()).abs() < 0.003, "{voltage:?}");
}

#[test]
fn no_readings_at_all_leave_everything_undetermined() {
    let estimate =
        solve(&chain(3).build().unwrap(), &[Snapshot::default(), Snapshot::default()]).unwrap();
    assert_eq!(
        (estimate.undetermined().loads.len(), estimate.undetermined().voltages.len()),
        (3, 3),
        "{estimate}"
    );
}
