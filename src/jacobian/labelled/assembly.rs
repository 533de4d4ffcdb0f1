//! Writes the rows of a [`Jacobian`].

use num_complex::Complex64;

use super::{Jacobian, JacobianRow, Part, reduction::Reduction};
use crate::{
    jacobian::{
        GridState,
        equations::Equations,
        factors::{Drift, Factor, Mean, Point, Unknown},
        variables::Variable,
        window::Window,
    },
    metering::{Metering, Quantity},
};

struct Assembly<'a> {
    metering: &'a Metering,
    reduction: Reduction<'a>,
    /// Each snapshot's equations, in which every wye port may draw power.
    laws: Vec<Equations<'a>>,
    /// The entries of the row that is being written, in any order and with repeats.
    open: Vec<(usize, f64)>,
    out: Jacobian,
}

/// The Jacobian of a metering at states of its grid.
pub(super) fn assemble(metering: &Metering, states: &[GridState]) -> Jacobian {
    let grid = metering.grid();
    let network = grid.network();
    let drawing: Vec<u8> = (0..network.topology.buses())
        .map(|bus| match grid.user_bus(bus) {
            Some(_) => metering.injecting()[bus] | network.topology.live[bus],
            None => 0,
        })
        .collect();
    let reduction = Reduction::new(grid, metering.injecting());
    let columns = (0..states.len()).flat_map(|snapshot| reduction.columns(snapshot)).collect();
    let mut assembly = Assembly {
        metering,
        reduction,
        laws: states.iter().map(|state| Equations::new(network, &drawing, state.view())).collect(),
        open: Vec::new(),
        out: Jacobian { rows: Vec::new(), columns, starts: vec![0], entries: Vec::new() },
    };
    let window = Window::planned(metering, states.len());
    let state: Vec<_> = states.iter().flat_map(GridState::unknowns).copied().collect();
    let mut factors = Vec::new();
    window.pseudo_measurements(&mut |factor| factors.push(factor));
    // Ohm's and Kirchhoff's laws eliminate the currents and the powers, and `add_laws` writes what is left of them.
    window.laws(network, &mut |factor| {
        factors.extend(
            Some(factor)
                .filter(|law| !matches!(law, Factor::Ohm { .. } | Factor::Kirchhoff { .. })),
        )
    });
    factors.extend(window.readings());
    let mut rows: Vec<_> = factors
        .into_iter()
        .filter_map(|factor| Some((label(metering, &factor)?, factor)))
        .collect();
    rows.sort_by_key(|((place, _), _)| *place);
    let (at, mut rows) = (window.at(network, &state), rows.into_iter().peekable());
    for snapshot in 0..=states.len() {
        while let Some(((_, label), factor)) =
            rows.next_if(|((place, _), _)| place.0.min(states.len()) == snapshot)
        {
            assembly.add_factor(&factor, &at);
            assembly.end_row(label);
        }
        if snapshot < states.len() {
            assembly.add_laws(snapshot);
        }
    }
    assembly.out
}

/// A factor's place among the rows, which is by snapshot and then by kind, and its label.
fn label(metering: &Metering, factor: &Factor) -> Option<((usize, u8), JacobianRow)> {
    let (grid, part_of) = (metering.grid(), |part: u8| Part::BOTH[usize::from(part)]);
    let node = |bus: usize, phase| grid.node_place(bus * grid.network().topology.width + phase);
    Some(match *factor {
        Factor::Drift(Drift { port, snapshot, part, .. }) => {
            let (snapshot, place) = (snapshot as usize, grid.port_place(port as usize)?);
            ((snapshot, 0), JacobianRow::Coupling { snapshot, place, part: part_of(part) })
        }
        Factor::ReferenceAngle { snapshot, bus } => {
            ((snapshot, 1), JacobianRow::ReferenceAngle { snapshot, place: node(bus, 0)? })
        }
        Factor::BalancedSource { snapshot, bus, phase, part } => (
            (snapshot, 2),
            JacobianRow::BalancedSource {
                snapshot,
                place: node(bus, phase)?,
                part: Part::BOTH[part],
            },
        ),
        Factor::Reading(_, observation) => {
            let snapshot = observation.snapshot as usize;
            (
                (snapshot, 3),
                JacobianRow::Reading { snapshot, sensor: observation.meter.sensor(grid)? },
            )
        }
        Factor::Mean(Mean { port, forecast, .. }) => {
            let place = grid.port_place(port as usize)?;
            let label = match forecast {
                Some(part) => JacobianRow::Forecast { place, part: part_of(part) },
                None => JacobianRow::PowerFactor { place },
            };
            ((usize::MAX, 0), label)
        }
        // The laws are written apart, and a metering gives rise to none of the others.
        Factor::Ohm { .. }
        | Factor::Kirchhoff { .. }
        | Factor::Combination(_)
        | Factor::Memory { .. }
        | Factor::Tolerance { .. }
        | Factor::Prior(_) => return None,
    })
}

fn direction(part: Part) -> Complex64 {
    [Complex64::ONE, Complex64::I][part as usize]
}

impl Assembly<'_> {
    fn add(&mut self, snapshot: usize, variable: Variable, gradient: Complex64) {
        let size = self.reduction.size();
        self.reduction.expand(&self.laws[snapshot], variable, gradient, &mut |index, term| {
            let real = 2 * size * snapshot + index;
            self.open.extend([(real, term.re), (real + size, term.im)]);
        });
    }

    fn add_power(&mut self, snapshot: usize, port: usize, gradient: Complex64) {
        self.add(snapshot, Variable::Power(port), gradient * self.reduction.power_unit);
    }

    fn end_row(&mut self, label: JacobianRow) {
        self.open.sort_by_key(|&(column, _)| column);
        let sums = (self.open.chunk_by(|a, b| a.0 == b.0))
            .map(|run| (run[0].0, run.iter().map(|&(_, value)| value).sum::<f64>()));
        self.out.entries.extend(sums.filter(|&(_, value)| value != 0.0));
        self.out.starts.push(self.out.entries.len());
        self.out.rows.push(label);
        self.open.clear();
    }

    fn add_factor(&mut self, factor: &Factor, at: &Point) {
        let unit = match factor {
            Factor::Reading(_, observation) => match observation.meter.quantity {
                Quantity::VoltagePu | Quantity::VoltageAngleDeg => 1.0,
                Quantity::ActivePowerKw | Quantity::ReactivePowerKvar => self.reduction.power_unit,
                _ => self.reduction.current_unit,
            },
            Factor::Drift(_) | Factor::Mean(_) => self.reduction.power_unit,
            _ => 1.0,
        };
        factor.evaluate(at, &mut |unknown, term| {
            if let Unknown::In(snapshot, variable) = unknown {
                self.add(snapshot, variable, term * unit);
            }
        });
    }

    /// Adds the laws that were not used up in eliminating an unknown.
    fn add_laws(&mut self, snapshot: usize) {
        let laws = self.laws[snapshot];
        let width = laws.topology.width;
        let injecting = self.metering.injecting();
        for node in self.reduction.nodes() {
            for part in Part::BOTH {
                if injecting[node / width] >> (node % width) & 1 == 0 {
                    self.add_power(snapshot, self.reduction.wye_port(node), direction(part));
                    let node = self.reduction.node(node);
                    self.end_row(JacobianRow::ZeroInjection { snapshot, node, part });
                }
            }
        }
        for conductor in self.reduction.ties().collect::<Vec<_>>() {
            let (branch, phase) = self.reduction.conductor(conductor);
            for part in Part::BOTH {
                let mut sink = |variable, term| self.add(snapshot, variable, term);
                laws.ohm(conductor / width, conductor % width, direction(part), &mut sink);
                self.end_row(JacobianRow::VoltageTie { snapshot, branch, phase, part });
            }
        }
    }
}
