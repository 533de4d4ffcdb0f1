//! One list of factors serves the estimate, its sigmas and the exact rank.

use std::sync::Arc;

use super::Problem;
use crate::{
    jacobian::{equations::ignore, factors::Combination, window::Window},
    metering::meter::Meter,
    solvers::{
        minimiser::{Minimiser, Task},
        posterior::Posterior,
        problem::EXACT_SIGMA,
        starts,
    },
    *,
};

/// A pseudo-measurement that nothing in the library knows of: the second building is twice the first.
fn add_twice(grid: &Grid, window: &mut Window, sigma_kw: f64) {
    for sensors in Sensor::power(1).into_iter().zip(Sensor::power(2)) {
        let [first, second] =
            [sensors.0, sensors.1].map(|sensor| Meter::asked(grid, &sensor).unwrap().unwrap());
        let terms = vec![(0, second, 1.0), (0, first, -2.0)];
        window.combinations.push(Combination {
            terms,
            value: 0.0,
            sigma: sigma_kw / grid.network().base_kva,
        });
    }
}

#[test]
fn a_new_kind_of_factor_reaches_the_estimate_its_sigmas_and_the_exact_rank() {
    let grid =
        (Grid::builder().buses((0..3).map(|bus| Bus::new(bus, 11.0))).source(Source::new(0)))
            .branches([1, 2].map(|bus| Branch::line(bus - 1, bus, Impedance::ohms(0.1, 0.1))))
            .loads([Load::new(1, 100.0, 30.0), Load::new(2, 200.0, 60.0)])
            .build()
            .unwrap();
    let metering = Metering::builder(&grid)
        .unmetered([1, 2])
        .sensors(Sensor::power(Site::flow(0, 1)))
        .build()
        .unwrap();
    let truth = PowerFlow::new(&grid).solve().unwrap();
    let read = |sensor: Sensor| {
        let (value, sigma) =
            (truth.read(&sensor).unwrap(), if sensor.quantity.is_voltage() { 1e-3 } else { 4.0 });
        Reading::new(sensor, value, sigma)
    };
    let mut window =
        Window::new(&grid, &metering, &[Snapshot::new(metering.sensors().map(read))]).unwrap();
    let estimate = |window: &Window| {
        let task = Task::new(grid.network(), window, EXACT_SIGMA, 200);
        let best = starts::solve(&grid, task, &mut Minimiser::default(), None, None).best;
        let first = Meter::asked(&grid, &Sensor::active_power(1)).unwrap().unwrap();
        let value = window.equations(grid.network(), &best.state, 0).read(&first, &mut ignore);
        let sigma =
            Posterior::new(&grid, window.clone(), best.priors, EXACT_SIGMA, Arc::new(best.state))
                .sigma(0, &first);
        (
            value * grid.network().base_kva,
            sigma * grid.network().base_kva,
            best.summary.linear_solver,
        )
    };
    let mut exact = Problem::new(&grid, &metering, 1, super::super::check::AS_GIVEN);
    let (_, sigma, solver) = estimate(&window);
    assert_eq!((exact.deficiency(), sigma, solver), (2, f64::INFINITY, LinearSolver::Tree));

    add_twice(&grid, &mut window, 3.0);
    add_twice(&grid, &mut exact.window, 3.0);
    let (value, sigma, solver) = estimate(&window);
    assert_eq!((exact.deficiency(), solver), (0, LinearSolver::Sparse), "the tree declines it");
    // The first is a third of the head's reading less the pseudo-measurement.
    assert!((value - 100.0).abs() < 1e-4 && (sigma - 5.0 / 3.0).abs() < 0.01, "{value} ± {sigma}");
}
