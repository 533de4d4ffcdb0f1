//! A designed plan reveals the unmetered loads several times better than a random one.

use crate::probing_support::*;
use feederscope::{
    Accuracy, CoupledEstimator, Grid, GridState, Metering, PowerFlow, Precision,
    feeders::{self, Scenario},
    formats,
    planning::{Inverter, Probing},
    simulate,
};
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

/// Voltage meters a hundred times finer than [`METERS`]. The errors are then small enough for the
/// linearisation to hold, and for the broad priors to play no part even in a poor plan.
const FINE: Accuracy = Accuracy::exact().voltage_percent(0.001);

/// The root mean square of the six load sigmas with [`METERS`], by plain least squares.
fn error(metering: &Metering, states: &[GridState]) -> f64 {
    let precision = Precision::expected(metering.grid(), metering, &FINE, states).unwrap();
    let sigmas = metering.unmetered().map(|place| precision.load(place).unwrap());
    100.0
        * (sigmas.map(|sigma| sigma.p_kw.powi(2) + sigma.q_kvar.powi(2)).sum::<f64>() / 6.0).sqrt()
}

fn is_feasible(state: &GridState) -> bool {
    let (lowest, highest) = state.voltage_range_pu();
    lowest >= LIMITS.0 && highest <= LIMITS.1
}

/// Draws each p, and each q/p, uniformly within its limits, until the voltages are within theirs.
fn random_step(grid: &Grid, dice: &mut ChaCha8Rng) -> GridState {
    let slope = 0.9_f64.acos().tan();
    let draw = || {
        let mut flow = PowerFlow::new(grid);
        for (bus, available_kw) in solar(grid) {
            let p_kw = dice.random_range(0.0..available_kw);
            flow.add_load(bus, -p_kw, -p_kw * dice.random_range(-slope..slope)).unwrap();
        }
        flow.solve().unwrap()
    };
    std::iter::repeat_with(draw).find(is_feasible).unwrap()
}

/// The designed plan and the median of 401 feasible random ones, each with its error.
fn plans(metering: &Metering, snapshots: usize) -> [(f64, Vec<GridState>); 2] {
    let (grid, mut dice) = (metering.grid(), ChaCha8Rng::seed_from_u64(0));
    let plan = scenario_c(|inverter, _| inverter).snapshots(snapshots).design().unwrap();
    let designed: Vec<_> =
        plan.set_points().iter().map(|step| flow(grid, step).solve().unwrap()).collect();
    assert!(designed.len() == snapshots && designed.iter().all(is_feasible));
    approx::assert_relative_eq!(
        plan.after().error(),
        error(metering, &designed),
        max_relative = 0.02
    );

    let mut random: Vec<_> = (0..401)
        .map(|_| Vec::from_iter((0..snapshots).map(|_| random_step(grid, &mut dice))))
        .map(|states| (error(metering, &states), states))
        .collect();
    random.sort_by(|a, b| a.0.total_cmp(&b.0));
    [(error(metering, &designed), designed), random.swap_remove(200)]
}

/// The root mean square error of the estimated loads over 300 sets of noisy readings, scaled to [`METERS`].
fn simulated_error(metering: &Metering, states: &[GridState]) -> f64 {
    let estimator = CoupledEstimator::new(metering.grid(), metering).unwrap();
    let mut squares = 0.0;
    for run in 0..300_u64 {
        let read = |(state, k): (_, u64)| {
            simulate::readings(metering, state, &FINE, 10 * run + k).unwrap()
        };
        let estimate = estimator.solve(&Vec::from_iter(states.iter().zip(0..).map(read))).unwrap();
        for place in metering.unmetered() {
            let [found, truth] =
                [estimate.state(0).unwrap(), &states[0]].map(|s| s.load(&place).unwrap());
            squares += (found.p_kw - truth.p_kw).powi(2) + (found.q_kvar - truth.q_kvar).powi(2);
        }
    }
    100.0 * (squares / (300.0 * 6.0)).sqrt()
}

fn assert_gain(snapshots: usize, least: f64) {
    let metering = Scenario::C.metering(&feeders::ieee34()).unwrap();
    let plans = plans(&metering, snapshots);
    let expected = plans.each_ref().map(|plan| plan.0);
    let simulated = plans.each_ref().map(|plan| simulated_error(&metering, &plan.1));
    for (name, [designed, random]) in [("expected", expected), ("simulated", simulated)] {
        println!(
            "T = {snapshots}, {name}: {designed:.1} against {random:.1}, {:.2} times",
            random / designed
        );
        assert!(random >= least * designed);
    }
    // Three standard errors of a root mean square of 300 draws.
    approx::assert_relative_eq!(&simulated[..], &expected[..], max_relative = 0.125);
}

#[test]
fn two_designed_snapshots_are_six_times_better_than_random_ones() {
    assert_gain(2, 6.0);
}

#[test]
fn four_designed_snapshots_are_three_and_a_half_times_better() {
    assert_gain(4, 3.5);
}

#[test]
fn a_long_plan_is_at_least_as_good_as_a_short_one_repeated() {
    let error = |snapshots| {
        scenario_c(|inverter, _| inverter).snapshots(snapshots).design().unwrap().after().error()
    };
    assert!(error(8) < 1.05 * error(4) / 2.0_f64.sqrt());
}

#[test]
#[ignore = "needs the data folder named by FEEDERSCOPE_DATA"]
fn a_plan_for_case533_keeps_its_limits_and_gains() {
    let folder = std::path::PathBuf::from(std::env::var_os("FEEDERSCOPE_DATA").unwrap());
    let grid =
        formats::read_grid(std::fs::read(folder.join("grids/case533mt_hi.m")).unwrap()).unwrap();
    let loads = || grid.loads().iter().filter(|load| load.p_kw > 0.0);
    let metered = || loads().skip(1).step_by(4);
    let metering = Metering::builder(&grid)
        .unmetered(loads().step_by(40).map(|load| &load.place))
        .metered(metered().map(|load| &load.place))
        .build()
        .unwrap();
    let plan = Probing::new(&grid, &metering)
        .inverters(metered().map(|load| Inverter::new(&load.place, 4.0 * load.p_kw)))
        .voltage_limits_pu(0.95..=1.02)
        .snapshots(4)
        .design()
        .unwrap();
    for step in plan.set_points() {
        let (lowest, highest) = flow(&grid, step).solve().unwrap().voltage_range_pu();
        assert!(lowest >= 0.95 && highest <= 1.02);
    }
    assert!(plan.after().error() < plan.before().error(), "{plan}");
}
