//! The power flow gives the operating solution, and says "no solution" only where there is none.
//!
//! The grids are made backwards: voltages are drawn, and the loads follow from an admittance matrix built here.

use feederscope::*;
use num_complex::Complex64;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

/// A transmission grid on 100 MVA with large shunts, taps, phase shifters and generators, and its true voltages.
fn transmission(seed: u64, buses: usize) -> (GridBuilder, Vec<Complex64>) {
    let mut random = ChaCha8Rng::seed_from_u64(seed);
    let mut voltage = vec![Complex64::from_polar(1.03, 0.0)];
    let mut ends = Vec::new();
    for bus in 1..buses {
        // Small grids are long chains with rungs. Large ones branch out, and have their loops within a region.
        let is_large = buses > 100;
        let parent = if is_large { bus / 2 } else { bus - random.random_range(1..=bus.min(4)) };
        let angle = voltage[parent].arg() + random.random_range(-0.15..0.2);
        voltage.push(Complex64::from_polar(random.random_range(0.98..1.05), angle));
        ends.push((parent, bus));
        let other =
            if is_large && bus > 1 { bus - 1 } else { bus - random.random_range(1..=bus.min(12)) };
        if random.random_bool(0.4) && (voltage[other] / voltage[bus]).arg().abs() < 0.3 {
            ends.push((bus, other));
        }
    }
    let mut builder =
        Grid::builder().base_mva(100.0).buses((0..buses).map(|bus| Bus::new(bus, 132.0)));
    let mut leaving = vec![Complex64::ZERO; buses];
    for (from, to) in ends {
        let x = random.random_range(0.02..0.2);
        let (z, b) = (Complex64::new(0.1 * x, x), random.random_range(0.0..0.3));
        let (tap, shift): (f64, f64) = match random.random_range(0..6) {
            0 => (random.random_range(0.97..1.03), random.random_range(-5.0..5.0)),
            _ => (1.0, 0.0),
        };
        let turns = Complex64::from_polar(tap, shift.to_radians());
        let series = (voltage[from] / turns - voltage[to]) / z;
        leaving[from] +=
            (series + voltage[from] / turns * Complex64::new(0.0, b / 2.0)) / turns.conj();
        leaving[to] += voltage[to] * Complex64::new(0.0, b / 2.0) - series;
        let line = Branch::transformer(from, to, Impedance::per_unit(z.re, z.im));
        builder =
            builder.branch(line.charging(Admittance::per_unit(0.0, b)).ratio(tap).shift_deg(shift));
    }
    for bus in 1..buses {
        let drawn = -voltage[bus] * leaving[bus].conj() * 1e5;
        builder = if bus % 2 == 0 {
            // The shunt changes only the generator's reactive power.
            builder
                .generator(Generator::new(bus, -drawn.re, voltage[bus].norm()))
                .shunt(Shunt::new(bus, Admittance::per_unit(0.0, random.random_range(-1.0..2.5))))
        } else {
            builder.load(Load::new(bus, drawn.re, drawn.im))
        };
    }
    (builder.source(Source::new(0).voltage_pu(1.03)), voltage)
}

fn assert_solves_to(builder: GridBuilder, truth: &[Complex64], context: &str) {
    let grid = builder.build().unwrap();
    let state = PowerFlow::new(&grid).solve().unwrap_or_else(|error| panic!("{context}: {error}"));
    for (bus, truth) in truth.iter().enumerate() {
        let found =
            state.voltage(Place::new(bus, grid.is_three_phase().then_some(Phase::A))).unwrap();
        let found = Complex64::from_polar(found.magnitude_pu, found.angle_deg.to_radians());
        assert!((found - truth).norm() < 1e-8, "{context}, bus {bus}: {found} for {truth}");
    }
}

#[test]
fn grids_with_large_shunts_and_generators_give_their_true_voltages() {
    for seed in 0..400 {
        let (builder, truth) = transmission(seed, 3 + seed as usize % 40);
        assert_solves_to(builder.three_phase(seed % 8 == 0), &truth, &format!("seed {seed}"));
    }
}

#[test]
fn stored_voltages_never_lead_to_another_solution() {
    for seed in 0..200 {
        let (builder, truth) = transmission(seed, 3 + seed as usize % 10);
        let mut random = ChaCha8Rng::seed_from_u64(seed);
        let stale = truth.iter().enumerate().map(|(bus, voltage)| {
            let magnitude = if random.random_bool(0.3) { 0.15 } else { voltage.norm() };
            (bus, magnitude, voltage.arg().to_degrees() + random.random_range(-30.0..30.0))
        });
        assert_solves_to(builder.stored_voltages(stale), &truth, &format!("seed {seed}"));
    }
}

#[test]
fn a_mesh_of_fifteen_thousand_buses_is_solved() {
    let (builder, truth) = transmission(1, 15_000);
    assert_solves_to(builder, &truth, "the large mesh");
}

/// A load at the angle `phi` behind an impedance at the angle `theta` can draw `1 / (2·|z|·(1 + cos(theta − phi)))`.
#[test]
fn no_solution_is_said_just_beyond_the_nose_and_not_before() {
    let mut random = ChaCha8Rng::seed_from_u64(2);
    for round in 0..60 {
        let z =
            Complex64::from_polar(random.random_range(0.01..1.0), random.random_range(0.2..1.5));
        let phi = random.random_range(-0.3..0.8);
        let most =
            Complex64::from_polar(1e3 / (2.0 * z.norm() * (1.0 + (z.arg() - phi).cos())), phi);
        let solve = |share: f64| {
            let line = || Branch::line(0, 1, Impedance::per_unit(2.0 * z.re, 2.0 * z.im));
            let grid = Grid::builder()
                .three_phase(round % 2 == 1)
                .buses([0, 1].map(Bus::per_unit))
                .source(Source::new(0))
                .branches([line(), line()])
                .load(Load::new(1, share * most.re, share * most.im));
            PowerFlow::new(&grid.build().unwrap()).solve()
        };
        for share in [0.5, 0.99, 0.9999] {
            // The higher root of |V|⁴ + (2·Re(z·conj(s)) − 1)·|V|² + |z·s|² = 0.
            let drop = z * most.conj() * (share / 1e3);
            let half = 0.5 - drop.re;
            let expected = (half + (half * half - drop.norm_sqr()).sqrt()).sqrt();
            let found = solve(share).unwrap().read(&Sensor::voltage(1)).unwrap();
            assert!(
                (found - expected).abs() < 1e-8,
                "round {round}, {share}: {found} for {expected}"
            );
        }
        for (share, said) in [(1.0005, "at 99.9 %"), (1.5, "at 66.6 %"), (3000.0, "at 0.033")] {
            let error = solve(share).unwrap_err();
            let message = error.to_string();
            assert!(matches!(error, Error::NoSolution { .. }), "round {round}, {share}: {message}");
            assert!(
                message.contains(said) && message.contains("bus 1"),
                "round {round}: {message}"
            );
        }
    }
}

#[test]
fn without_evidence_it_did_not_converge() {
    // The capacitor is in resonance with the line, so that the equations are singular at no load.
    let grid = Grid::builder()
        .buses([0, 1].map(Bus::per_unit))
        .source(Source::new(0))
        .branch(Branch::line(0, 1, Impedance::per_unit(0.0, 0.5)))
        .shunt(Shunt::new(1, Admittance::per_unit(0.0, 2.0)));
    let error = PowerFlow::new(&grid.build().unwrap()).solve().unwrap_err();
    assert!(matches!(error, Error::NotConverged { .. }), "{error}");
}

#[test]
fn impedance_loads_on_a_weak_source_solve_the_linear_circuit() {
    let mut random = ChaCha8Rng::seed_from_u64(3);
    for round in 0..100 {
        let positive = Complex64::from_polar(random.random_range(0.05..3.0), 1.37);
        let zero = positive * random.random_range(1.0..5.0);
        let loads = [0; 3]
            .map(|_| Complex64::new(random.random_range(0.0..1.0), random.random_range(0.0..1.0)));
        let impedance = |z: Complex64| Impedance::per_unit(z.re, z.im);
        let grid = Grid::builder()
            .three_phase(true)
            .base_mva(0.003)
            .bus(Bus::new(1, 0.4))
            .source(
                Source::new(1)
                    .impedance(impedance(positive))
                    .zero_sequence_impedance(impedance(zero)),
            )
            .loads((0..3).map(|k| {
                Load::new((1, Phase::WYE[k]), loads[k].re, loads[k].im)
                    .model(LoadModel::ConstantImpedance)
            }));
        let state = PowerFlow::new(&grid.build().unwrap()).solve().unwrap();

        // V = E − z1·Y·V − (z0 − z1)/3·ΣI, solved for the sum first.
        let (mutual, y) = ((zero - positive) / 3.0, loads.map(|load| load.conj()));
        let source = [0.0, -120.0, 120.0].map(|deg: f64| Complex64::cis(deg.to_radians()));
        let through = y.map(|y| y / (1.0 + positive * y));
        let sum = (0..3).map(|k| through[k] * source[k]).sum::<Complex64>()
            / (1.0 + mutual * through.iter().sum::<Complex64>());
        for k in 0..3 {
            let expected = ((source[k] - mutual * sum) / (1.0 + positive * y[k])).norm();
            let found = state.voltage((1, Phase::WYE[k])).unwrap().magnitude_pu;
            assert!((found - expected).abs() < 1e-9, "round {round}: {found} for {expected}");
        }
    }
}

#[test]
fn generators_on_one_busbar_share_a_voltage_or_have_no_solution() {
    let solve = |second_pu: f64| {
        let grid = Grid::builder()
            .buses([0, 1, 2].map(Bus::per_unit))
            .source(Source::new(0))
            .branches([Branch::line(0, 1, Impedance::per_unit(0.0, 0.2)), Branch::switch(1, 2)])
            .generators([Generator::new(1, 300.0, 1.02), Generator::new(2, 200.0, second_pu)]);
        PowerFlow::new(&grid.build().unwrap()).solve()
    };
    let voltage = solve(1.02).unwrap().voltage(2).unwrap();
    assert!((voltage.magnitude_pu - 1.02).abs() < 1e-12);
    assert!((voltage.angle_deg.to_radians().sin() - 0.5 * 0.2 / 1.02).abs() < 1e-12);
    assert!(
        solve(1.03)
            .unwrap_err()
            .to_string()
            .contains("tied together without impedance, at the buses 1, 2")
    );
}

/// Two cases that an independent polar Newton solves from a flat start, with its magnitudes and angles.
#[test]
fn chains_of_generators_with_large_shunts() {
    let cases = [
        (
            include_str!("../data/power-flow/wrong-root.m"),
            &[(1.03, 0.0), (1.019_600_54, 8.158_309_1), (1.05, 21.833_732_56)][..],
        ),
        (
            include_str!("../data/power-flow/false-no-solution.m"),
            &[(1.02, 0.0), (1.02, 11.875_406_23), (1.01, 29.864_877_58), (1.04, 37.563_706_73)],
        ),
    ];
    for (text, expected) in cases {
        let state = PowerFlow::new(&formats::read_grid(text.as_bytes()).unwrap()).solve().unwrap();
        for (bus, (magnitude, angle)) in (1..).zip(expected) {
            let found = state.voltage(bus).unwrap();
            assert!(
                (found.magnitude_pu - magnitude).abs() < 1e-8
                    && (found.angle_deg - angle).abs() < 1e-7
            );
        }
    }
}
