//! Two whole feeders with smart meters at 80 % of their customers: the check and the estimate run, and the
//! voltages' 95 % intervals hold as often as they say.

use std::{collections::BTreeMap, time::Instant};

use feederscope::*;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use rand_distr::StandardNormal;

use crate::support::read_public;

/// The errors of one draw share the source's voltage, so it takes several.
const DRAWS: u64 = 12;
/// How far a load is from its filed power, which is its forecast.
const SPREAD: f64 = 0.25;

/// The share of the filed loads that is drawn. With its taps as filed, the 8500-node feeder cannot carry all of
/// them as constant powers.
const LOADING: f64 = 0.7;

/// One customer is all the loads of a bus. Its meter reads each leg, or across both.
fn assert_covered(name: &str, across_legs: bool) {
    let grid = read_public(name);
    let mut customers = BTreeMap::<&Id, BTreeMap<&Place, (f64, f64)>>::new();
    for load in grid.loads() {
        let filed = customers.entry(&load.place.bus).or_default().entry(&load.place).or_default();
        *filed = (filed.0 + LOADING * load.p_kw, filed.1 + LOADING * load.q_kvar);
    }
    let (mut held, mut all, mut seconds) = (0, 0, [0.0; 3]);
    for seed in 0..DRAWS {
        let mut random = ChaCha8Rng::seed_from_u64(seed);
        let (mut flow, mut metering) =
            (PowerFlow::new(&grid), Metering::builder(&grid).only_listed());
        for (&bus, loads) in &customers {
            let is_metered = random.random_bool(0.8);
            for (&place, &(kw, kvar)) in loads {
                let [p, q] = [kw, kvar]
                    .map(|filed| filed * (1.0 + SPREAD * random.sample::<f64, _>(StandardNormal)));
                flow.set_load(place, p, q).unwrap();
                let forecast = UnmeteredLoad::at(place)
                    .forecast_kw(kw, SPREAD * kw.abs())
                    .forecast_kvar(kvar, SPREAD * kvar.abs());
                metering = if is_metered && !across_legs {
                    metering.metered([place])
                } else {
                    metering.load(forecast)
                };
            }
            if is_metered && across_legs {
                metering = metering
                    .sensor(Sensor::voltage((bus, Phase::AB)))
                    .sensors(Sensor::power((bus, Phase::AB)));
            }
        }
        let (truth, metering) = (flow.solve().unwrap(), metering.build().unwrap());
        let snapshot = simulate::readings(&metering, &truth, &Accuracy::TYPICAL, seed).unwrap();

        let start = Instant::now();
        if seed == 0 {
            println!(
                "{name}: observable by the meters alone: {}",
                Observability::check(&grid, &metering).unwrap().is_observable()
            );
            seconds[0] = start.elapsed().as_secs_f64();
        }
        let start = Instant::now();
        let estimate = CoupledEstimator::new(&grid, &metering).unwrap().solve(&[snapshot]).unwrap();
        seconds[1] += start.elapsed().as_secs_f64() / DRAWS as f64;
        assert_eq!(estimate.status(), Status::Converged);
        let start = Instant::now();
        for place in grid.places() {
            let found = estimate.latest().voltage(&place).unwrap().magnitude_pu;
            assert!(found.sigma < 0.02, "{place}: {found}");
            held += usize::from(
                (found.value - truth.voltage(place).unwrap().magnitude_pu).abs()
                    <= 1.96 * found.sigma,
            );
            all += 1;
        }
        seconds[2] += start.elapsed().as_secs_f64() / DRAWS as f64;
    }
    let coverage = held as f64 / all as f64;
    println!(
        "{name}: {:.1} % held; seconds to check, estimate and read out: {seconds:.2?}",
        100.0 * coverage
    );
    assert!((0.93..=0.97).contains(&coverage), "{coverage}");
}

#[test]
#[ignore = "needs FEEDERSCOPE_DATA"]
fn ckt5() {
    assert_covered("ckt5", false);
}

#[test]
#[ignore = "needs FEEDERSCOPE_DATA"]
fn ieee8500_with_meters_on_each_leg() {
    assert_covered("ieee8500", false);
}

#[test]
#[ignore = "needs FEEDERSCOPE_DATA"]
fn ieee8500_with_meters_across_both_legs() {
    assert_covered("ieee8500", true);
}
