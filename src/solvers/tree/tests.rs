//! The tree against the sparse solver, from well determined problems to hopeless ones.

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::Tree;
use crate::{
    jacobian::window::Window,
    metering::meter::Meter,
    simulate::{RandomFeeder, Simulation},
    solvers::{
        gauss_newton::{GaussNewton, Task},
        local::LocalCovariance,
        problem::Problem,
    },
    *,
};

fn random_window(seed: u64, snapshots: usize, loops: usize) -> (Grid, Window) {
    let mut random = ChaCha8Rng::seed_from_u64(seed);
    let three_phase = random.random_bool(0.2);
    let grid = if random.random_bool(0.3) && !three_phase {
        feeders::ieee34()
    } else {
        RandomFeeder::new(random.random_range(6..30))
            .loops(loops)
            .three_phase(three_phase)
            .zero_injection_share(0.2 + 0.2 * (seed % 3) as f64)
            .seed(seed)
            .build()
            .unwrap()
    };
    let (mut metering, share) = (Metering::builder(&grid), random.random_range(0.05..0.4));
    let (has_forecasts, drift) =
        (random.random_bool(0.5), if random.random() { 0.02 } else { 0.0 });
    for load in grid.loads() {
        let slow = UnmeteredLoad::at(&load.place).drift(drift * load.p_kw, drift * load.p_kw);
        metering = match (random.random_bool(share), random.random_bool(0.5)) {
            (true, _) if has_forecasts => metering.load(
                slow.forecast_kw(load.p_kw, 0.3 * load.p_kw).kvar_per_kw(0.4, 0.2 * load.p_kw),
            ),
            (true, _) => metering.load(slow),
            (false, true) => metering.metered([&load.place]),
            (false, false) => metering,
        };
    }
    let flows = grid.branches().iter().filter(|_| random.random_bool(0.15));
    let flows = flows
        .flat_map(|branch| Sensor::power(Site::flow(branch.bus(End::To), branch.bus(End::From))));
    let metering = metering.sensors(flows).build().unwrap();
    let [voltage, power] = [0; 2].map(|_| 10_f64.powf(random.random_range(-4.0..0.0)));
    let accuracy =
        Accuracy::exact().voltage_percent(voltage).power_percent(power).power_floor_kw(0.1 * power);
    let run = Simulation::new(&metering)
        .snapshots(snapshots)
        .load_variation(0.3)
        .accuracy(accuracy)
        .seed(seed)
        .run()
        .unwrap();
    let window = Window::new(&grid, &metering, &run.snapshots).unwrap();
    (grid, window)
}

#[test]
fn the_covariances_are_right_or_refused() {
    let mut accepted = 0;
    for seed in 0..600 {
        let (grid, window) = random_window(seed, 1 + seed as usize % 4, 0);
        let (network, mut solver, mut state) = (grid.network(), GaussNewton::default(), Vec::new());
        solver.solve(Task::new(network, &window, 5), &mut state).unwrap();
        let problem = Problem::new(network, &window, &solver.priors);
        if let Some(fast) = Tree::covariance(&problem, &state) {
            let sure = LocalCovariance::from_factor(&problem, &problem.factorise(&state));
            let loads = (0..network.topology.ports())
                .map(|port| Meter::of_port(&network.topology, port, port % 2));
            for meter in
                loads.chain(window.observations.iter().map(|observation| observation.meter))
            {
                let [fast, sure] = [&fast, &sure]
                    .map(|table| table.variance(&window.equations(network, &state, 0), 0, &meter));
                assert!(
                    (fast - sure).abs() <= 0.01 * sure + 1e-20,
                    "seed {seed}, {meter:?}: {fast} for {sure}"
                );
            }
            accepted += 1;
        }
    }
    assert!(accepted > 150, "{accepted}");
}

#[test]
fn where_it_converges_the_sparse_solver_has_no_step_left() {
    let mut converged = 0;
    for seed in 0..300 {
        let (grid, window) = random_window(
            seed,
            [1, 2, 4, 5, 9, 20, 1, 2][seed as usize % 8],
            if seed % 8 < 6 { 0 } else { 3 },
        );
        let (network, mut solver, mut state) = (grid.network(), GaussNewton::default(), Vec::new());
        if solver.solve(Task::new(network, &window, 200), &mut state).unwrap().converged {
            let linear = Problem::new(network, &window, &solver.priors).factorise(&state);
            let after =
                linear.remainders().zip(&linear.targets).filter(|(_, target)| target.sigma > 0.0);
            let gain: f64 =
                after.map(|(left, target)| ((target.residual - left) / target.sigma).powi(2)).sum();
            assert!(gain < 2.5e-3, "seed {seed}: a step of {} sigma is left", gain.sqrt());
            converged += 1;
        }
    }
    assert!(converged >= 297, "{converged}");
}
