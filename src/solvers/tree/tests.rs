//! The tree against the sparse solver, from well determined problems to hopeless ones.

use num_complex::Complex64;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::Tree;
use crate::{
    jacobian::{
        variables::{Layout, Variable},
        window::Window,
    },
    metering::meter::{Meter, Terminal},
    simulate::{RandomFeeder, Simulation},
    solvers::{
        guess::guess,
        local::LocalCovariance,
        minimiser::{Minimiser, Task},
        priors::Priors,
        problem::{EXACT_SIGMA, Problem},
        starts,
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

fn descend(grid: &Grid, window: &Window, steps: usize) -> (Vec<Complex64>, Priors, SolverSummary) {
    let mut state = guess(grid.network(), window);
    let mut priors = Priors::choose(grid.network(), window, &state);
    let task = Task { is_cold: true, ..Task::new(grid.network(), window, EXACT_SIGMA, steps) };
    let summary = Minimiser::default().descend(task, &mut priors, &mut state);
    (state, priors, summary)
}

/// Holds the fast covariances of some windows against the sparse solver's. Returns how many were not refused.
fn right_covariances(seeds: u64, lengths: &[usize], loops: usize, widened: bool) -> usize {
    let is_accepted = |&seed: &u64| {
        let (grid, window) = random_window(seed, lengths[seed as usize % lengths.len()], loops);
        let (network, (state, priors, _)) = (grid.network(), descend(&grid, &window, 5));
        let (problem, topology) =
            (Problem { widened, ..Problem::new(network, &window, &priors) }, &network.topology);
        let Some((fast, smoother)) = Tree::covariance(&problem, &state) else { return false };
        let linear = problem.factorise(&state);
        let check = |fast: f64, sure: f64, what: &dyn std::fmt::Debug| {
            assert!(
                (fast - sure).abs() <= 0.01 * sure + 1e-20,
                "seed {seed}, {what:?}: {fast} for {sure}"
            )
        };
        let (sure, snapshot) =
            (LocalCovariance::from_factor(&problem, &linear), seed as usize / 7 % window.snapshots);
        let loads = (0..topology.ports()).map(|port| Meter::of_port(topology, port, port % 2));
        let voltages = loads.clone().map(|load| Meter { quantity: Quantity::VoltagePu, ..load });
        let flows = topology
            .real_links()
            .map(|link| Meter::new(Quantity::ActivePowerKw, Terminal::Near, link, None));
        let mut is_whole = true;
        for meter in loads
            .chain(voltages)
            .chain(flows)
            .chain(window.observations.iter().map(|one| one.meter))
        {
            let equations = window.equations(network, &state, snapshot);
            let [fast, sure] =
                [&fast, &sure].map(|table| table.variance(&equations, snapshot, &meter));
            is_whole &= !fast.is_nan() || meter.terminal != Terminal::Bus;
            if !fast.is_nan() {
                check(fast, sure, &meter);
            }
        }
        if let (Some(smoother), Some(load)) = (smoother, window.slow.first()) {
            let column =
                |t| 2 * Layout::of(topology).index(t, Variable::Power(load.port as usize)) as u32;
            let sum: Vec<_> = (0..window.snapshots).map(|t| (column(t), 1.0)).collect();
            check(
                smoother.variance(|_, part| f64::from(u8::from(part == 0))),
                linear.factor.variance(&sum),
                &"a sum",
            );
        }
        is_whole
    };
    (0..seeds).filter(is_accepted).count()
}

#[test]
fn the_covariances_are_right_or_refused() {
    let accepted = right_covariances(600, &[1, 2, 3, 4], 0, false);
    assert!(accepted > 150, "{accepted}");
}

#[test]
fn so_are_those_of_long_windows() {
    let accepted = right_covariances(200, &[5, 9, 20], 0, false);
    assert!(accepted > 50, "{accepted}");
}

#[test]
fn so_are_those_under_widened_priors() {
    let accepted = right_covariances(300, &[1, 2, 6], 0, true);
    assert!(accepted > 50, "{accepted}");
}

#[test]
fn so_are_those_of_meshed_grids() {
    let accepted = right_covariances(400, &[1, 2], 3, false);
    assert!(accepted > 80, "{accepted}");
}

#[test]
fn where_it_converges_the_sparse_solver_has_no_step_left() {
    let (mut converged, mut by_kernel) = (0, [0; 3]);
    for seed in 0..300 {
        let (grid, window) = random_window(
            seed,
            [1, 2, 4, 5, 9, 20, 1, 2][seed as usize % 8],
            if seed % 8 < 6 { 0 } else { 3 },
        );
        let (state, priors, summary) = descend(&grid, &window, 200);
        if !summary.stop.has_converged() {
            // The later starts may make up for it.
            let task = Task::new(grid.network(), &window, EXACT_SIGMA, 200);
            let found = starts::solve(&grid, task, &mut Minimiser::default(), None, None);
            converged += u64::from(found.best.summary.stop.has_converged());
        }
        if summary.stop.has_converged() {
            let (problem, mut step) = (Problem::new(grid.network(), &window, &priors), Vec::new());
            problem.factorise(&state).solve(&mut step);
            let left = problem.squared_length(&state, &step).sqrt();
            assert!(
                left < 0.05_f64.max(2.0 * summary.sigmas_left.unwrap_or(0.0)),
                "seed {seed}: {left} sigma left, {summary}"
            );
            converged += 1;
            let kernels = [LinearSolver::Tree, LinearSolver::TreeOverTime, LinearSolver::Mesh];
            by_kernel
                .iter_mut()
                .zip(kernels)
                .for_each(|(count, kernel)| *count += usize::from(summary.linear_solver == kernel));
        }
    }
    // The sparse solver would pass this test by itself, so each kernel has to have done its share. Of these
    // grids, 38 are meshed and balanced.
    assert!(
        converged >= 297
            && by_kernel.iter().zip([40, 40, 30]).all(|(count, least)| *count >= least),
        "{converged}, {by_kernel:?}"
    );
}

#[test]
fn an_exact_angle_at_the_source_stays_on_the_tree() {
    for (is_free, snapshots) in [(false, 1), (true, 1), (true, 3)] {
        let parts = RandomFeeder::new(12).three_phase(true).build().unwrap().to_builder();
        let grid = parts.map_sources(|source| source.free_phases(is_free)).build().unwrap();
        let metering = Metering::builder(&grid).metered(0..12).build().unwrap();
        let mut run = Simulation::new(&metering)
            .snapshots(snapshots)
            .accuracy(Accuracy::TYPICAL)
            .run()
            .unwrap();
        // The guess follows the first reading, so the steps have to make up the difference.
        let angle = |phase, degrees, sigma| {
            Reading::new(Sensor::new(Quantity::VoltageAngleDeg, (0, phase)), degrees, sigma)
        };
        for snapshot in &mut run.snapshots {
            snapshot.readings.extend([angle(Phase::B, -113.2, 0.5), angle(Phase::A, 7.0, 0.0)]);
        }
        let window = Window::new(&grid, &metering, &run.snapshots).unwrap();
        let (state, priors, summary) = descend(&grid, &window, 30);
        assert!(
            summary.stop.has_converged() && summary.linear_solver != LinearSolver::Sparse,
            "{summary}"
        );
        assert!((state[0].arg() - 7.0_f64.to_radians()).abs() < 1e-11);

        let (problem, mut step) = (Problem::new(grid.network(), &window, &priors), Vec::new());
        let linear = problem.factorise(&state);
        linear.solve(&mut step);
        assert!(step.iter().all(|change| change.norm() < 1e-6));
        let tables = [
            Tree::covariance(&problem, &state).unwrap().0,
            LocalCovariance::from_factor(&problem, &linear),
        ];
        let meter = Meter::new(Quantity::VoltageAngleDeg, Terminal::Bus, 11, Some(Phase::A));
        let [fast, sure] = tables
            .map(|table| table.variance(&window.equations(grid.network(), &state, 0), 0, &meter));
        assert!((fast / sure - 1.0).abs() < 0.01, "{fast} for {sure}");
    }
}
