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
