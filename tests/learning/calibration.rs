//! Error bars hold when the records and the meters are wrong within their tolerances.

use feederscope::{learning::Learned, simulate::Run, *};

use crate::support::*;

/// The value and sigma of each constant of a kind, by what it is of, from the saved model.
fn constants(learned: &Learned, what: &str) -> Vec<(String, f64, f64)> {
    let file: serde_json::Value = serde_json::from_str(&learned.model().to_json()).unwrap();
    let all = file["constants"].as_array().unwrap().iter().filter(|one| one["what"] == what);
    all.map(|one| {
        (
            one["of"].as_str().unwrap().into(),
            one["value"].as_f64().unwrap(),
            one["sigma"].as_f64().unwrap(),
        )
    })
    .collect()
}

/// The errors of the impedances, ratios, offsets and gains. `exact` is the first snapshot without noise.
fn errors_of_constants(filed: &Grid, learned: &Learned, exact: &Run, errors: &mut [Errors; 4]) {
    let (truth, corrected) = (exact.truth[0].grid(), learned.corrected_grid());
    let name = |branch: &Branch| format!("{} to {}", branch.bus(End::From), branch.bus(End::To));
    let branch = |of: &str| filed.branches().iter().position(|branch| name(branch) == of);
    let log_size =
        |grid: &Grid, k: usize| grid.branches()[k].series_impedance().to_per_unit(11.0, 1.0).1.ln();
    let impedances = constants(learned, "impedance");
    // A section's own error is what it has beyond the common one, whose draw is about the mean of them all.
    let count = filed.branches().len();
    let common =
        (0..count).map(|k| log_size(truth, k) - log_size(filed, k)).sum::<f64>() / count as f64;
    for (of, value, sigma) in &impedances {
        if let Some(k) = branch(of) {
            assert!(
                (log_size(corrected, k) - log_size(filed, k) - value - impedances[0].1).abs()
                    < 1e-6
            );
            errors[0].0.push((value - (log_size(truth, k) - log_size(filed, k) - common), *sigma));
        }
    }
    for (of, value, sigma) in constants(learned, "ratio") {
        let k = branch(&of).unwrap();
        errors[1].0.push((
            value
                - (truth.branches()[k].off_nominal_ratio()
                    / filed.branches()[k].off_nominal_ratio())
                .ln(),
            sigma,
        ));
    }
    let shown = |quantity: Quantity, of: &str| {
        let reading = exact.snapshots[0]
            .readings
            .iter()
            .find(|one| one.sensor.quantity == quantity && one.sensor.site.to_string() == of)
            .unwrap();
        (reading.value, exact.truth[0].read(&reading.sensor).unwrap())
    };
    for (of, value, sigma) in constants(learned, "voltage_offset") {
        let (read, real) = shown(Quantity::VoltagePu, &of);
        errors[2].0.push((value - (read - real), sigma));
    }
    for (of, value, sigma) in constants(learned, "gain") {
        let (read, real) = shown(Quantity::ActivePowerKw, &of);
        errors[3].0.push((value - (real / read - 1.0), sigma));
    }
}

#[test]
fn intervals_hold_over_forty_feeders_with_fresh_errors() {
    let (mut loads, mut voltages, mut constants) =
        (Errors::default(), Errors::default(), <[Errors; 4]>::default());
    let mut squares = [0.0; 2];
    for seed in 0..40 {
        let metering = feeder(13 + seed as usize % 5, seed);
        let history =
            history(&metering, seed).errors(Tolerances::default()).snapshots(120).solar(5, 60.0);
        let run = history.run().unwrap();
        let learned = learn(&metering, &run);
        let own = Errors::of_loads(&metering, learned.estimate().snapshots(), &run.truth);
        let allocated = simulate::load_allocation(&metering, &run.snapshots).unwrap();
        squares[0] += own.rmse().powi(2);
        squares[1] +=
            Errors::of_loads(&metering, allocated.iter().map(Estimate::latest), &run.truth)
                .rmse()
                .powi(2);
        loads.0.extend(own.0);
        voltages.0.extend(Errors::of_voltages(&learned.estimate(), &run.truth).0);
        let exact = history.accuracy(STATED, 0.0).snapshots(1).run().unwrap();
        errors_of_constants(metering.grid(), &learned, &exact, &mut constants);
    }
    let [learning, allocation] = squares.map(|sum| (sum / 40.0).sqrt());
    println!("loads: {learning:.2} kW by learning, {allocation:.2} kW by allocation");
    let all = Errors(constants.iter().flat_map(|errors| errors.0.clone()).collect());
    let pooled = [("loads", &loads), ("voltages", &voltages), ("constants", &all)];
    let kinds = || ["impedances", "ratios", "offsets", "gains"].into_iter().zip(&constants);
    for (name, errors) in pooled.into_iter().chain(kinds()) {
        println!(
            "{name}: {:.1} % of {}, mean error {:.2} sigma",
            errors.coverage(),
            errors.0.len(),
            errors.bias()
        );
    }
    assert!(pooled.iter().all(|(_, errors)| (92.0..=98.0).contains(&errors.coverage())));
    // The errors of one feeder may be wholly correlated, so the mean of forty is known to 0.16 sigma.
    assert!(kinds().all(|(_, errors)| errors.bias().abs() < 0.35));
    assert!(learning < 0.8 * allocation);
}

/// Whatever pulls at a constant in each snapshot outweighs its prior in the end.
#[test]
fn a_long_history_does_not_push_a_ratio_that_the_supply_hides() {
    for (metering, snapshots) in [(feeder(6, 1), 4000), (street(6, 1), 1000)] {
        let run = history(&metering, 1).snapshots(snapshots).run().unwrap();
        let learned = learn(&metering, &run);
        let (_, log_ratio, sigma) = constants(&learned, "ratio")[0];
        assert!(log_ratio.abs() < 3.0 * sigma, "{log_ratio} ± {sigma}");
        assert_eq!(learned.findings(), []);
    }
}

/// The simulated loads follow no model that learning assumes, and what that misses is the same in every week.
#[test]
fn intervals_hold_over_long_histories_and_the_records_stay_clean() {
    let mut loads = Errors::default();
    for seed in 1..=6 {
        let grid = simulate::RandomFeeder::new(16).seed(seed).build().unwrap();
        let metering = Metering::builder(&grid)
            .unmetered(grid.loads().iter().skip(3).step_by(4).map(|load| &load.place))
            .sensors(grid.buses().iter().step_by(3).map(|bus| Sensor::voltage(&bus.id)))
            .sensors(Sensor::power(&grid.sources()[0].bus))
            .build()
            .unwrap();
        let history = simulate::History::new(&metering).errors(Tolerances::default());
        let run = history.snapshots(2016).seed(seed).run().unwrap();
        let learned = learn(&metering, &run);
        assert_eq!(learned.findings(), []);
        loads.0.extend(Errors::of_loads(&metering, learned.estimate().snapshots(), &run.truth).0);
    }
    println!("loads over twelve weeks: {:.1} %", loads.coverage());
    assert!((92.0..=98.0).contains(&loads.coverage()));
}
