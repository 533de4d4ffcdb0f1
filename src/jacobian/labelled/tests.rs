//! The shared equations' gradients against finite differences, at states that obey no law.

use num_complex::Complex64;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::{
    grid::{Admittance, Branch, Bus, Grid, Impedance, Load, Phase, Shunt, Source, Winding},
    jacobian::{
        equations::{Equations, ignore},
        variables::{Layout, Variable},
    },
    metering::{
        Metering, Quantity,
        meter::{Meter, Terminal},
    },
};

const QUANTITIES: [Quantity; 9] = [
    Quantity::VoltagePu,
    Quantity::VoltageAngleDeg,
    Quantity::ActivePowerKw,
    Quantity::ReactivePowerKvar,
    Quantity::CurrentA,
    Quantity::ActiveCurrentA,
    Quantity::ReactiveCurrentA,
    Quantity::CurrentAlongA,
    Quantity::CurrentAcrossA,
];

/// A meshed grid with a shifting transformer, charging, a switch, shunts, and wye and delta loads.
fn grid(three_phase: bool) -> Grid {
    let line = |from, to| {
        Branch::line(from, to, Impedance::per_unit(0.03, 0.02))
            .zero_sequence_impedance(Impedance::per_unit(0.08, 0.07))
            .charging(Admittance::per_unit(0.01, 0.05))
    };
    let transformer = Branch::transformer(0, 1, Impedance::per_unit(0.01, 0.04))
        .windings(Winding::Delta, Winding::GroundedWye)
        .ratio(0.97)
        .shift_deg(30.0);
    let legs = Phase::DELTA.map(|leg| [3, 4].map(|bus| Load::new((bus, leg), 40.0, 10.0)));
    Grid::builder()
        .three_phase(three_phase)
        .buses((0..5).map(|bus| Bus::new(bus, 11.0)))
        .source(Source::new(0))
        .branches([transformer, line(1, 2), line(3, 1), line(2, 3), Branch::switch(3, 4)])
        .shunts((0..5).map(|bus| Shunt::new(bus, Admittance::per_unit(0.02, 0.1))))
        .loads((1..4).map(|bus| Load::new(bus, 90.0, 30.0)))
        .loads(legs.into_iter().flatten().filter(|_| three_phase))
        .build()
        .unwrap()
}

type Sink<'a> = &'a mut dyn FnMut(Variable, Complex64);

/// Compares the gradient of `function` with central differences in every unknown.
fn check(grid: &Grid, name: &str, function: impl Fn(&Equations<'_>, Sink<'_>) -> f64) {
    const STEP: f64 = 1e-6;
    let metering = Metering::builder(grid).build().unwrap();
    let network = grid.network();
    let layout = Layout::of(&network.topology);
    let mut random = ChaCha8Rng::seed_from_u64(1);
    let mut draw =
        || Complex64::new(random.random_range(-0.2..0.2), random.random_range(-0.2..0.2));
    let mut state: Vec<Complex64> = (0..layout.stride).map(|_| draw()).collect();
    for (voltage, no_load) in state.iter_mut().zip(&network.no_load_voltage) {
        *voltage += no_load;
    }
    let evaluate = |state: &[Complex64], sink: Sink<'_>| {
        function(&Equations::new(network, metering.injecting(), layout.view(state, 0)), sink)
    };
    let mut gradient = vec![Complex64::ZERO; layout.stride];
    evaluate(&state, &mut |variable, term| gradient[layout.index(0, variable)] += term);
    for (index, gradient) in gradient.iter().enumerate() {
        for (direction, slope) in [(Complex64::ONE, gradient.re), (Complex64::I, gradient.im)] {
            let [ahead, behind] = [STEP, -STEP].map(|step| {
                let mut moved = state.clone();
                moved[index] += direction * step;
                evaluate(&moved, &mut ignore)
            });
            let difference = (ahead - behind) / (2.0 * STEP);
            let (_, variable) = layout.variable(index);
            assert!(
                (difference - slope).abs() < 1e-7,
                "{name} by {variable:?} along {direction}: {slope}, but {difference} by differences"
            );
        }
    }
}

#[test]
fn every_reading_has_the_gradient_of_its_finite_differences() {
    for grid in [grid(false), grid(true)] {
        let topology = &grid.network().topology;
        let buses = (0..topology.buses()).flat_map(|k| [(Terminal::Bus, k), (Terminal::Shunt, k)]);
        let links = topology.real_links().flat_map(|k| [(Terminal::Near, k), (Terminal::Far, k)]);
        for (terminal, index) in buses.chain(links) {
            let slots =
                if terminal == Terminal::Bus { topology.ports_per_bus } else { topology.width };
            for phase in (0..slots).map(|slot| grid.phase(slot)).chain([None]) {
                for quantity in QUANTITIES {
                    let meter = Meter { axis: 0.7, ..Meter::new(quantity, terminal, index, phase) };
                    check(&grid, &format!("{meter:?}"), |equations, mut sink| {
                        equations.read(&meter, &mut sink)
                    });
                }
            }
        }
    }
}

#[test]
fn both_laws_have_the_gradient_of_their_finite_differences() {
    let direction = Complex64::new(0.6, -0.8);
    for grid in [grid(false), grid(true)] {
        let topology = &grid.network().topology;
        for phase in 0..topology.width {
            for link in topology.real_links() {
                check(&grid, &format!("Ohm's law of link {link}"), |equations, mut sink| {
                    (direction.conj() * equations.ohm(link, phase, direction, &mut sink)).re
                });
            }
            for bus in 0..topology.buses() {
                check(&grid, &format!("Kirchhoff's law of bus {bus}"), |equations, mut sink| {
                    (direction.conj() * equations.kirchhoff(bus, phase, direction, &mut sink)).re
                });
            }
        }
    }
}
