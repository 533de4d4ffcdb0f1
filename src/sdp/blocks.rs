//! Writes `V ⪰ 0` as small blocks, and the constraints that make them agree where they overlap.
//!
//! In a meshed grid, links and blocks each have variables of their own, and meet in the entries of `V` for a
//! pair of buses. With `U = V / level` and `D = U_i − U_j`, these are compared as `U_i·conj(D)` and `|D|²`,
//! which unlike `U_i·conj(U_j)` do not bury a short line's flow in the last digits of a number near one.

use std::collections::{BTreeMap, btree_map};

use super::{
    Block, Constraint, Meaning, Unknown, Variable,
    cliques::{Clique, Cliques},
    flows::{Flows, Sum, is_tie},
};
use crate::{grid::Grid, jacobian::Part};

/// The block `[|u|², S; conj(S), ℓ]` of a link.
pub(super) fn of_link(flows: &Flows<'_>, link: usize) -> Block {
    let entries = [
        flows.squared_sending_voltage(link),
        flows.series_power(link),
        flows.squared_current(link),
    ];
    Block { size: 2, entries: entries.iter().map(Sum::entry).collect() }
}

/// What `V` holds for a pair of buses `i < j`, besides their own magnitudes.
#[derive(Clone, Default)]
struct Pair {
    /// `U_i·conj(D)`.
    cross: Sum,
    /// `|D|²`.
    square: Sum,
}

impl Pair {
    /// The key and the pair, from `cross` as it is seen from the first of `buses`.
    fn ordered(buses: [usize; 2], cross: Sum, square: Sum) -> ([usize; 2], Self) {
        if buses[0] <= buses[1] {
            (buses, Self { cross, square })
        } else {
            ([buses[1], buses[0]], Self { cross: square.clone() - cross, square })
        }
    }
}

/// Adds the blocks of one snapshot of a grid that may have loops.
pub(super) struct Writer<'a> {
    pub grid: &'a Grid,
    pub cliques: &'a Cliques,
    pub flows: Flows<'a>,
    pub snapshot: usize,
    pub variables: &'a mut Vec<Variable>,
    pub constraints: &'a mut Vec<Constraint>,
    pub blocks: &'a mut Vec<Block>,
}

impl Writer<'_> {
    pub fn write(mut self) {
        let network = self.grid.network();
        // The shortest link between two buses speaks for the pair.
        let mut links: Vec<usize> =
            network.topology.real_links().filter(|&link| !is_tie(network, link)).collect();
        let length = |&link: &usize| network.coefficients.impedance[link].norm();
        links.sort_by(|a, b| length(a).total_cmp(&length(b)));
        let (mut known, mut speaker) = (BTreeMap::new(), BTreeMap::new());
        for link in links {
            let (key, pair) = self.of_link(link);
            match known.entry(key) {
                _ if key[0] == key[1] => self.agree(pair, &Pair::default(), false),
                btree_map::Entry::Occupied(first) => self.agree(pair, first.get(), false),
                btree_map::Entry::Vacant(free) => {
                    free.insert(pair);
                    speaker.insert(key, link);
                }
            }
        }
        for clique in &self.cliques.cliques {
            match clique.buses[..] {
                [one, other] => {
                    let link = speaker[&[one.min(other), one.max(other)]];
                    self.blocks.push(of_link(&self.flows, link));
                }
                _ => self.add_clique(clique, &mut known),
            }
        }
    }

    /// `|U|²`.
    fn magnitude(&self, bus: usize) -> Sum {
        self.flows.squared_voltage(bus) * (1.0 / self.cliques.level[bus].norm_sqr())
    }

    /// A link has `D = mismatch·U_near + (z / level_far)·I`.
    fn of_link(&self, link: usize) -> ([usize; 2], Pair) {
        let (network, level) = (self.grid.network(), &self.cliques.level);
        let [near, far] = [false, true].map(|far| network.topology.end(link, far));
        let mismatch = self.cliques.mismatch(self.grid, link);
        let impedance = network.coefficients.impedance[link] / level[far];
        let through = self.flows.series_power(link)
            * (impedance.conj() / (network.coefficients.ratio[link] * level[near]));
        let mixed = through.clone() * mismatch;
        let square = self.magnitude(near) * mismatch.norm_sqr()
            + self.flows.squared_current(link) * impedance.norm_sqr()
            + mixed.clone().conj()
            + mixed;
        let cross = self.magnitude(near) * mismatch.conj() + through;
        Pair::ordered([near, far].map(|bus| self.cliques.leader[bus]), cross, square)
    }

    /// Adds the Gram matrix of the first bus's `U` and of `D / distance` along each edge of the clique's tree.
    fn add_clique(&mut self, clique: &Clique, known: &mut BTreeMap<[usize; 2], Pair>) {
        let (size, first) = (clique.buses.len(), self.variables.len());
        let entry = Variable { snapshot: self.snapshot, unknown: Unknown::BlockEntry };
        self.variables.resize(first + size * size, entry);
        let gram = |row: usize, column: usize| match row.cmp(&column) {
            std::cmp::Ordering::Less => Sum::complex(first + column * column + 2 * row),
            std::cmp::Ordering::Equal => Sum::real(first + column * column + 2 * row),
            std::cmp::Ordering::Greater => Sum::complex(first + row * row + 2 * column).conj(),
        };
        let triangle = (0..size).flat_map(|column| (0..=column).map(move |row| (row, column)));
        let entries = triangle.map(|(row, column)| gram(row, column).entry()).collect();
        self.blocks.push(Block { size, entries });

        // Each bus's U in that basis.
        let mut voltages = vec![vec![0.0; size]];
        voltages[0][0] = 1.0;
        for (edge, &(parent, distance)) in clique.tree.iter().enumerate() {
            voltages.push(voltages[parent].clone());
            voltages[edge + 1][edge + 1] = -distance;
        }
        let product = |left: &[f64], right: &[f64]| {
            let all = (0..size).flat_map(|row| (0..size).map(move |column| (row, column)));
            all.filter(|&(row, column)| left[row] != 0.0 && right[column] != 0.0)
                .fold(Sum::default(), |sum, (row, column)| {
                    sum + gram(row, column) * (left[row] * right[column])
                })
        };
        self.require_zero(gram(0, 0) - self.magnitude(clique.buses[0]), Part::Real);
        for &(one, other) in &clique.pairs {
            let (from, to) = (&voltages[one], &voltages[other]);
            let difference: Vec<f64> = from.iter().zip(to).map(|(from, to)| from - to).collect();
            let (key, pair) = Pair::ordered(
                [clique.buses[one], clique.buses[other]],
                product(from, &difference),
                product(&difference, &difference),
            );
            let in_tree = clique.tree[other - 1].0 == one;
            match known.entry(key) {
                btree_map::Entry::Occupied(first) => self.agree(pair, first.get(), in_tree),
                btree_map::Entry::Vacant(free) => {
                    free.insert(pair);
                    if in_tree {
                        let excess = product(to, to) - self.magnitude(clique.buses[other]);
                        self.require_zero(excess, Part::Real);
                    }
                }
            }
        }
    }

    /// Equates two views of a pair. The real part of `cross` follows once both agree on the two magnitudes, so
    /// it is needed only to pass a magnitude on.
    fn agree(&mut self, own: Pair, other: &Pair, pass_magnitude: bool) {
        let cross = own.cross - other.cross.clone();
        if pass_magnitude {
            self.require_zero(cross.clone(), Part::Real);
        }
        self.require_zero(cross, Part::Imaginary);
        self.require_zero(own.square - other.square.clone(), Part::Real);
    }

    fn require_zero(&mut self, sum: Sum, part: Part) {
        let mut terms = sum.part(part);
        let largest = terms.iter().fold(0.0, |largest, term| term.1.abs().max(largest));
        terms.iter_mut().for_each(|term| term.1 /= largest);
        self.constraints.push(Constraint::new(Meaning::Overlap, terms, 0.0, 0.0));
    }
}
