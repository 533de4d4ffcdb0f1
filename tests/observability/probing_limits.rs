//! A plan keeps the inverters' and the voltages' limits, or says which is in the way.

use crate::probing_support::*;
use feederscope::{
    Error, Grid, Metering, Phase, Place, PowerFlow, Sensor,
    feeders::{self, Scenario},
    planning::{Inverter, Probing, ProbingPlan},
    simulate::RandomFeeder,
};

/// The range of the voltages over every step and every corner of the loads' p and q.
fn extremes(grid: &Grid, plan: &ProbingPlan, unknown: &[(Place, [f64; 2])]) -> (f64, f64) {
    let mut range = (f64::INFINITY, 0.0_f64);
    for step in plan.set_points() {
        for corner in 0..1 << (2 * unknown.len()) {
            let mut flow = flow(grid, step);
            for (k, (place, [p_kw, q_kvar])) in unknown.iter().enumerate() {
                let sign = |part| if corner >> (2 * k + part) & 1 == 1 { 1.0 } else { -1.0 };
                flow.add_load(place, sign(0) * p_kw, sign(1) * q_kvar).unwrap();
            }
            let (lowest, highest) = flow.solve().unwrap().voltage_range_pu();
            range = (range.0.min(lowest), range.1.max(highest));
        }
    }
    range
}

/// Each unmetered load with a share of its nominal p and q.
fn spreads(metering: &Metering, share: f64) -> Vec<(Place, [f64; 2])> {
    let nominal = PowerFlow::new(metering.grid()).solve().unwrap();
    let loads = metering.unmetered().map(|place| (nominal.load(&place).unwrap(), place));
    loads.map(|(load, place)| (place, [share * load.p_kw, share * load.q_kvar])).collect()
}

fn assert_keeps(plan: &ProbingPlan, found: (f64, f64), limits: (f64, f64)) {
    assert!(found.0 >= limits.0 - 1e-12 && found.1 <= limits.1 + 1e-12, "{found:?}");
    let stated = plan.voltage_range_pu();
    assert!(
        (found.0 - stated.0).abs() < 1e-8 && (found.1 - stated.1).abs() < 1e-8,
        "{found:?}, {stated:?}"
    );
}

fn obstacle(probing: Probing) -> String {
    let error = probing.design().unwrap_err();
    assert!(matches!(error, Error::NoSolution { .. }), "{error}");
    println!("{error}");
    error.to_string()
}

#[test]
fn set_points_keep_rating_power_factor_and_curtailment() {
    let limited =
        |each: Inverter, kw| each.rating_kva(kw).min_power_factor(0.8).max_curtailment(0.6);
    let plan = scenario_c(limited).snapshots(3).design().unwrap();
    let mut reached = [false; 3];
    for step in plan.set_points() {
        for (point, (bus, kw)) in step.iter().zip(solar(&feeders::ieee34())) {
            assert_eq!(point.place, bus.into());
            let apparent = point.output_kw.hypot(point.output_kvar);
            let shares =
                [apparent / kw, 0.8 * apparent / point.output_kw, 0.4 * kw / point.output_kw];
            for (share, reached) in shares.into_iter().zip(&mut reached) {
                assert!(share <= 1.0 + 1e-12, "{point:?}");
                *reached |= share > 0.999;
            }
        }
    }
    assert_eq!(reached, [true; 3]);
}

#[test]
fn voltages_stay_within_limits_at_every_corner_of_the_load_range() {
    let grid = feeders::ieee34();
    let unknown = spreads(&Scenario::C.metering(&grid).unwrap(), 0.2);
    let nominal = scenario_c(|each, _| each).design().unwrap();
    let (lowest, highest) = extremes(&grid, &nominal, &unknown);
    assert!(lowest < LIMITS.0 - 0.01 || highest > LIMITS.1 + 0.01);

    let plan = scenario_c(|each, _| each).load_range(0.8..=1.2).design().unwrap();
    assert_keeps(&plan, extremes(&grid, &plan, &unknown), LIMITS);
    assert!(plan.after().error() > nominal.after().error());
}

#[test]
fn a_range_in_kilowatts_moves_the_expected_load() {
    let grid = feeders::ieee34();
    let plan = scenario_c(|each, _| each)
        .load_between(890, 300.0..=400.0, 150.0..=200.0)
        .design()
        .unwrap();
    approx::assert_relative_eq!(
        plan.states()[0].load(890).unwrap().p_kw,
        350.0,
        max_relative = 1e-12
    );
    let moved = |mut load: feederscope::Load| {
        if load.place == 890.into() {
            (load.p_kw, load.q_kvar) = (350.0, 175.0);
        }
        load
    };
    let grid = grid.to_builder().map_loads(moved).build().unwrap();
    assert_keeps(&plan, extremes(&grid, &plan, &[(890.into(), [50.0, 25.0])]), LIMITS);
}

#[test]
fn coupled_phases_and_loops_are_safe_at_mixed_corners() {
    for (three_phase, loops) in [(true, 0), (false, 2)] {
        let grid =
            RandomFeeder::new(8).three_phase(three_phase).loops(loops).seed(1).build().unwrap();
        let phase = |phase| three_phase.then_some(phase);
        let unmetered =
            [(3, Phase::A), (6, Phase::B), (5, Phase::C)].map(|(bus, p)| Place::new(bus, phase(p)));
        let metering =
            Metering::builder(&grid).metered([2, 4, 7]).unmetered(unmetered).build().unwrap();
        let limits = (0.958, 1.004);
        let plan = Probing::new(&grid, &metering)
            .inverters([2, 4, 7].map(|bus| Inverter::new(bus, 150.0).min_output_kw(-50.0)))
            .voltage_limits_pu(limits.0..=limits.1)
            .load_range(0.2..=1.8)
            .design()
            .unwrap();
        let found = extremes(&grid, &plan, &spreads(&metering, 0.8));
        assert_keeps(&plan, found, limits);
        assert!(
            found.0 < limits.0 + 1e-3 || found.1 > limits.1 - 1e-3,
            "no limit binds: {found:?}"
        );
    }
}

#[test]
fn a_plan_is_found_right_up_to_the_best_voltage_that_the_inverters_can_give() {
    // The lowest voltage is highest when each inverter gives all that it has.
    let grid = feeders::ieee34();
    let mut flow = PowerFlow::new(&grid);
    for (bus, kw) in solar(&grid) {
        flow.add_load(bus, -kw, -kw * 0.9_f64.acos().tan()).unwrap();
    }
    let best = flow.solve().unwrap().voltage_range_pu().0;
    let from = |lowest| scenario_c(|each, _| each).voltage_limits_pu(lowest..=1.3);
    assert!(from(best - 1e-4).design().unwrap().voltage_range_pu().0 >= best - 1e-4);

    let message = obstacle(from(best + 1e-4));
    let voltage = format!("bus 890 is at {best:.4} pu");
    for part in ["lower voltage limit", &voltage, "available power", "power factor"] {
        assert!(message.contains(part), "{message}");
    }
    assert!(!message.contains("upper") && !message.contains("curtailment"), "{message}");
}

#[test]
fn the_limit_in_the_way_is_named() {
    let stiff = |each: Inverter, _| each.max_curtailment(0.1).min_power_factor(1.0);
    let message = obstacle(scenario_c(stiff).voltage_limits_pu(0.5..=1.055));
    assert!(
        message.contains("upper voltage limit of 1.055") && message.contains("curtailment"),
        "{message}"
    );
    assert!(!message.contains("lower"), "{message}");

    let message =
        obstacle(scenario_c(|each, kw| each.rating_kva(kw / 10.0)).voltage_limits_pu(0.95..=1.2));
    assert!(message.contains("lower voltage") && message.contains("apparent power"), "{message}");
    assert!(!message.contains("available"), "{message}");

    let message = obstacle(scenario_c(|each, _| each).load_range(0.5..=1.4));
    for part in ["lower voltage", "upper voltage", "top of their range", "bottom of their range"] {
        assert!(message.contains(part), "{message}");
    }

    let message = obstacle(scenario_c(|each, _| each).voltage_limits_pu(0.5..=1.04));
    assert!(message.contains("bus 800") && message.contains("no inverter moves"), "{message}");

    let message = obstacle(scenario_c(|each, _| each).load_range(1.0..=10.0));
    assert!(message.contains("power flow has no solution"), "{message}");
}

#[test]
fn a_source_may_sit_exactly_at_the_limit() {
    let plan = scenario_c(|each, _| each).voltage_limits_pu(0.85..=1.05).design().unwrap();
    assert_keeps(&plan, extremes(&feeders::ieee34(), &plan, &[]), (0.85, 1.05));
}

#[test]
fn an_inverter_on_a_bus_of_its_own_reports_its_output() {
    let grid = RandomFeeder::new(12).zero_injection_share(0.4).seed(2).build().unwrap();
    let has_load = |bus: &i32| grid.loads().iter().any(|load| load.place == bus.into());
    let (loaded, empty): (Vec<i32>, Vec<i32>) = (1..12).partition(has_load);
    let metering =
        Metering::builder(&grid).unmetered([loaded[0]]).metered(&loaded[1..]).build().unwrap();
    let plan = Probing::new(&grid, &metering)
        .inverters([Inverter::new(empty[0], 100.0)])
        .design()
        .unwrap();
    let added: Vec<Sensor> = plan.metering().sensors().skip(metering.sensors().count()).collect();
    assert_eq!(added, Sensor::power(empty[0]));
    assert_eq!(
        plan.states()[1].load(empty[0]).unwrap().p_kw.round(),
        -plan.set_points()[1][0].output_kw.round()
    );
}

#[test]
fn bad_input_is_named() {
    let grid = feeders::ieee34();
    let none = Probing::new(&grid, &Scenario::C.metering(&grid).unwrap());
    let (good, one) = (scenario_c(|each, _| each), |inverter| none.clone().inverters([inverter]));
    let roof = || Inverter::new(822, 100.0);
    let cases = [
        (none.clone(), "inverters: there are none"),
        (one(Inverter::new(999, 1.0)), "bus 999"),
        (one(Inverter::new(890, 1.0)), "bus 890: the bus's power is not read"),
        (one(Inverter::new(800, 1.0)), "has a source"),
        (one(Inverter::new(822, f64::NAN)), "available power"),
        (one(roof().rating_kva(0.0)), "its rating"),
        (one(roof().min_power_factor(1.1)), "power factor"),
        (one(roof().min_power_factor(0.0)), "needs a rating"),
        (one(roof().max_curtailment(30.0)), "curtailment"),
        (one(roof().min_output_kw(101.0)), "least output"),
        (one(roof().max_curtailment(0.1).rating_kva(50.0)), "below the 90 kW"),
        (good.clone().snapshots(0), "snapshots"),
        (good.clone().voltage_limits_pu(1.1..=0.9), "voltage limits"),
        (good.clone().load_range(1.2..=1.5), "load range"),
        (good.clone().load_between(890, 2.0..=f64::NAN, 0.0..=0.0), "load at bus 890"),
        (
            good.expected_loads(PowerFlow::new(&RandomFeeder::new(5).build().unwrap())),
            "another grid",
        ),
    ];
    for (probing, cause) in cases {
        let message = probing.design().unwrap_err().to_string();
        assert!(message.contains(cause), "{message}");
    }
}
