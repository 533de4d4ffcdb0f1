//! The relaxation in its per-line form, against simulated truth.

use feederscope::{
    Accuracy, Admittance, Branch, Bus, End, Error, Grid, GridState, Impedance, Load, Metering,
    Reading, Sensor, Shunt, Site, Snapshot, Source, UnmeteredLoad,
    feeders::{self, Scenario},
    sdp::{Relation, Relaxation, RelaxationOptions, Solution},
    simulate::{RandomFeeder, Shape, Simulation},
};

const METERS: Accuracy = Accuracy::exact().voltage_percent(0.1).power_percent(0.5);

fn relax(
    metering: &Metering,
    snapshots: &[Snapshot],
    options: &RelaxationOptions,
) -> Result<Solution, Error> {
    Relaxation::new(metering.grid(), metering, snapshots, options)?.solve()
}

fn solve(metering: &Metering, snapshots: &[Snapshot], options: &RelaxationOptions) -> Solution {
    let solution = relax(metering, snapshots, options).unwrap();
    assert!(solution.converged());
    solution
}

/// The largest error of a magnitude in pu, or of an angle in radians.
fn voltage_error(states: &[GridState], truth: &[GridState]) -> f64 {
    let errors = states.iter().zip(truth).flat_map(|(state, truth)| {
        truth.grid().places().map(move |place| {
            let [own, true_one] = [state, truth].map(|state| state.voltage(&place).unwrap());
            let angle = (own.angle_deg - true_one.angle_deg).to_radians();
            (own.magnitude_pu - true_one.magnitude_pu).hypot(angle)
        })
    });
    errors.fold(0.0, f64::max)
}

/// Taps and shifts in both directions, charging, a shunt, a switch, a purely resistive line, an open end,
/// two parallel lines, and a second island.
fn mixed_grid() -> Grid {
    let ohms = Impedance::ohms(0.8, 0.9);
    let charging = Admittance::siemens(1e-5, 2e-4);
    (RandomFeeder::new(12).build().unwrap().to_builder())
        .buses((12..20).map(|bus| Bus::new(bus, 11.0)))
        .source(Source::new(18).voltage_pu(1.03).angle_deg(10.0))
        .branches([
            Branch::transformer(3, 12, ohms).ratio(0.96).shift_deg(30.0).charging(charging),
            Branch::transformer(13, 12, ohms).ratio(1.02).shift_deg(-5.0),
            Branch::switch(14, 5),
            Branch::line(14, 15, Impedance::ohms(0.5, 0.0)),
            Branch::line(6, 16, ohms).charging(charging).open_at(End::To),
            Branch::line(7, 17, ohms),
            Branch::transformer(17, 7, Impedance::ohms(0.3, 1.1)).ratio(1.001),
            Branch::line(18, 19, ohms),
        ])
        .shunt(Shunt::new(13, Admittance::siemens(1e-5, 3e-4)))
        .loads([13, 15, 17, 19].map(|bus| Load::new(bus, 60.0, 20.0)))
        .build()
        .unwrap()
}

#[test]
fn it_gives_back_the_power_flow_where_all_loads_are_read() {
    let shapes = [Shape::Tree, Shape::Chain, Shape::Star];
    let random = shapes.map(|shape| RandomFeeder::new(60).shape(shape).zero_injection_share(0.3));
    let grids = random.map(|feeder| feeder.build().unwrap());
    for grid in grids.into_iter().chain([feeders::ieee34(), mixed_grid()]) {
        let metering = Metering::builder(&grid).build().unwrap();
        let run = Simulation::new(&metering).run().unwrap();
        let solution = solve(&metering, &run.snapshots, &RelaxationOptions::new());
        assert!(solution.rank_one_gap < 1e-4, "{grid:?}: {}", solution.rank_one_gap);
        assert!(voltage_error(&solution.states, &run.truth) < 1e-6, "{grid:?}");
        for (own, truth) in solution.states[1].branch_flows().zip(run.truth[1].branch_flows()) {
            assert!((own.from.p_kw - truth.from.p_kw).abs() < 0.01, "{grid:?}");
            assert!((own.to.q_kvar - truth.to.q_kvar).abs() < 0.01, "{grid:?}");
        }
    }
}

#[test]
fn flows_and_facts_about_a_load_stand_in_for_its_meter() {
    let grid = mixed_grid();
    let facts = UnmeteredLoad::at(15).forecast_kw(60.0, 0.0).kvar_per_kw(1.0 / 3.0, 0.0);
    let metering = Metering::builder(&grid)
        .load(facts)
        .load(UnmeteredLoad::at(13).drift(f64::INFINITY, f64::INFINITY))
        .load(UnmeteredLoad::at(19).drift(f64::INFINITY, f64::INFINITY))
        .sensors(Sensor::power(Site::flow(12, 3)))
        .sensors(Sensor::power(Site::flow(18, 19)))
        .sensors(Sensor::power(Site::shunt(13)))
        .sensors([13, 19].map(Sensor::voltage))
        .build()
        .unwrap();
    let run = Simulation::new(&metering).snapshots(3).run().unwrap();
    let solution = solve(&metering, &run.snapshots, &RelaxationOptions::new());
    for (state, truth) in solution.states.iter().zip(&run.truth) {
        for bus in [13, 15, 19] {
            let (own, truth) = (state.load(bus).unwrap(), truth.load(bus).unwrap());
            assert!(
                (own.p_kw - truth.p_kw).hypot(own.q_kvar - truth.q_kvar) < 0.01,
                "{bus}: {own} for {truth}"
            );
        }
    }
}

#[test]
fn without_rank_one_it_still_meets_the_readings_at_a_cost_below_the_truth() {
    let metering = Scenario::A.metering(&feeders::ieee34()).unwrap();
    let run = Simulation::new(&metering).run().unwrap();
    // At a power flow, Tr(−B·V) is the sum of the reactive injections.
    let injected_mvar = |state: &GridState| {
        -state.grid().places().map(|place| state.load(place).unwrap().q_kvar).sum::<f64>() / 1e3
    };
    let lowest_kw = [false, true].map(|consume_only| {
        let options = RelaxationOptions::new().alpha(2.0).consume_only(consume_only);
        let solution = solve(&metering, &run.snapshots, &options);
        let cost = |states: &[GridState]| 2.0 * states.iter().map(injected_mvar).sum::<f64>();
        assert!((solution.objective - cost(&solution.states)).abs() < 1e-6);
        assert!(solution.objective < cost(&run.truth));
        for (state, snapshot) in solution.states.iter().zip(&run.snapshots) {
            for reading in &snapshot.readings {
                assert!((state.read(&reading.sensor).unwrap() - reading.value).abs() < 1e-4);
            }
        }
        let loads = metering.unmetered().map(|place| {
            let [before, after] = [0, 1].map(|t| solution.states[t].load(&place).unwrap());
            assert!((before.p_kw - after.p_kw).hypot(before.q_kvar - after.q_kvar) < 1e-3);
            before.p_kw
        });
        loads.fold(f64::INFINITY, f64::min)
    });
    assert!(lowest_kw[0] < -1.0 && lowest_kw[1] > -1e-3, "{lowest_kw:?}");
}

/// One line, whose load is read three times.
fn three_readings(values_kw: [f64; 3], sigma_kw: f64) -> (Metering, [Snapshot; 1]) {
    let metering = Metering::builder(&RandomFeeder::new(2).build().unwrap()).build().unwrap();
    let fixed = [Reading::voltage_pu(0, 1.0, 0.0), Reading::q_kvar(1, 5.0, 0.0)];
    let powers = values_kw.map(|value| Reading::p_kw(1, value, sigma_kw));
    (metering, [Snapshot::new(fixed.into_iter().chain(powers))])
}

#[test]
fn squares_give_the_mean_and_absolute_values_the_median() {
    let (metering, snapshots) = three_readings([20.0, 21.0, 31.0], 2.0);
    for (absolute, load_kw, cost) in [(false, 24.0, 74.0 / 4.0), (true, 21.0, 11.0 / 2.0)] {
        let options = RelaxationOptions::new().alpha(0.0).absolute_loss(absolute);
        let solution = solve(&metering, &snapshots, &options);
        assert!((solution.states[0].load(1).unwrap().p_kw - load_kw).abs() < 1e-4);
        assert!((solution.objective - cost).abs() < 1e-5);
    }
}

#[test]
fn a_drift_weighs_the_change_of_a_load() {
    let grid = RandomFeeder::new(2).build().unwrap();
    let metering =
        Metering::builder(&grid).load(UnmeteredLoad::at(1).drift(2.0, 2.0)).build().unwrap();
    let snapshots = [20.0, 26.0]
        .map(|kw| Snapshot::new([Reading::p_kw(1, kw, 1.0), Reading::q_kvar(1, 5.0, 0.0)]));
    // e² + e² + (6 − 2e)² / 4 is least at e = 1. No voltage is read, so the source has the grid's.
    let states = solve(&metering, &snapshots, &RelaxationOptions::new().alpha(1e-3)).states;
    assert!((states[0].load(1).unwrap().p_kw - 21.0).abs() < 1e-4);
    assert!((states[1].load(1).unwrap().p_kw - 25.0).abs() < 1e-4);
    assert!((states[1].voltage(0).unwrap().magnitude_pu - 1.0).abs() < 1e-7);
}

#[test]
fn a_larger_alpha_closes_the_gap_that_noise_opens() {
    let grid = RandomFeeder::new(100).build().unwrap();
    let metering = Metering::builder(&grid).metered((1..100).step_by(3)).build().unwrap();
    let run = Simulation::new(&metering).accuracy(METERS).run().unwrap();
    let [loose, tight] = [2.0, 2000.0]
        .map(|alpha| solve(&metering, &run.snapshots, &RelaxationOptions::new().alpha(alpha)));
    assert!(loose.rank_one_gap > 1e-2 && tight.rank_one_gap < 1e-4);
    assert!(voltage_error(&tight.states, &run.truth) < 2e-3);
}

#[test]
fn the_data_describe_the_problem_that_is_solved() {
    let metering = Scenario::C.metering(&feeders::ieee34()).unwrap();
    let run = Simulation::new(&metering).accuracy(METERS).run().unwrap();
    let options = RelaxationOptions::new().consume_only(true);
    let relaxation = Relaxation::new(metering.grid(), &metering, &run.snapshots, &options).unwrap();
    let solution = relaxation.solve().unwrap();
    assert_eq!(solution.values.len(), relaxation.variables().len());
    let at = |terms: &[(usize, f64)]| {
        terms.iter().map(|&(k, factor)| factor * solution.values[k]).sum::<f64>()
    };
    let mut cost = at(relaxation.regulariser());
    for constraint in relaxation.constraints() {
        let excess = at(&constraint.terms) - constraint.target;
        match constraint.relation {
            Relation::Near { sigma, .. } => cost += (excess / sigma).powi(2),
            Relation::AtLeast => assert!(excess > -1e-7, "{constraint:?}"),
            _ => assert!(excess.abs() < 1e-7, "{constraint:?}"),
        }
    }
    assert!((cost - solution.objective).abs() < 1e-4, "{cost} for {}", solution.objective);
    for block in relaxation.blocks() {
        let [first, off, last] = &block.entries[..] else { panic!("{block:?}") };
        assert!(
            at(&first.real) * at(&last.real) + 1e-6
                > at(&off.real).powi(2) + at(&off.imaginary).powi(2)
        );
    }
}

#[test]
fn what_it_cannot_solve_is_an_error_that_says_why() {
    let options = RelaxationOptions::new();
    let (metering, snapshots) = three_readings([20.0, 20.0, 31.0], 0.0);
    let message = relax(&metering, &snapshots, &options).unwrap_err().to_string();
    assert!(
        message.contains("contradict") && message.contains("active power at bus 1"),
        "{message}"
    );
    let negative = relax(&metering, &snapshots, &options.clone().alpha(-1.0));
    assert!(matches!(negative, Err(Error::InvalidOption { .. })));

    let refusal = |metering: Metering, options: &RelaxationOptions| {
        let run = Simulation::new(&metering).accuracy(METERS).run().unwrap();
        relax(&metering, &run.snapshots, options).unwrap_err().to_string()
    };
    let plain = |grid: Grid| Metering::builder(&grid).build().unwrap();
    let with_current = metering.with_sensors([Sensor::current(1)]).unwrap();
    assert!(refusal(with_current, &options).contains("current at bus 1"));
    let three_phase = RandomFeeder::new(4).three_phase(true).build().unwrap();
    assert!(refusal(plain(three_phase), &options).contains("three-phase"));
    let unbounded = options.clone().absolute_loss(true).alpha(1e5);
    assert!(refusal(plain(feeders::ieee34()), &unbounded).contains("lower alpha"));
    if !cfg!(feature = "psd") {
        let meshed = RandomFeeder::new(8).loops(1).build().unwrap();
        assert!(refusal(plain(meshed), &options).contains("`psd` feature"));
    }
}
