//! The grid without its customers, which is a linear circuit, factorised.

use faer::{
    linalg::solvers::Solve,
    sparse::{SparseColMat, Triplet, linalg::solvers::Lu},
};
use num_complex::Complex64;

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
    learning::dense::{Matrix, add_pair, pair},
    metering::meter::Terminal,
};

/// The right-hand sides that are solved at a time, which bounds the memory.
const SOLVED_TOGETHER: usize = 32;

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
    factors: Lu<usize, f64>,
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
        let mut entries = Vec::new();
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
            for (unknown, factor) in row {
                let block =
                    [(0, 0, factor.re), (0, 1, -factor.im), (1, 0, factor.im), (1, 1, factor.re)];
                let block = block.into_iter().filter(|entry| entry.2 != 0.0);
                entries.extend(
                    block.map(|(i, j, value)| Triplet::new(2 * law + i, 2 * unknown + j, value)),
                );
            }
        }
        let size = 2 * layout.first_power;
        let matrix = SparseColMat::try_new_from_triplets(size, size, &entries).ok();
        let factors = matrix.and_then(|matrix| matrix.sp_lu().ok()).ok_or_else(singular)?;

        Ok(Self { grid, coefficients, idle, factors })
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

    /// The change of each signal by a unit of each drive, with two rows for each drive and two columns for each
    /// signal: its real and its imaginary part. It solves for whichever are fewer.
    pub fn transfer(&self, signals: &[Signal], drives: &[Excitation]) -> Result<Matrix> {
        let functionals: Vec<_> = signals.iter().map(|&signal| self.terms_of(signal)).collect();
        let functionals: Vec<&[_]> = functionals.iter().map(Vec::as_slice).collect();
        let excitations: Vec<&[_]> = drives.iter().map(|drive| &drive.laws[..]).collect();
        let is_adjoint = signals.len() < drives.len();
        let (given, taken) =
            if is_adjoint { (&functionals, &excitations) } else { (&excitations, &functionals) };
        let turn = |value: Complex64| if is_adjoint { value.conj() } else { value };
        let mut transfer = Matrix::zeros(2 * drives.len(), 2 * signals.len());
        let mut add = |signal: usize, drive: usize, value: Complex64| {
            add_pair(transfer.col_as_slice_mut(2 * signal), drive, value.conj());
            add_pair(transfer.col_as_slice_mut(2 * signal + 1), drive, value.conj() * Complex64::I);
        };
        let size = 2 * Layout::of(self.topology()).first_power;
        for (batch, given) in given.chunks(SOLVED_TOGETHER).enumerate() {
            let mut sides = Matrix::zeros(size, given.len());
            for (column, entries) in given.iter().enumerate() {
                for &(row, value) in *entries {
                    add_pair(sides.col_as_slice_mut(column), row, -turn(value));
                }
            }
            if is_adjoint {
                self.factors.solve_transpose_in_place(sides.as_mut());
            } else {
                self.factors.solve_in_place(sides.as_mut());
            }
            for column in 0..given.len() {
                let (solution, one) =
                    (sides.col_as_slice(column), batch * SOLVED_TOGETHER + column);
                for (other, entries) in taken.iter().enumerate() {
                    let value: Complex64 = entries
                        .iter()
                        .map(|&(row, factor)| factor * turn(pair(solution, row)))
                        .sum();
                    if !value.is_finite() {
                        return Err(singular());
                    }
                    if is_adjoint { add(one, other, value) } else { add(other, one, value) }
                }
            }
        }
        for (signal, wanted) in signals.iter().enumerate() {
            for (drive, excitation) in
                drives.iter().enumerate().filter(|_| matches!(wanted, Signal::Into(..)))
            {
                let own = excitation.currents.iter().filter(|(into, _)| into == wanted);
                own.for_each(|&(_, value)| add(signal, drive, value));
            }
        }
        Ok(transfer)
    }
}

fn singular() -> Error {
    Error::no_solution(
        "the grid without its customers",
        "its voltages are not determined, as when two sources are joined by switches alone",
    )
}
