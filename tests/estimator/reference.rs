//! The reference cases, against an independent solver's optimum and against their truth.

use crate::support::*;
use feederscope::*;
use rand::RngExt;

fn day() -> Case {
    Case::reference("ieee34.m", "ieee34-day", false)
}

#[test]
#[ignore = "needs FEEDERSCOPE_DATA"]
fn values_sigmas_and_objectives_match_an_independent_solver() {
    for (case, window) in [(day(), 15), (Case::reference("case533mt_hi.m", "case533mt", false), 4)]
    {
        let estimates = case.solve(&estimator(&case.metering), window);
        let at = by_label(&estimates);
        for row in case.table("optimum.csv") {
            let one = at[row.text("time")];
            let (voltage, load) =
                (one.voltage(row.place()).unwrap().magnitude_pu, one.load(row.place()).unwrap());
            for (found, value, sigma, rounding) in [
                (voltage, "v_pu", "v_sigma", 1e-8),
                (load.p_kw, "p_kw", "p_sigma", 1e-3),
                (load.q_kvar, "q_kvar", "q_sigma", 1e-3),
            ] {
                let (value, sigma) = (row.number(value), row.number(sigma));
                assert!(
                    (found.value - value).abs() <= 0.05 * sigma + rounding,
                    "{}: {found} for {value}",
                    row.place()
                );
                assert!((found.value - value).abs() <= 0.01 * sigma + rounding, "{}", row.place());
                assert!(
                    (found.sigma - sigma).abs() <= 0.02 * sigma + rounding,
                    "{}: {found} for {sigma}",
                    row.place()
                );
            }
        }
        for (estimate, row) in estimates.iter().zip(case.table("objective.csv")) {
            approx::assert_relative_eq!(
                estimate.objective(),
                row.number("objective"),
                max_relative = 1e-4
            );
            assert_eq!(
                estimate.chi_square().degrees_of_freedom as f64,
                row.number("degrees_of_freedom")
            );
        }
    }
}

#[test]
#[ignore = "needs FEEDERSCOPE_DATA"]
fn rejection_keeps_clean_readings_and_survives_two_percent_of_bad_ones() {
    let mut case = day();
    let rejecting = estimator(&case.metering).reject_bad_data(true);
    let readings: usize = case.snapshots.iter().map(|snapshot| snapshot.readings.len()).sum();
    let rejected: usize =
        case.solve(&rejecting, 15).iter().map(|estimate| estimate.rejected().len()).sum();
    println!("clean: {rejected} of {readings} rejected");
    assert!((rejected as f64) < 0.001 * readings as f64);

    let clean = case.snapshots.clone();
    for seed in 0..3 {
        let mut random = random(seed);
        case.snapshots.clone_from(&clean);
        for reading in case.snapshots.iter_mut().flat_map(|snapshot| &mut snapshot.readings) {
            if random.random_bool(0.02) {
                reading.value += reading.sigma
                    * random.random_range(20.0..100.0)
                    * if random.random() { 1.0 } else { -1.0 };
            }
        }
        let [believed, cleaned] =
            [&estimator(&case.metering), &rejecting].map(|one| case.errors(&case.solve(one, 15)).1);
        println!("2 % bad: {believed:.1} kW believed, {cleaned:.1} kW with rejection");
        assert!(cleaned <= 1.2 * 17.4);
    }
}

#[test]
#[ignore = "needs FEEDERSCOPE_DATA"]
fn a_step_of_100_kw_is_found_with_the_days_meters() {
    let case = day();
    let (grid, truth) = (case.metering.grid(), case.table("truth.csv"));
    let (following, mut random, mut found) =
        (estimator(&case.metering).follow_steps(true), random(0), 0);
    for draw in 0..240 {
        let (first, at) = (draw % 24 * 15, random.random_range(1..15));
        let mut snapshots = case.snapshots[first..first + 15].to_vec();
        for (index, snapshot) in snapshots.iter_mut().enumerate() {
            let mut flow = PowerFlow::new(grid);
            for row in
                truth[34 * (first + index)..][..34].iter().filter(|row| row.text("bus") != "800")
            {
                assert_eq!(row.text("time"), snapshot.label);
                flow.set_load(row.place(), row.number("p_kw"), row.number("q_kvar")).unwrap();
            }
            let state = flow
                .add_load(890, if index >= at { 100.0 } else { 0.0 }, 0.0)
                .unwrap()
                .solve()
                .unwrap();
            for reading in &mut snapshot.readings {
                reading.value =
                    state.read(&reading.sensor).unwrap() + reading.sigma * normal(&mut random);
            }
        }
        let estimate = following.solve(&snapshots).unwrap();
        found += usize::from(
            estimate
                .load_steps()
                .iter()
                .any(|step| step.snapshot == at && step.places.contains(&890.into())),
        );
    }
    println!("found in {found} of 240 draws");
    assert!(found >= 228);
}

#[test]
#[ignore = "needs FEEDERSCOPE_DATA"]
fn the_tracker_is_nearly_as_good_as_windows() {
    let case = day();
    let mut tracker = estimator(&case.metering).tracker(15).unwrap();
    let tracked: Vec<_> =
        case.snapshots.iter().map(|snapshot| tracker.update(snapshot).unwrap()).collect();
    let [single, windowed] =
        [1, 15].map(|window| case.errors(&case.solve(&estimator(&case.metering), window)).1);
    println!(
        "tracker {:.1} kW, windows of 15 {windowed:.1} kW, single snapshots {single:.1} kW",
        case.errors(&tracked).1
    );
    let covered = case.coverage(&case.solve(&estimator(&case.metering), 15));
    println!("within 1.96 sigma: tracker {:.1} %, windows {covered:.1} %", case.coverage(&tracked));
    assert!((93.0..=97.0).contains(&covered));
    // The tracker applies a forecast that is off all day afresh in every horizon.
    assert!(case.coverage(&tracked) >= 84.0);
    assert!(case.errors(&tracked).1 <= 18.5 && windowed < single);
}

#[test]
#[ignore = "needs FEEDERSCOPE_DATA"]
fn single_phase_meters_see_the_european_feeder() {
    let case = Case::reference("european-lv.json", "european-lv", true);
    for follows_steps in [false, true] {
        let estimates = case.solve(&estimator(&case.metering).follow_steps(follows_steps), 10);
        let ((voltage, load), covered) = (case.errors(&estimates), case.coverage(&estimates));
        println!(
            "following steps {follows_steps}: {voltage:.2e} pu, {load:.3} kW, {covered:.1} % within 1.96 sigma"
        );
        assert!(voltage <= 6e-4 && load <= 0.87);
        assert!(covered >= 89.0);
    }
}

#[test]
#[ignore = "needs FEEDERSCOPE_DATA"]
fn noiseless_readings_on_meshed_grids_give_the_power_flow() {
    for name in ["case14.m", "case118.m"] {
        let grid =
            formats::read_grid(std::fs::read(data().join("grids").join(name)).unwrap()).unwrap();
        let truth = PowerFlow::new(&grid).solve().unwrap();
        let all: Vec<Place> = grid.places().collect();
        for (every, accuracy) in
            [(1, METERS), (1, Accuracy::exact()), (5, METERS), (5, Accuracy::exact())]
        {
            let metering =
                Metering::builder(&grid).metered(all.iter().step_by(every)).build().unwrap();
            let estimate =
                estimator(&metering).solve(&[noiseless(&metering, &truth, &accuracy)]).unwrap();
            assert!(
                estimate.status() == Status::Converged
                    && voltage_gap(estimate.state(0).unwrap(), &truth) < 1e-8,
                "{name} {every}: {estimate}"
            );
        }
    }
}
