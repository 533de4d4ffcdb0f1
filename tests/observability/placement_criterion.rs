//! The cheapest meters that meet the path criterion.

use crate::placement_support::*;
use feederscope::{
    Branch, End, Error, Metering, Observability, Quantity, Sensor, UnmeteredLoad,
    feeders::{self, Scenario},
    planning::{Candidate, Placement},
    simulate::{RandomFeeder, Shape},
};
use rand::RngExt;

fn is_met(metering: &Metering) -> bool {
    Observability::check(metering.grid(), metering).unwrap().criterion().is_met()
}

#[test]
fn scenario_b_is_repaired_with_one_meter() {
    let grid = feeders::ieee34();
    let advice =
        Placement::new(&grid, &Scenario::B.metering(&grid).unwrap()).meet_criterion().unwrap();
    assert_eq!((advice.additions().len(), advice.cost()), (1, 1.0));
    assert!(is_met(advice.metering()));
    assert_eq!((advice.deficiency_before(), advice.deficiency_after()), (2, 0));
    assert!(advice.after().error() < advice.before().error());
    let report = advice.to_string();
    assert!(
        report.contains("add 1 meter, at a cost of 1\n") && report.contains("before"),
        "{report}"
    );
}

#[test]
fn scenario_a_needs_nothing() {
    let grid = feeders::ieee34();
    let advice =
        Placement::new(&grid, &Scenario::A.metering(&grid).unwrap()).meet_criterion().unwrap();
    assert!(advice.additions().is_empty());
    assert_eq!(advice.after().error(), advice.before().error());
}

#[test]
fn the_cost_equals_that_of_exhaustive_search() {
    let (mut solved, mut impossible) = (0, 0);
    for seed in 0..300 {
        let mut dice = dice(seed);
        let shape = [Shape::Tree, Shape::Tree, Shape::Chain][seed as usize % 3];
        let feeder = RandomFeeder::new(dice.random_range(4..10)).shape(shape).seed(seed);
        // Some lines become switches, which merge their buses into one vertex.
        let switched = |line: Branch| match dice.random_bool(0.15) {
            true => Branch::switch(line.bus(End::From), line.bus(End::To)),
            false => line,
        };
        let grid = feeder.zero_injection_share(0.15).build().unwrap();
        let grid = grid.to_builder().map_branches(switched).build().unwrap();
        let metering = random_metering(&grid, &mut dice);
        let candidates = random_candidates(&grid, 10, 9, &mut dice);

        let found =
            Placement::new(&grid, &metering).candidates(candidates.clone()).meet_criterion();
        match cheapest(&metering, &candidates, is_met) {
            Some(cost) => {
                let advice = found.unwrap();
                assert_eq!(advice.cost(), cost, "seed {seed}");
                assert!(is_met(advice.metering()), "seed {seed}");
                solved += usize::from(advice.additions().len() > 1);
            }
            None => {
                assert!(matches!(found, Err(Error::NoSolution { .. })), "seed {seed}");
                impossible += 1;
            }
        }
    }
    assert!(
        solved > 50 && impossible > 20,
        "{solved} with several meters, {impossible} impossible"
    );
}

#[test]
fn a_busbar_with_many_feeders_is_one_vertex() {
    let star = RandomFeeder::new(30).shape(Shape::Star).voltage_drop_pu(0.002).build().unwrap();
    let behind_bus_1 = |line: Branch| match line.bus(End::To).as_number() {
        Some(1) => line,
        _ => Branch::line(1, line.bus(End::To), line.series_impedance()),
    };
    let grid = star.to_builder().map_branches(behind_bus_1).build().unwrap();
    let metering =
        Metering::builder(&grid).unmetered([2, 15, 29]).metered([3, 16, 28]).build().unwrap();
    let advice = Placement::new(&grid, &metering).meet_criterion().unwrap();
    assert_eq!(advice.additions().len(), 2);
    assert!(is_met(advice.metering()));
}

#[test]
fn the_premises_of_the_criterion_are_bought_too() {
    let grid = RandomFeeder::new(3).shape(Shape::Chain).build().unwrap();
    let metering = Metering::builder(&grid)
        .only_listed()
        .metered([2])
        .load(UnmeteredLoad::at(1).drift(f64::INFINITY, f64::INFINITY))
        .build()
        .unwrap();
    let half = Candidate::new(1, [Quantity::ActivePowerKw]).cost(2.0);
    let placement =
        Placement::new(&grid, &metering).candidates([Candidate::power(1).cost(3.0), half.clone()]);
    let message = placement.meet_criterion().unwrap_err().to_string();
    assert!(message.contains("voltage at each source"), "{message}");

    let advice = placement.candidates([Candidate::voltage(0)]).meet_criterion().unwrap();
    assert_eq!(advice.additions(), [half, Candidate::voltage(0)]);
    assert!(advice.metering().sensors().any(|sensor| sensor == Sensor::voltage(0)));
    assert!(is_met(advice.metering()));
}

#[test]
fn of_equally_cheap_repairs_the_most_precise_is_chosen() {
    let grid = feeders::ieee34();
    let metering = Scenario::B.metering(&grid).unwrap();
    let best = Placement::new(&grid, &metering).meet_criterion().unwrap().after().error();
    let errors: Vec<f64> = (grid.buses().iter())
        .map(|bus| Placement::new(&grid, &metering).candidates([Candidate::smart_meter(&bus.id)]))
        .filter_map(|placement| Some(placement.meet_criterion().ok()?.after().error()))
        .collect();
    assert!(errors.iter().any(|&error| error > 1.01 * best));
    assert!(errors.iter().all(|&error| error > 0.999 * best), "{best} against {errors:?}");
}

#[test]
fn failures_name_their_cause() {
    let grid = feeders::ieee34();
    let useless = Placement::new(&grid, &Scenario::B.metering(&grid).unwrap())
        .candidates([Candidate::voltage(838)]);
    let message = useless.meet_criterion().unwrap_err().to_string();
    assert!(message.contains("890") && message.contains("832"), "{message}");

    let meshed = RandomFeeder::new(10).loops(1).build().unwrap();
    let metering = Metering::builder(&meshed).unmetered([4]).build().unwrap();
    let error = Placement::new(&meshed, &metering).meet_criterion().unwrap_err();
    assert!(matches!(error, Error::Unsupported { .. }) && error.to_string().contains("full rank"));
}
