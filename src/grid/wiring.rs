//! Branches whose conductors do not simply join like phases: banks of single-phase transformers, centre-tapped
//! windings, and lines that change phase.
//!
//! Such a branch has up to three series currents, its *conductors*. At each end, a conductor is driven by a
//! combination of the bus's node voltages, which is one row of that end's matrix.

use num_complex::Complex64;

use super::{
    Admittance,
    matrix::{self, ONE, PhaseMatrix, ZERO},
    two_port::TwoPort,
};

/// How the conductors meet the nodes. Index 0 is the `from` end.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Wiring {
    /// For each conductor the weight of each node: ±1 against neutral, and ±1/√3 between two phases.
    pub rows: [[[f64; 3]; 3]; 2],
    /// The nodal admittance at each end, besides the branch's charging. Siemens are those of that end.
    pub shunts: [[[Admittance; 3]; 3]; 2],
}

impl Wiring {
    pub(super) fn matrix(&self, end: usize) -> PhaseMatrix {
        std::array::from_fn(|k| Complex64::from(self.rows[end][k / 3][k % 3]))
    }

    /// The nodes that a conductor touches at an end, one bit each.
    fn nodes(&self, end: usize, conductor: usize) -> u8 {
        (0..3).fold(0, |mask, node| mask | u8::from(self.rows[end][conductor][node] != 0.0) << node)
    }

    /// The nodes of the other end that are energised by the `live` ones of `end`.
    pub(crate) fn reached(&self, end: usize, live: u8) -> u8 {
        (0..3)
            .filter(|&k| self.nodes(end, k) != 0 && self.nodes(end, k) & !live == 0)
            .fold(0, |mask, k| mask | self.nodes(1 - end, k))
    }

    /// Cuts the conductors that touch a dead node out of a link's model, and gives their places to the laws
    /// that hold the dead nodes of the end `fed` at zero volts. Returns false if there are too few such places.
    pub(super) fn tie_down(
        &self,
        model: &mut TwoPort<PhaseMatrix>,
        live: [u8; 2],
        fed: Option<usize>,
    ) -> bool {
        let carries = |k: usize| {
            self.nodes(0, k) | self.nodes(1, k) != 0
                && (0..2).all(|end| self.nodes(end, k) & !live[end] == 0)
        };
        let mut spare: Vec<usize> = (0..3).filter(|&k| !carries(k)).collect();
        matrix::restrict(&mut model.impedance, spare.iter().fold(0b111, |mask, k| mask ^ 1 << k));
        for (end, live) in live.into_iter().enumerate() {
            matrix::restrict(&mut model.shunt[end], live);
            spare.iter().for_each(|&k| model.ratio[end][3 * k..][..3].fill(ZERO));
        }
        if let Some(end) = fed {
            for node in (0..3).filter(|node| live[end] >> node & 1 == 0) {
                if spare.is_empty() {
                    return false;
                }
                let k = spare.remove(spare.iter().position(|&k| k == node).unwrap_or(0));
                model.ratio[end][3 * k + node] = ONE;
            }
        }
        spare.into_iter().for_each(|k| model.impedance[4 * k] = ONE);
        true
    }
}
