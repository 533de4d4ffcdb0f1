//! Writes the rows of a [`Jacobian`].

use num_complex::Complex64;

use super::{Jacobian, JacobianRow, Part, reduction::Reduction};
use crate::{
    grid::matrix::BALANCED,
    jacobian::{GridState, equations::Equations, variables::Variable, window::Window},
    metering::{
        Metering, Quantity,
        meter::{Meter, Terminal},
    },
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
    let synchronised = Window::planned(metering, 1).synchronised(network);
    for snapshot in 0..states.len() {
        assembly.add_coupling(snapshot);
        assembly.add_sources(snapshot, &synchronised);
        assembly.add_readings(snapshot);
        assembly.add_laws(snapshot);
    }
    assembly.add_means();
    assembly.out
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

    fn add_meter(&mut self, snapshot: usize, meter: &Meter) {
        let unit = match meter.quantity {
            Quantity::VoltagePu | Quantity::VoltageAngleDeg => 1.0,
            Quantity::ActivePowerKw | Quantity::ReactivePowerKvar => self.reduction.power_unit,
            _ => self.reduction.current_unit,
        };
        let equations = Equations { injecting: self.metering.injecting(), ..self.laws[snapshot] };
        equations.read(meter, &mut |variable, term| self.add(snapshot, variable, term * unit));
    }

    fn add_readings(&mut self, snapshot: usize) {
        for meter in self.metering.meters() {
            if let Some(sensor) = meter.sensor(self.metering.grid()) {
                self.add_meter(snapshot, meter);
                self.end_row(JacobianRow::Reading { snapshot, sensor });
            }
        }
    }

    fn add_sources(&mut self, snapshot: usize, synchronised: &[bool]) {
        let (grid, topology) = (self.metering.grid(), self.laws[snapshot].topology);
        for (island, _) in topology.islands.iter().zip(synchronised).filter(|(_, read)| !**read) {
            let Some(place) = grid.node_place(island.start * topology.width) else { continue };
            let angle =
                Meter::new(Quantity::VoltageAngleDeg, Terminal::Bus, island.start, place.phase);
            self.add_meter(snapshot, &angle);
            self.end_row(JacobianRow::ReferenceAngle { snapshot, place });
        }
        for &(bus, _) in topology.sources.iter().filter(|(_, free_phases)| !free_phases) {
            let first = bus as usize * topology.width;
            for (phase, turn) in BALANCED.iter().enumerate().take(topology.width).skip(1) {
                for part in Part::BOTH {
                    let Some(place) = grid.node_place(first + phase) else { continue };
                    self.add(snapshot, Variable::Voltage(first + phase), direction(part));
                    self.add(snapshot, Variable::Voltage(first), -turn.conj() * direction(part));
                    self.end_row(JacobianRow::BalancedSource { snapshot, place, part });
                }
            }
        }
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

    fn add_coupling(&mut self, snapshot: usize) {
        let Some(before) = snapshot.checked_sub(1) else { return };
        for (load, place) in self.metering.slow_loads().iter().zip(self.metering.unmetered()) {
            for part in Part::BOTH.into_iter().filter(|&part| load.drift[part as usize].is_finite())
            {
                self.add_power(snapshot, load.port as usize, direction(part));
                self.add_power(before, load.port as usize, -direction(part));
                self.end_row(JacobianRow::Coupling { snapshot, place: place.clone(), part });
            }
        }
    }

    fn add_means(&mut self) {
        let snapshots = self.laws.len();
        for (load, place) in self.metering.slow_loads().iter().zip(self.metering.unmetered()) {
            let ratio = load.ratio.map(|(ratio, _)| {
                (Complex64::new(-ratio, 1.0), JacobianRow::PowerFactor { place: place.clone() })
            });
            let forecasts = Part::BOTH.map(|part| {
                load.forecast[part as usize].map(|_| {
                    (direction(part), JacobianRow::Forecast { place: place.clone(), part })
                })
            });
            for (gradient, label) in [ratio].into_iter().chain(forecasts).flatten() {
                for snapshot in 0..snapshots {
                    self.add_power(snapshot, load.port as usize, gradient / snapshots as f64);
                }
                self.end_row(label);
            }
        }
    }
}
