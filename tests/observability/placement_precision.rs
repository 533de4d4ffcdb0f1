//! The meters within a budget that lower the expected error the most.

use crate::placement_support::*;
use feederscope::{
    Accuracy, Metering, Phase, Sensor, Site, UnmeteredLoad,
    feeders::{self, Scenario},
    formats,
    planning::{Candidate, Placement, Target},
    simulate::RandomFeeder,
};

const METERS: Accuracy = Accuracy::TYPICAL;

/// The error that is found, over the least one of all affordable subsets, unless that one is infinite.
fn ratio(metering: &Metering, candidates: &[Candidate], budget: f64, seed: u64) -> Option<f64> {
    let states = random_states(metering, 2 + seed as usize % 2, &mut dice(seed));
    let (target, sensors): (_, Vec<Sensor>) = match seed / 2 % 2 {
        0 => (Target::unmetered_loads(), metering.unmetered().flat_map(Sensor::power).collect()),
        _ => (Target::all_voltages(), metering.grid().places().map(Sensor::voltage).collect()),
    };
    let advice = (Placement::new(metering.grid(), metering).candidates(candidates.to_vec()))
        .target(target)
        .operating_points(states.clone())
        .best_within(budget)
        .unwrap();
    assert!(advice.cost() <= budget);
    let error = |metering: &Metering| rms(metering, &METERS, &states, &sensors);
    let subsets = subsets(candidates, budget).into_iter();
    let least =
        subsets.map(|(_, subset)| error(&with(metering, &subset))).fold(f64::INFINITY, f64::min);
    let found = error(advice.metering());
    if found.is_finite() || (least.is_finite() && advice.after().unit() != "pu") {
        approx::assert_relative_eq!(advice.after().error(), found, max_relative = 1e-6);
    }
    least.is_finite().then(|| advice.after().error() / least)
}

#[test]
fn it_is_within_a_tenth_of_exhaustive_search_on_random_grids() {
    let mut ratios = Vec::new();
    for seed in 0..80 {
        let mut dice = dice(seed);
        let grid =
            RandomFeeder::new(10).loops(usize::from(seed % 5 == 0)).seed(seed).build().unwrap();
        let metering = random_metering(&grid, &mut dice);
        let (dearest, budget) = if seed % 3 == 0 { (1, 4.0) } else { (5, 10.0) };
        let candidates = random_candidates(&grid, 12, dearest, &mut dice);
        ratios.extend(ratio(&metering, &candidates, budget, seed).map(|ratio| (ratio, seed)));
    }
    ratios.sort_by(|a, b| b.0.total_cmp(&a.0));
    println!("the worst of {}: {:?}", ratios.len(), &ratios[..5]);
    assert!(ratios.len() > 30 && ratios[0].0 <= 1.1);
}

#[test]
fn it_is_within_a_tenth_of_exhaustive_search_on_ieee34() {
    let grid = feeders::ieee34();
    let described = |bus: &u32| {
        UnmeteredLoad::at(bus).drift(2.0, 1.0).forecast_kw(100.0, 150.0).power_factor(0.9, 30.0)
    };
    let metering = Metering::builder(&grid)
        .loads([820, 830, 890, 844, 860].iter().map(described))
        .build()
        .unwrap();
    let voltages = grid.buses()[1..].iter().step_by(2).map(|bus| Candidate::voltage(&bus.id));
    let flows = [(800, 802), (816, 818), (832, 888), (834, 842), (858, 834)];
    let flows = flows.map(|(bus, toward)| Candidate::power(Site::flow(bus, toward)).cost(2.0));
    let candidates: Vec<_> = voltages.chain(flows).collect();
    for seed in [0, 2] {
        let ratio = ratio(&metering, &candidates, 4.0, seed).unwrap();
        println!("{ratio}");
        assert!(ratio <= 1.1, "{ratio}");
    }
}

#[test]
fn the_reported_precision_is_that_of_the_two_meterings() {
    let grid = feeders::ieee34();
    let metering = Scenario::C.metering(&grid).unwrap();
    let states = random_states(&metering, 4, &mut dice(0));
    let placement = Placement::new(&grid, &metering)
        .target(Target::loads([890]))
        .operating_points(states.clone());
    let advice =
        placement.candidates([820, 890, 844].map(Candidate::power)).best_within(1.0).unwrap();
    assert_eq!(advice.additions(), [Candidate::power(890)]);
    // Four readings of 450 kW and 225 kvar, at 0.5 % each.
    let direct = (2.25_f64.hypot(1.125) / 2.0) / 2.0_f64.sqrt();
    approx::assert_relative_eq!(advice.after().error(), direct, max_relative = 0.02);
    let before = rms(&metering, &METERS, &states, &Sensor::power(890));
    let [p, q] = [0, 1].map(|part| advice.before().sigmas()[part].1);
    approx::assert_relative_eq!(p.hypot(q) / 2.0_f64.sqrt(), before, max_relative = 1e-9);
}

#[test]
fn the_budget_is_kept_and_not_spent_in_vain() {
    let grid = RandomFeeder::new(6).shape(feederscope::simulate::Shape::Star).build().unwrap();
    let metering = Metering::builder(&grid).unmetered(1..6).build().unwrap();
    let meters = || (1..6).map(|bus| Candidate::power(bus).cost(0.1));
    let placement = Placement::new(&grid, &metering).candidates(meters());
    assert!(placement.best_within(0.0).unwrap().additions().is_empty());
    assert_eq!(placement.best_within(0.3).unwrap().additions().len(), 3);
    let one_load = placement.target(Target::loads([2])).best_within(f64::INFINITY).unwrap();
    assert_eq!(one_load.additions(), [Candidate::power(2).cost(0.1)]);
}

#[test]
fn exact_meters_and_three_phases_are_placed() {
    let grid = RandomFeeder::new(10).three_phase(true).seed(3).build().unwrap();
    let metering =
        Metering::builder(&grid).unmetered([(4, Phase::A), (7, Phase::C)]).build().unwrap();
    let offers =
        (1..10).flat_map(|bus| Phase::WYE.map(|phase| Candidate::smart_meter((bus, phase))));
    let placement = Placement::new(&grid, &metering).candidates(offers);
    let advice =
        placement.accuracy(Accuracy::exact().voltage_percent(0.1)).best_within(2.0).unwrap();
    assert_eq!(advice.additions(), [(4, Phase::A), (7, Phase::C)].map(Candidate::smart_meter));
    assert!(advice.after().error() < 1e-6);
}

#[test]
fn bad_input_is_named() {
    let grid = feeders::ieee34();
    let good = Placement::new(&grid, &Scenario::C.metering(&grid).unwrap());
    let other = RandomFeeder::new(5).build().unwrap();
    let cases = [
        (good.clone().candidates([Candidate::voltage(999)]), "bus 999"),
        (good.clone().candidates([Candidate::voltage(848).cost(-1.0)]), "bus 848: its cost"),
        (good.clone().candidates([Candidate::voltage(848).cost(f64::NAN)]), "its cost"),
        (good.clone().candidates([Candidate::power(Site::flow(800, 890))]), "no branch joins"),
        (good.clone().candidates([Candidate::new(848, [])]), "no quantity"),
        (good.clone().target(Target::voltages([7])), "bus 7"),
        (good.clone().target(Target::loads([0; 0])), "no place"),
        (good.clone().snapshots(0), "snapshots"),
        (good.clone().accuracy(Accuracy::class(-1.0)), "accuracy"),
        (Placement::new(&other, &Scenario::C.metering(&grid).unwrap()), "another grid"),
    ];
    for (placement, cause) in cases {
        let message = placement.best_within(1.0).unwrap_err().to_string();
        assert!(message.contains(cause), "{message}");
    }
    assert!(good.best_within(f64::NAN).unwrap_err().to_string().contains("budget"));
}

#[test]
#[ignore = "needs the data folder named by FEEDERSCOPE_DATA"]
fn twenty_meters_on_case533_are_no_worse_than_meters_at_the_worst_known_loads() {
    let folder = std::path::PathBuf::from(std::env::var_os("FEEDERSCOPE_DATA").unwrap());
    let read = |name| std::fs::read(folder.join(name)).unwrap();
    let grid = formats::read_grid(read("grids/case533mt_hi.m")).unwrap();
    let snapshots = formats::read_readings(read("cases/case533mt/readings.csv")).unwrap();
    let loads = formats::read_unmetered(read("cases/case533mt/unmetered.csv")).unwrap();
    let metering = Metering::builder(&grid).loads(loads).read_in(&snapshots).build().unwrap();
    let advice = Placement::new(&grid, &metering).best_within(20.0).unwrap();
    assert_eq!(advice.additions().len(), 20);

    let mut worst = advice.before().sigmas().to_vec();
    worst.sort_by(|a, b| b.1.total_cmp(&a.1));
    worst.retain(|(sensor, _)| *sensor == Sensor::active_power(&sensor.site));
    let obvious =
        worst[..20].iter().map(|(sensor, _)| Candidate::smart_meter(sensor.site.bus().unwrap()));
    let obvious = Placement::new(&grid, &metering).candidates(obvious).best_within(20.0).unwrap();
    // With forecasts on all loads, the obvious twenty may well be the best twenty.
    assert!(
        advice.after().error() <= obvious.after().error() * (1.0 + 1e-9),
        "{advice}\n{obvious}"
    );
    assert!(advice.after().error() < advice.before().error() / 4.0, "{advice}");
}
