//! Error bars against Monte Carlo runs, and answers that are only partial.

use crate::support::*;
use feederscope::{feeders::Scenario, simulate::RandomFeeder, *};

/// The share of errors within 1.96 sigma, for each kind of quantity.
#[derive(Default, Debug)]
struct Coverage(std::collections::BTreeMap<&'static str, (f64, f64)>);

impl Coverage {
    fn add(&mut self, kind: &'static str, found: Measured, truth: f64) {
        assert!(found.is_determined(), "{kind}");
        let (inside, all) = self.0.entry(kind).or_default();
        *inside += f64::from(u8::from((found.value - truth).abs() <= 1.96 * found.sigma));
        *all += 1.0;
    }

    fn check(&self) {
        assert!(
            self.0.values().all(|(inside, all)| (0.93..=0.97).contains(&(inside / all))),
            "{self:?}"
        );
    }
}

/// Draws the truth, the forecasts and the noise as the model says, for windows of `snapshots`.
fn coverage_on_ieee34(snapshots: usize, draws: u64) -> Coverage {
    let (simulated, mut coverage, mut random) =
        (forecast(), Coverage::default(), random(snapshots as u64));
    let (mut objectives, mut freedom) = (0.0, 0.0);
    for seed in 0..draws {
        let run = sunny(&simulated).snapshots(snapshots).accuracy(METERS).seed(seed).run().unwrap();
        let mean = |place: &Place, part: fn(Power) -> f64| {
            run.truth.iter().map(|state| part(state.load(place).unwrap())).sum::<f64>()
                / snapshots as f64
        };
        let noise = std::cell::RefCell::new(&mut random);
        let metering = drifting(|load, (nominal, _)| {
            let (p, q) =
                (mean(load.place(), |power| power.p_kw), mean(load.place(), |power| power.q_kvar));
            let [first, second] = [0; 2].map(|_| nominal * normal(&mut noise.borrow_mut()));
            load.forecast_kw(p + 0.2 * first, 0.2 * nominal)
                .forecast_kvar(q + 0.1 * second, 0.1 * nominal)
        });
        let estimate = estimator(&metering).solve(&run.snapshots).unwrap();
        let (found, truth) = (estimate.latest(), &run.truth[snapshots - 1]);
        for place in metering.unmetered() {
            let (load, voltage) = (found.load(&place).unwrap(), found.voltage(&place).unwrap());
            coverage.add("p", load.p_kw, truth.load(&place).unwrap().p_kw);
            coverage.add("q", load.q_kvar, truth.load(&place).unwrap().q_kvar);
            coverage.add(
                "voltage",
                voltage.magnitude_pu,
                truth.voltage(&place).unwrap().magnitude_pu,
            );
            coverage.add("angle", voltage.angle_deg, truth.voltage(&place).unwrap().angle_deg);
            coverage.add(
                "mean",
                estimate.load(&place).unwrap().p_kw,
                mean(&place, |power| power.p_kw),
            );
        }
        for site in [Site::flow(816, 818), Site::flow(890, 888), Site::flow(858, 834), 800.into()] {
            coverage.add("flow", found.flow(&site).unwrap().p_kw, truth.flow(&site).unwrap().p_kw);
            coverage.add(
                "current",
                found.current_a(&site).unwrap(),
                truth.current_a(&site).unwrap(),
            );
        }
        let total = [834, 860, 844].map(|bus| truth.load(bus).unwrap().p_kw).iter().sum();
        coverage.add("total", found.total_load([834, 860, 844]).unwrap().p_kw, total);
        coverage.add("losses", found.losses().p_kw, truth.losses().p_kw);
        objectives += estimate.objective();
        freedom += estimate.chi_square().degrees_of_freedom as f64;
    }
    assert!(
        (objectives - freedom).abs() < 4.0 * (2.0 * freedom).sqrt(),
        "{objectives} on {freedom}"
    );
    coverage
}

#[test]
fn intervals_cover_95_percent_in_a_short_window() {
    coverage_on_ieee34(2, 1200).check();
}

#[test]
fn intervals_cover_95_percent_in_a_long_window() {
    coverage_on_ieee34(5, 1200).check();
}

#[test]
fn intervals_cover_95_percent_on_three_phases_and_in_loops() {
    for loops in [0, 2] {
        let grid = RandomFeeder::new(12).three_phase(true).loops(loops).seed(5).build().unwrap();
        let supply = Phase::WYE.into_iter().flat_map(|phase| Sensor::power((0, phase)));
        let metering = Metering::builder(&grid)
            .metered([3, 7, 9])
            .unmetered([11])
            .sensors(supply)
            .build()
            .unwrap();
        let (truth, mut coverage) = (PowerFlow::new(&grid).solve().unwrap(), Coverage::default());
        for seed in 0..700 {
            let estimate = estimator(&metering)
                .solve(&[simulate::readings(&metering, &truth, &METERS, seed).unwrap()])
                .unwrap();
            assert!(estimate.undetermined().is_empty(), "{estimate}");
            for place in metering.unmetered() {
                coverage.add(
                    "load",
                    estimate.load(&place).unwrap().p_kw,
                    truth.load(&place).unwrap().p_kw,
                );
                coverage.add(
                    "voltage",
                    estimate.at(0).unwrap().voltage(&place).unwrap().magnitude_pu,
                    truth.voltage(&place).unwrap().magnitude_pu,
                );
            }
            coverage.add("load", estimate.load(11).unwrap().q_kvar, truth.load(11).unwrap().q_kvar);
        }
        coverage.check();
    }
}

#[test]
fn scenario_a_with_the_papers_noise_is_never_confidently_wrong() {
    let metering = Scenario::A.metering(&feeders::ieee34()).unwrap();
    let accuracy = Accuracy::exact().voltage_floor_pu(0.01).power_floor_kw(15.0);
    let is_honest = |found: Measured, truth: f64| (found.value - truth).abs() <= 3.0 * found.sigma;
    let (mut honest, mut values, mut sound_unmetered) = (0, 0, 0);
    for seed in 0..100 {
        let run = sunny(&metering).accuracy(accuracy).seed(seed).run().unwrap();
        let estimate = estimator(&metering).solve(&run.snapshots).unwrap();
        assert_eq!(estimate.status(), Status::Converged, "seed {seed}");
        assert!(estimate.at(0).unwrap().voltage(814).unwrap().magnitude_pu.sigma < 0.011);
        let mut is_sound = true;
        for (found, truth) in estimate.snapshots().zip(&run.truth) {
            for place in metering.grid().places() {
                let (load, voltage) =
                    (found.load(&place).unwrap(), found.voltage(&place).unwrap().magnitude_pu);
                let checks = [
                    is_honest(load.p_kw, truth.load(&place).unwrap().p_kw),
                    is_honest(load.q_kvar, truth.load(&place).unwrap().q_kvar),
                    is_honest(voltage, truth.voltage(&place).unwrap().magnitude_pu),
                ];
                // Among 116 readings of metered loads, one is beyond 3 sigma in a quarter of all draws by chance.
                is_sound &= checks[2]
                    && (checks[0] && checks[1] || metering.unmetered().all(|other| other != place));
                (honest, values) =
                    (honest + checks.iter().filter(|check| **check).count(), values + 3);
            }
        }
        sound_unmetered += usize::from(is_sound);
    }
    assert!(
        sound_unmetered >= 95 && honest as f64 > 0.995 * values as f64,
        "{sound_unmetered}, {honest} of {values}"
    );
}

#[test]
fn scenario_b_is_answered_where_it_can_be() {
    let metering = Scenario::B.metering(&feeders::ieee34()).unwrap();
    for seed in 0..5 {
        let run = sunny(&metering).interval_s(1800.0).seed(seed).run().unwrap();
        let estimate = estimator(&metering).solve(&run.snapshots).unwrap();
        assert_eq!(estimate.status(), Status::Converged, "seed {seed}");
        assert!(estimate.undetermined().loads.contains(&890.into()), "{estimate}");
        for (found, truth) in estimate.snapshots().zip(&run.truth) {
            for place in metering.grid().places() {
                let (voltage, load) =
                    (found.voltage(&place).unwrap().magnitude_pu, found.load(&place).unwrap().p_kw);
                assert!(
                    (voltage.value - truth.voltage(&place).unwrap().magnitude_pu).abs()
                        < 3.0 * voltage.sigma + 1e-9,
                    "seed {seed} {place}: {voltage}"
                );
                assert!(
                    (load.value - truth.load(&place).unwrap().p_kw).abs() < 3.0 * load.sigma + 1e-6,
                    "seed {seed} {place}: {load}"
                );
            }
            assert!(
                [832, 864, 846, 848, 838, 840].iter().all(|bus| found
                    .voltage(bus)
                    .unwrap()
                    .magnitude_pu
                    .sigma
                    < 1e-6)
            );
        }
    }
}

#[test]
fn the_chance_of_a_violation_matches_its_frequency() {
    let grid = chain(3).build().unwrap();
    let estimate = solve(&grid, &[Snapshot::new([Reading::voltage_pu(0, 1.04, 0.01)])]).unwrap();
    let voltage = estimate.at(0).unwrap().voltage(0).unwrap().magnitude_pu;
    approx::assert_relative_eq!(
        voltage.probability_above(1.05).unwrap(),
        0.158_655,
        max_relative = 1e-3
    );
    approx::assert_relative_eq!(
        voltage.probability_outside(1.02, 1.06).unwrap(),
        0.045_500,
        max_relative = 1e-3
    );
    assert_eq!(
        estimate.at(0).unwrap().current_a(Site::flow(1, 2)).unwrap().probability_above(10.0),
        None
    );
}

#[test]
fn the_relaxation_owns_up_to_its_distance_from_the_optimum() {
    let metering = Scenario::C.metering(&feeders::ieee34()).unwrap();
    let run = sunny(&metering).interval_s(1800.0).run().unwrap();
    let estimate = estimator(&metering).method(Method::Relaxation).solve(&run.snapshots).unwrap();
    assert!(estimate.rank_one_gap().is_some());
    assert!(
        load_errors(&metering, &estimate, &run.truth)
            .iter()
            .all(|(error, sigma)| error.abs() < 1.01 * sigma + 1e-3)
    );
    // An infinite sigma would pass too, and here each is the distance itself.
    let errors = load_errors(&metering, &estimate, &run.truth);
    assert!(errors.iter().all(|(error, sigma)| *sigma < 1.01 * error.abs() + 0.01), "{errors:?}");
}

#[test]
fn many_loads_that_noisy_voltages_barely_see_do_not_spoil_the_voltages() {
    for (buses, loops, snapshots) in [(2000, 0, 2), (300, 5, 2), (100, 0, 8)] {
        let grid = RandomFeeder::new(buses).loops(loops).seed(3).build().unwrap();
        let metering = Metering::builder(&grid)
            .unmetered((4..buses).step_by(5))
            .sensors((1..buses).step_by(3).map(Sensor::voltage))
            .build()
            .unwrap();
        let run = simulate::Simulation::new(&metering)
            .snapshots(snapshots)
            .accuracy(METERS)
            .run()
            .unwrap();
        let estimate = estimator(&metering).solve(&run.snapshots).unwrap();
        assert_eq!(estimate.status(), Status::Converged);
        let error = |bus| {
            estimate.states()[0].voltage(bus).unwrap().magnitude_pu
                - run.truth[0].voltage(bus).unwrap().magnitude_pu
        };
        assert!(rms((0..buses).map(error)) < 0.002, "no worse than one meter");
        assert!(
            load_errors(&metering, &estimate, &run.truth)
                .iter()
                .all(|(error, sigma)| error.abs() < 4.0 * sigma)
        );
        // Most of those sigmas are infinite, so the voltages that are read must have finite ones that hold.
        for bus in (1..buses).step_by(3) {
            let sigma = estimate.at(0).unwrap().voltage(bus).unwrap().magnitude_pu.sigma;
            assert!(
                sigma < 0.0021 && error(bus).abs() < 4.5 * sigma,
                "{bus}: {} ± {sigma}",
                error(bus)
            );
        }
    }
}

#[test]
fn a_fit_that_did_not_converge_determines_nothing() {
    let metering = forecast();
    let run = sunny(&metering).accuracy(METERS).run().unwrap();
    let estimate = estimator(&metering)
        .method(Method::Newton)
        .max_iterations(1)
        .solve(&run.snapshots)
        .unwrap();
    assert_eq!(estimate.status(), Status::NotConverged);
    assert!(
        !estimate.load(890).unwrap().p_kw.is_determined()
            && estimate.undetermined().voltages.len() == 34
    );
}
