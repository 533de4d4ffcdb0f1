//! The expected precision against the errors that the estimator makes on simulated readings.

use feederscope::{
    Accuracy, CoupledEstimator, Metering, Observability, PowerFlow, Sensor, Site, UnmeteredLoad,
    feeders::{self, Scenario},
    simulate,
};
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use rand_distr::StandardNormal;

/// So many draws give a standard deviation to 2.2 %.
const DRAWS: u64 = 1000;

/// Scenario C with the feeder head's power and each load's power factor, known to `ratio_sigma_kvar`.
fn agrees_with_monte_carlo(snapshots: u64, ratio_sigma_kvar: f64) {
    let (grid, mut dice) = (feeders::ieee34(), ChaCha8Rng::seed_from_u64(snapshots));
    let accuracy = Accuracy::exact().voltage_percent(0.1).power_percent(0.5);
    let mut state = || {
        let mut flow = PowerFlow::new(&grid);
        for bus in Scenario::C.metered() {
            flow.add_load(bus, dice.random_range(-200.0..0.0), dice.random_range(-60.0..60.0))
                .unwrap();
        }
        flow.solve().unwrap()
    };
    let truth: Vec<_> = (0..snapshots).map(|_| state()).collect();
    let metering_with = |error: &mut dyn FnMut() -> f64| {
        let loads = Scenario::C.unmetered().iter().map(|bus| {
            let power = truth[0].load(bus).unwrap();
            let ratio = (power.q_kvar + ratio_sigma_kvar * error()) / power.p_kw;
            UnmeteredLoad::at(bus).kvar_per_kw(ratio, ratio_sigma_kvar)
        });
        let builder = Metering::builder(&grid).metered(Scenario::C.metered()).loads(loads);
        builder.sensors(Sensor::power(Site::flow(800, 802))).build().unwrap()
    };

    let options = Observability::options().accuracy(accuracy).operating_points(truth.clone());
    let report = options.check(&grid, &metering_with(&mut || 0.0)).unwrap();
    let loads = Scenario::C.unmetered().iter().flat_map(Sensor::power);
    let sensors: Vec<Sensor> = loads.chain(grid.places().map(Sensor::voltage)).collect();
    let mut squares = vec![0.0; sensors.len()];
    for draw in 0..DRAWS {
        let metering = metering_with(&mut || dice.sample(StandardNormal));
        let readings: Vec<_> = (truth.iter().zip(draw * snapshots..))
            .map(|(state, seed)| simulate::readings(&metering, state, &accuracy, seed).unwrap())
            .collect();
        let estimate = CoupledEstimator::new(&grid, &metering).unwrap().solve(&readings).unwrap();
        for (t, truth) in truth.iter().enumerate() {
            for (sum, sensor) in squares.iter_mut().zip(&sensors) {
                let error =
                    estimate.state(t).unwrap().read(sensor).unwrap() - truth.read(sensor).unwrap();
                *sum += error * error;
            }
        }
    }
    for (sum, sensor) in squares.iter().zip(&sensors) {
        let seen = (sum / (DRAWS * snapshots) as f64).sqrt();
        let expected = report.precision().unwrap().read(sensor).unwrap();
        assert!((seen / expected - 1.0).abs() < 0.1, "{sensor}: {seen}, not {expected}");
    }
}

#[test]
fn two_snapshots_with_exact_power_factors() {
    agrees_with_monte_carlo(2, 0.0);
}

#[test]
fn five_snapshots_with_uncertain_power_factors() {
    agrees_with_monte_carlo(5, 3.0);
}

#[test]
fn a_fixed_error_does_not_average_away() {
    use feederscope::*;
    let grid = (Grid::builder()
        .buses([Bus::new(0, 11.0), Bus::new(1, 11.0), Bus::new(2, 0.4)])
        .source(Source::new(0)))
    .branch(Branch::line(0, 1, Impedance::ohms(4.0, 3.0)))
    .branch(Branch::transformer(1, 2, Impedance::per_unit(0.01, 0.04)).rating_kva(630.0))
    .load(Load::new(2, 400.0, 100.0))
    .build()
    .unwrap();
    let (state, accuracy) = (
        PowerFlow::new(&grid).solve().unwrap(),
        Accuracy::exact().voltage_percent(0.01).power_percent(0.01),
    );
    let sigma = |metering: &Metering, tolerances: Tolerances, sensor: Sensor| {
        let precision = Precision::expected_within(
            &grid,
            metering,
            &accuracy,
            &tolerances,
            &vec![state.clone(); 20],
        );
        precision.unwrap().read(&sensor).unwrap()
    };
    let (metered, exact) = (Metering::builder(&grid).build().unwrap(), Tolerances::exact());
    let close = |found: f64, expected: f64| {
        assert!((found / expected - 1.0).abs() < 0.01, "{found} for {expected}")
    };
    // Each against the change that a power flow gives for an error of a hundredth of the tolerance.
    let change = |alter: &dyn Fn(Branch) -> Branch| {
        let other = PowerFlow::new(&grid.to_builder().map_branches(alter).build().unwrap())
            .solve()
            .unwrap();
        100.0
            * (other.voltage(2).unwrap().magnitude_pu - state.voltage(2).unwrap().magnitude_pu)
                .abs()
    };
    let is_line = |branch: &Branch| branch.kind() == BranchKind::Line;
    let tap = change(&|branch| if is_line(&branch) { branch } else { branch.ratio(1.0002) });
    close(sigma(&metered, exact.ratio_percent(2.0), Sensor::voltage(2)), tap);
    let line = change(&|branch| {
        if is_line(&branch) { Branch::line(0, 1, Impedance::ohms(4.008, 3.006)) } else { branch }
    });
    let winding = change(&|branch| {
        if is_line(&branch) {
            branch
        } else {
            Branch::transformer(1, 2, Impedance::per_unit(0.01002, 0.04008))
        }
    });
    close(sigma(&metered, exact.impedance_percent(20.0), Sensor::voltage(2)), line.hypot(winding));
    close(
        sigma(&metered, exact.common_impedance_percent(20.0), Sensor::voltage(2)),
        line + winding,
    );
    close(sigma(&metered, exact.voltage_offset_percent(0.3), Sensor::voltage(0)), 0.003);
    close(sigma(&metered, exact.power_gain_percent(1.0), Sensor::active_power(2)), 4.0);
    let [losses, magnetising] = Sensor::power(Site::flow(1, 2));
    close(sigma(&metered, exact.no_load_percent(1.0), losses), 0.3 * 6.3);
    close(sigma(&metered, exact.no_load_percent(1.0), magnetising), 6.3);
    assert!(
        sigma(&metered, exact.ratio_percent(2.0), Sensor::active_power(Site::flow(1, 2))) < 0.1,
        "a tap makes no power"
    );

    // Placement then knows that only a meter behind the transformer helps there.
    let advice = (planning::Placement::new(&grid, &metered)
        .target(planning::Target::voltages([2])))
    .candidates([1, 2].map(planning::Candidate::voltage))
    .tolerances(Tolerances::default())
    .best_within(1.0)
    .unwrap();
    assert!(advice.before().error() > 0.019 && advice.after().error() < 0.002, "{advice}");
    assert!(
        Precision::expected_within(
            &grid,
            &metered,
            &accuracy,
            &exact.ratio_percent(-1.0),
            &[state]
        )
        .is_err()
    );
}
