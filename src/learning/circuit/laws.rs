//! The grid without its customers, which is a linear circuit, factorised.

use std::sync::Arc;

use num_complex::Complex64;
use rustc_hash::FxHashMap;

use super::transfer::{Entries, Path, Transfer};
use crate::{
    error::{Error, Result},
    grid::{
        Grid,
        matrix::{ONE, ZERO},
        network::{Coefficients, Topology},
    },
    jacobian::{
        equations::Equations,
        variables::{Layout, Variable},
    },
    metering::meter::Terminal,
    solvers::lu::SparseLu,
};

/// A voltage or a current, which is linear in whatever drives the circuit.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(in crate::learning) enum Signal {
    /// A node's voltage or a conductor's current, by its position in a snapshot's state.
    Unknown(usize),
    /// The current into a terminal on one phase. At [`Terminal::Bus`] it is that of a source.
    Into(Terminal, usize, usize),
}

/// What one unit of a drive adds to the laws.
#[derive(Debug, Clone, Default)]
pub(in crate::learning) struct Excitation {
    /// Kirchhoff's law of a node has that node's number, and Ohm's laws follow.
    pub laws: Vec<(usize, Complex64)>,
    /// What it adds to a terminal's current besides, as a changed ratio or shunt does.
    pub currents: Vec<(Signal, Complex64)>,
}

/// The laws, in per unit of a base that stays the same while the impedances are adjusted.
pub(in crate::learning) struct Laws {
    pub grid: Grid,

    pub coefficients: Coefficients,
    /// No port injects and the state is zero: of a linear law only the derivative is wanted.
    idle: (Vec<u8>, Vec<Complex64>),
    pub(super) entries: Entries,
    factors: Arc<SparseLu>,
}

/// A grid's coefficients on another base, with the far ratios written out.
pub(super) fn coefficients_on(grid: &Grid, base_kva: f64) -> Coefficients {
    let (network, factor) = (grid.network(), grid.network().base_kva / base_kva);
    let (mut figures, width) = (network.coefficients.clone(), network.topology.width);
    if figures.far_ratio.is_empty() {
        let entry =
            |k: usize| if (k % (width * width)).is_multiple_of(width + 1) { ONE } else { ZERO };
        figures.far_ratio = (0..figures.ratio.len()).map(entry).collect();
    }
    figures.impedance.iter_mut().for_each(|impedance| *impedance /= factor);
    let Coefficients { near_shunt, far_shunt, bus_shunt, total_shunt, .. } = &mut figures;
    for admittance in [near_shunt, far_shunt, bus_shunt, total_shunt].into_iter().flatten() {
        *admittance *= factor;
    }
    figures
}

fn equations<'a>(
    topology: &'a Topology,
    coefficients: &'a Coefficients,
    idle: &'a (Vec<u8>, Vec<Complex64>),
) -> Equations<'a> {
    let state = Layout::of(topology).view(&idle.1, 0);
    Equations { topology, coefficients, injecting: &idle.0, state }
}

/// The terms of a linear expression, as the position of an unknown and its factor.
pub(super) fn terms(
    topology: &Topology,
    expression: impl FnOnce(&mut dyn FnMut(Variable, Complex64)),
) -> Vec<(usize, Complex64)> {
    let (layout, mut terms) = (Layout::of(topology), Vec::new());
    expression(&mut |variable, gradient| {
        if gradient != ZERO {
            terms.push((layout.index(0, variable), gradient.conj()));
        }
    });
    terms
}

impl Laws {
    /// A source's Kirchhoff law gives way to one that sets its voltage.
    pub fn new(grid: Grid, base_kva: f64) -> Result<Self> {
        let topology = &grid.network().topology;
        let (layout, width) = (Layout::of(topology), topology.width);
        let coefficients = coefficients_on(&grid, base_kva);
        let idle = (vec![0; topology.buses()], vec![ZERO; layout.stride]);
        let laws = equations(topology, &coefficients, &idle);
        let mut entries = Entries::default();
        for law in 0..layout.first_power {
            let (index, phase) = (law % layout.first_current / width, law % width);
            let link = law.checked_sub(layout.first_current).map(|conductor| conductor / width);
            let row = match link {
                None if topology.source_at(index).is_some() => vec![(law, ONE)],
                None => {
                    terms(topology, |mut sink| _ = laws.kirchhoff(index, phase, ONE, &mut sink))
                }
                Some(link) if link < topology.buses() && topology.is_root(link) => vec![(law, ONE)],
                Some(link) => terms(topology, |mut sink| _ = laws.ohm(link, phase, ONE, &mut sink)),
            };
            row.into_iter().for_each(|(unknown, factor)| entries.push(law, unknown, factor));
        }
        let mut factors = SparseLu::new(2 * layout.first_power);
        entries.0.iter().for_each(|&(row, column, value)| factors.push(row, column, value));
        let mut solution = vec![1.0; factors.size()];
        if !factors.factorise() {
            return Err(singular());
        }
        factors.solve(&mut solution);
        if !solution.iter().all(|part| part.is_finite()) {
            return Err(singular());
        }
        Ok(Self { grid, coefficients, idle, entries, factors: Arc::new(factors) })
    }

    pub fn topology(&self) -> &Topology {
        &self.grid.network().topology
    }

    /// The same laws with other coefficients.
    pub fn with<'a>(&'a self, coefficients: &'a Coefficients) -> Equations<'a> {
        equations(self.topology(), coefficients, &self.idle)
    }

    fn terms_of(&self, signal: Signal) -> Vec<(usize, Complex64)> {
        let laws = self.with(&self.coefficients);
        match signal {
            Signal::Unknown(unknown) => vec![(unknown, ONE)],
            Signal::Into(Terminal::Bus, bus, phase) => {
                terms(self.topology(), |mut sink| _ = laws.kirchhoff(bus, phase, -ONE, &mut sink))
            }
            Signal::Into(terminal, index, phase) => terms(self.topology(), |mut sink| {
                laws.terminal_current((terminal, index), phase, ONE, &mut sink);
            }),
        }
    }

    /// The change of each signal by a unit of each drive.
    pub fn transfer(&self, signals: &[Signal], drives: &[Excitation]) -> Transfer {
        let mut path =
            Path { drives: 2 * drives.len(), signals: 2 * signals.len(), ..Path::default() };
        let mut positions = FxHashMap::<Signal, Vec<usize>>::default();
        for (position, &signal) in signals.iter().enumerate() {
            positions.entry(signal).or_default().push(position);
            for (unknown, factor) in self.terms_of(signal) {
                path.reading.push(position, unknown, factor);
            }
        }
        for (drive, Excitation { laws, currents }) in drives.iter().enumerate() {
            laws.iter().for_each(|&(law, factor)| path.exciting.push(law, drive, -factor));
            for (signal, factor) in currents {
                for &position in positions.get(signal).into_iter().flatten() {
                    path.direct.push(position, drive, *factor);
                }
            }
        }
        Transfer::Sparse(Arc::new(path), self.factors.clone())
    }
}

fn singular() -> Error {
    Error::no_solution(
        "the grid without its customers",
        "its voltages are not determined, as when two sources are joined by switches alone",
    )
}
