//! Circuits give the voltages that OpenDSS finds, and carry its facts.

use approx::assert_abs_diff_eq;
use feederscope::*;

use crate::support::*;

#[test]
fn each_kind_of_element_gives_the_voltages_of_opendss() {
    let results = CIRCUITS.iter().map(|(name, script, table)| {
        (
            name,
            worst_difference(
                &read(script).unwrap_or_else(|error| panic!("{name}: {error}")),
                table,
            ),
        )
    });
    let results: Vec<_> = results.collect();
    assert!(results.iter().all(|(_, (difference, _))| *difference < 2e-6), "{results:#?}");
}

#[test]
#[ignore = "needs FEEDERSCOPE_DATA"]
fn public_circuits_give_the_voltages_of_opendss() {
    let mut results = Vec::new();
    for entry in std::fs::read_dir(public_circuits())
        .unwrap()
        .flatten()
        .filter(|entry| entry.path().is_dir())
    {
        let name = entry.file_name().into_string().unwrap();
        let (grid, table) = (
            read_public(&name),
            std::fs::read_to_string(entry.path().join("powerflow.csv")).unwrap(),
        );
        let (difference, place) = worst_difference(&grid, &table);
        println!(
            "{name}: {difference:.1e} pu at {place}; radial: {}; {:?}",
            grid.is_radial(),
            grid.notes()
        );
        results.push(difference);
    }
    assert!(
        results.len() >= 8 && results.iter().all(|&difference| difference < 1e-4),
        "{results:?}"
    );
}

fn branch<'a>(grid: &'a Grid, id: &str) -> &'a Branch {
    grid.branches().iter().find(|branch| branch.given_id() == Some(&id.into())).expect(id)
}

#[test]
fn ratings_coordinates_switches_and_controlled_taps_are_marked() {
    let grid = read(CIRCUITS[0].1).unwrap();
    assert!(grid.is_radial(), "the units of a bank are one branch");
    let regulator = branch(&grid, "transformer.ra+rb+rc");
    assert!(regulator.is_regulated() && !branch(&grid, "transformer.t1").is_regulated());
    assert_eq!(regulator.rated_kva(), Some(1500.0));
    assert_abs_diff_eq!(
        regulator.off_nominal_ratio(),
        (1.0 / 1.0125 + 1.0 + 1.0 / 0.99375) / 3.0,
        epsilon = 1e-12
    );
    assert_abs_diff_eq!(
        branch(&grid, "line.main").rated_kva().unwrap(),
        3_f64.sqrt() * 12.47 * 200.0,
        epsilon = 1e-9
    );
    assert_eq!(branch(&grid, "line.spur").rated_kva(), None, "OpenDSS's default is no rating");
    assert!(branch(&grid, "line.spur").is_switch() && !branch(&grid, "line.main").is_switch());
    assert_eq!(grid.bus("home1").unwrap().coordinates, Some((120.0, -35.5)));
    assert_eq!(grid.notes(), ["controls are not run, so taps stay as filed: regcontrol.ra"]);

    let grid = read(CIRCUITS[1].1).unwrap();
    assert!(branch(&grid, "line.i").is_switch() && branch(&grid, "line.i").is_closed());
    assert!(
        ["line.tie", "line.half"]
            .iter()
            .all(|id| branch(&grid, id).is_switch() && !branch(&grid, id).is_closed())
    );
    assert!(
        grid.notes().iter().any(|note| note.ends_with("switched off are left out: capacitor.off"))
    );

    let grid = read(CIRCUITS[3].1).unwrap();
    let shifts = ["sub", "yy", "yd", "dy", "up"]
        .map(|name| branch(&grid, &format!("transformer.{name}")).phase_shift_deg());
    assert_eq!(shifts, [30.0, 0.0, 30.0, 330.0, 330.0]);
}

#[test]
fn power_is_conserved_through_every_kind_of_branch() {
    for (name, script, _) in CIRCUITS {
        let grid = read(script).unwrap();
        let state = PowerFlow::new(&grid).solve().unwrap();
        let drawn = |bus: &Bus| {
            state.load(&bus.id).unwrap().p_kw + state.flow(Site::shunt(&bus.id)).unwrap().p_kw
        };
        let balance = grid.buses().iter().map(drawn).sum::<f64>() + state.losses().p_kw;
        assert!(balance.abs() < 1e-5, "{name}: {balance} kW");
    }
}

#[test]
fn a_meter_reads_across_both_legs_of_a_service() {
    let grid = read(CIRCUITS[0].1).unwrap();
    let state = PowerFlow::new(&grid).solve().unwrap();
    let legs = [Phase::A, Phase::B].map(|leg| state.voltage(("home1", leg)).unwrap().magnitude_pu);
    let across = state.voltage(("home1", Phase::AB)).unwrap().magnitude_pu;
    assert_abs_diff_eq!(across, (legs[0] + legs[1]) / 2.0, epsilon = 1e-4);
    assert_abs_diff_eq!(state.load(("home1", Phase::AB)).unwrap().p_kw, 10.0, epsilon = 1e-9);
    assert_abs_diff_eq!(state.load(("home2", Phase::AB)).unwrap().p_kw, 12.0, epsilon = 1e-9);

    // The voltage across home2's legs, with the voltage at its pole, gives away its load.
    let metering = Metering::builder(&grid)
        .metered([("home1", Phase::A), ("home1", Phase::B), ("x3", Phase::B)])
        .metered(Phase::DELTA.map(|leg| ("x3", leg)))
        .sensors([
            Sensor::voltage(("home2", Phase::AB)),
            Sensor::reactive_power(("home2", Phase::AB)),
        ])
        .sensors(Sensor::power(("home1", Phase::AB)))
        .sensor(Sensor::voltage(("home1", Phase::AB)))
        .build()
        .unwrap();
    let snapshot = simulate::readings(&metering, &state, &Accuracy::class(0.01), 1).unwrap();
    let estimate = CoupledEstimator::new(&grid, &metering).unwrap().solve(&[snapshot]).unwrap();
    let found = estimate.load(("home2", Phase::AB)).unwrap().p_kw;
    assert!(found.sigma < 0.3 && (found.value - 12.0).abs() < 4.0 * found.sigma, "{found}");
    let found = estimate.latest().voltage(("home1", Phase::AB)).unwrap().magnitude_pu;
    assert!(found.sigma < 1e-3 && (found.value - across).abs() < 4.0 * found.sigma, "{found}");
}

#[test]
fn the_estimator_recovers_each_circuit_from_its_meters() {
    for (name, script, _) in CIRCUITS {
        let mut grid = read(script).unwrap();
        // The estimator has no model of the unbalance of a weak source behind a transformer, and a note says so.
        let is_noted =
            grid.notes().iter().any(|note| note.contains("still takes the voltages as balanced"));
        assert_eq!(is_noted, *name == "transformers");
        if is_noted {
            grid = read(&format!("{script}Edit Vsource.source MVAsc3=1e5 MVAsc1=1e5")).unwrap();
        }
        let state = PowerFlow::new(&grid).solve().unwrap();
        let places: std::collections::BTreeSet<_> =
            (grid.loads().iter().map(|load| load.place.clone()))
                .chain(grid.generators().iter().map(|generator| Place::from(&generator.bus)))
                .collect();
        let metering = Metering::builder(&grid).metered(places).build().unwrap();
        assert!(Observability::check(&grid, &metering).unwrap().is_observable(), "{name}");
        let snapshot = simulate::readings(&metering, &state, &Accuracy::class(0.2), 1).unwrap();
        let estimate = CoupledEstimator::new(&grid, &metering).unwrap().solve(&[snapshot]).unwrap();
        for place in grid.places() {
            let (found, truth) = (
                estimate.latest().voltage(&place).unwrap().magnitude_pu,
                state.voltage(&place).unwrap().magnitude_pu,
            );
            assert!(
                found.sigma < 0.01 && (found.value - truth).abs() < 4.5 * found.sigma,
                "{name}, {place}: {found:.5} for {truth}"
            );
        }
    }
}
