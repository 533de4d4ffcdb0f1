//! The relaxation with PSD cones: against the per-line form, the dense form and the power flow.
#![cfg(feature = "psd")]

use feederscope::{
    Accuracy, Branch, Bus, Error, Grid, Impedance, Load, Metering,
    feeders::{self, Scenario},
    sdp::{ConeForm, Relaxation, RelaxationOptions, Solution},
    simulate::{RandomFeeder, Run, Simulation},
};

const METERS: Accuracy = Accuracy::exact().voltage_percent(0.1).power_percent(0.5);

fn solve(metering: &Metering, run: &Run, options: &RelaxationOptions, form: ConeForm) -> Solution {
    let options = options.clone().cone_form(form);
    let relaxation = Relaxation::new(metering.grid(), metering, &run.snapshots, &options).unwrap();
    let solution = relaxation.solve().unwrap();
    assert!(solution.converged(), "{form:?}");
    solution
}

fn assert_forms_agree(metering: &Metering, seed: u64, forms: &[ConeForm]) {
    let plain = RelaxationOptions::new();
    let robust = plain.clone().absolute_loss(true).consume_only(true);
    for (accuracy, options) in [(Accuracy::exact(), &plain), (METERS, &plain), (METERS, &robust)] {
        let run = Simulation::new(metering).accuracy(accuracy).seed(seed).run().unwrap();
        let first = solve(metering, &run, options, forms[0]);
        for &form in &forms[1..] {
            let other = solve(metering, &run, options, form);
            let difference = (first.objective - other.objective).abs();
            assert!(
                difference < 1e-4 * first.objective.abs().max(1.0),
                "{form:?}, seed {seed}: {} for {}",
                other.objective,
                first.objective
            );
            for place in metering.grid().places() {
                let [own, other] = [&first, &other].map(|s| s.states[1].voltage(&place).unwrap());
                assert!(
                    (own.magnitude_pu - other.magnitude_pu).abs() < 1e-3,
                    "{form:?}, seed {seed}, {place}"
                );
            }
        }
    }
}

fn small_metering(loops: usize, seed: u64) -> Metering {
    let grid = RandomFeeder::new(7).loops(loops).seed(seed).build().unwrap();
    Metering::builder(&grid).metered([2, 4, 6]).unmetered([3]).build().unwrap()
}

#[test]
fn all_forms_agree_on_radial_grids() {
    for seed in 0..5 {
        let forms = [ConeForm::PerLine, ConeForm::Cliques, ConeForm::Dense];
        assert_forms_agree(&small_metering(0, seed), seed, &forms);
    }
    for scenario in [Scenario::A, Scenario::C] {
        let metering = scenario.metering(&feeders::ieee34()).unwrap();
        assert_forms_agree(&metering, 0, &[ConeForm::PerLine, ConeForm::Cliques]);
    }
}

#[test]
fn cliques_agree_with_the_dense_form_on_meshed_grids() {
    for seed in 0..5 {
        let forms = [ConeForm::Dense, ConeForm::Cliques, ConeForm::Auto];
        assert_forms_agree(&small_metering(1 + seed as usize, seed), seed, &forms);
    }
}

/// Loops through a switch, through a transformer with a tap and a shift, and across a switch.
fn awkward_loops() -> Grid {
    let ohms = Impedance::ohms(2.0, 3.0);
    (RandomFeeder::new(15).loops(1).build().unwrap().to_builder())
        .bus(Bus::new(15, 11.0))
        .load(Load::new(15, 40.0, 10.0))
        .branch(Branch::switch(4, 13))
        .branch(Branch::transformer(11, 2, ohms).ratio(1.002).shift_deg(0.1))
        .branches([Branch::switch(8, 15), Branch::line(15, 8, ohms)])
        .build()
        .unwrap()
}

#[test]
fn it_gives_back_the_power_flow_of_a_meshed_grid() {
    let tie = Branch::line(822, 848, Impedance::per_unit(0.2, 0.1));
    let looped_ieee34 = feeders::ieee34().to_builder().branch(tie).build().unwrap();
    let random = (0..4).map(|seed| RandomFeeder::new(30).loops(4).seed(seed).build().unwrap());
    for grid in random.chain([awkward_loops(), looped_ieee34]) {
        let metering = Metering::builder(&grid).build().unwrap();
        let run = Simulation::new(&metering).snapshots(1).run().unwrap();
        let solution = solve(&metering, &run, &RelaxationOptions::new(), ConeForm::Auto);
        assert!(solution.rank_one_gap < 1e-4, "{grid:?}: {}", solution.rank_one_gap);
        for place in grid.places() {
            let [own, truth] =
                [&solution.states[0], &run.truth[0]].map(|s| s.voltage(&place).unwrap());
            assert!((own.magnitude_pu - truth.magnitude_pu).abs() < 1e-5, "{grid:?}, {place}");
            assert!((own.angle_deg - truth.angle_deg).abs() < 1e-3, "{grid:?}, {place}");
        }
    }
}

#[test]
fn a_form_that_does_not_suit_the_grid_is_refused() {
    for (buses, form) in [(8, ConeForm::PerLine), (50, ConeForm::Dense)] {
        let grid = RandomFeeder::new(buses).loops(1).build().unwrap();
        let metering = Metering::builder(&grid).build().unwrap();
        let run = Simulation::new(&metering).run().unwrap();
        let options = RelaxationOptions::new().cone_form(form);
        let refused = Relaxation::new(&grid, &metering, &run.snapshots, &options);
        assert!(matches!(refused, Err(Error::Unsupported { .. })));
    }
}
