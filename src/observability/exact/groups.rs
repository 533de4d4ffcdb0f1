//! Splits what is undetermined into parts that have nothing to do with each other.
//!
//! The loads and the source voltages fix the whole state. Pinning down as many of their values as the deficiency
//! (the *free* ones) fixes the others (the *bound* ones), by a linear map. Two places belong together if that
//! map leads from one to the other, and the connected parts are the same whichever values are pinned.
//!
//! The map is dense and is never formed. Applying it to random weights shows which values touch a chosen set of
//! places. With the weights multiplied by the powers of a label, it also names the set that a value touches, if
//! there is only one.

use num_traits::Zero;
use petgraph::unionfind::UnionFind;

use super::{
    field::{Dice, Fp, Purpose, invert_all},
    problem::{Direction, Problem},
    support::Support,
    tape::Tape,
};
use crate::{jacobian::variables::Variable, metering::slots};

/// Places whose values can only be found together.
#[derive(Debug, Clone, Default)]
pub(crate) struct Cluster {
    pub ports: Vec<usize>,
    /// The buses of the sources whose voltage is among those values.
    pub sources: Vec<usize>,
    /// The nodes whose voltage magnitude no other cluster leaves open.
    pub nodes: Vec<usize>,
    pub deficiency: usize,
}

/// A port, or a source as a whole.
#[derive(Clone, Copy, PartialEq)]
struct Member {
    bus: usize,
    port: Option<usize>,
}

/// One real value of a member.
#[derive(Clone, Copy)]
struct Value {
    member: usize,
    column: u32,
}

/// The map from the free values (side 0) to the bound ones (side 1), and the members found to be joined so far.
struct Search {
    map: Tape,
    sides: [Vec<Value>; 2],
    joined: UnionFind<usize>,
    dice: Dice,
}

impl Problem {
    pub fn clusters(&self, direction: &Direction) -> Vec<Cluster> {
        if direction.deficiency == 0 {
            return Vec::new();
        }
        // What sources supply follows from the rest, unless a switch ties two of them together.
        let (members, support, [free, bound]) = Some(self.split(direction, false))
            .filter(|(.., sides)| sides[0].len() == direction.deficiency)
            .unwrap_or_else(|| self.split(direction, true));
        let mut dice = Dice::new(Purpose::Groups);
        let to_support = {
            let (echelon, pins) = support.pin(free.iter().map(|value| value.column), true);
            let (rows, cells) = (echelon.rows(), echelon.rows() + support.len());
            let pins = pins.into_iter().map(|row| row as u32).collect();
            let ends = [pins, (rows as u32..cells as u32).collect()];
            Tape::record(echelon.finish().solution_steps(), cells, ends, || dice.real())
        };
        let outputs = bound.iter().map(|value| support.position(value.column));
        let map = to_support.narrowed(outputs, || dice.real());
        let mut search =
            Search { map, sides: [free, bound], joined: UnionFind::new(members.len()), dice };
        search.join_all();

        let mut clusters = vec![Cluster::default(); members.len()];
        for (index, member) in members.iter().enumerate() {
            let cluster = &mut clusters[search.joined.find_mut(index)];
            match member.port {
                Some(port) => cluster.ports.push(port),
                None => cluster.sources.push(member.bus),
            }
        }
        for value in &search.sides[0] {
            clusters[search.joined.find_mut(value.member)].deficiency += 1;
        }
        let [plain, labelled] = search
            .moments(0, |_| true)
            .map(|weights| support.extended(&to_support.carry(0, &weights)));
        let magnitudes = |x: &[Fp]| -> Vec<Fp> {
            let of_node = |node| {
                let changes = (0..self.snapshots)
                    .map(|snapshot| self.relative_change(x, snapshot, Variable::Voltage(node)).re);
                changes.fold(Fp::zero(), |sum, change| sum + change)
            };
            (0..self.topology().nodes()).map(of_node).collect()
        };
        for (node, cluster) in labels(magnitudes(&labelled), magnitudes(&plain), members.len()) {
            clusters[cluster].nodes.push(node);
        }
        clusters.retain(|cluster| cluster.deficiency > 0);
        clusters
    }

    /// The members that have an undetermined value, what those depend on, and the free and the bound values.
    fn split<'a>(
        &self,
        direction: &'a Direction,
        with_supply: bool,
    ) -> (Vec<Member>, Support<'a>, [Vec<Value>; 2]) {
        let topology = self.topology();
        let (mut members, mut values) = (Vec::new(), Vec::new());
        let mut add = |member: Member, variable: Variable| {
            let columns = (0..self.snapshots).flat_map(|t| self.columns.of(t, variable));
            let mut open: Vec<u32> =
                columns.filter(|&column| !direction.change[column as usize].is_zero()).collect();
            open.sort_unstable();
            open.dedup();
            if !open.is_empty() && members.last() != Some(&member) {
                members.push(member);
            }
            let value = |column| Value { member: members.len() - 1, column };
            values.extend(open.into_iter().map(value));
        };
        for (bus, &injecting) in self.metering.injecting().iter().enumerate() {
            let ports = slots(injecting).map(|slot| bus * topology.ports_per_bus + slot);
            if topology.source_at(bus).is_some() {
                let voltages = (bus * topology.width..).take(topology.width).map(Variable::Voltage);
                let supplies = ports.filter(|_| with_supply).map(Variable::Power);
                voltages.chain(supplies).for_each(|x| add(Member { bus, port: None }, x));
            } else {
                ports.for_each(|port| add(Member { bus, port: Some(port) }, Variable::Power(port)));
            }
        }
        let columns = || values.iter().map(|value| value.column);
        let support = Support::new(direction, columns());
        let (echelon, rows) = support.pin(columns(), false);
        let (independent, mut sides) = (echelon.independent_rows(), [Vec::new(), Vec::new()]);
        for (value, row) in values.into_iter().zip(rows) {
            sides[usize::from(!independent[row])].push(value);
        }
        (members, support, sides)
    }
}

impl Search {
    fn join_all(&mut self) {
        // Small sets are the most common, so the slight thinnings come round most often.
        for halvings in (1..).flat_map(|cycle: u32| 0..=(2 * cycle).min(u32::BITS)) {
            // Bound values that touch no set but their own need nothing more, and then neither do the free ones.
            let unfinished = self.join_lone_neighbours(0, 0);
            if unfinished.is_empty() {
                return;
            }
            // A large set is found fastest by spreading from one of its members.
            let start = unfinished[self.dice.real().value() as usize % unfinished.len()];
            if self.spread(1, start) && self.spread(0, start) {
                self.spread(1, start);
            }
            // Many small ones are found at once, by thinning the sets out until a value touches only one.
            self.join_lone_neighbours(1, halvings);
            self.join_lone_neighbours(0, halvings + 1);
        }
    }

    /// Random weights for one side's values in the chosen sets, times the first `N` powers of their set's label.
    fn moments<const N: usize>(
        &mut self,
        side: usize,
        chosen: impl Fn(usize) -> bool,
    ) -> [Vec<Fp>; N] {
        let mut moments = [(); N].map(|()| Vec::with_capacity(self.sides[side].len()));
        for value in &self.sides[side] {
            let set = self.joined.find_mut(value.member);
            let mut weight = if chosen(set) { self.dice.real() } else { Fp::zero() };
            for moment in &mut moments {
                moment.push(weight);
                weight *= label(set);
            }
        }
        moments
    }

    /// Joins a member's set with all that its values on one side touch. Returns whether it grew.
    fn spread(&mut self, side: usize, member: usize) -> bool {
        let own = self.joined.find_mut(member);
        let [weights] = self.moments(side, |set| set == own);
        let reached = self.map.carry(side, &weights);
        let mut grew = false;
        for (value, _) in self.sides[1 - side].iter().zip(reached).filter(|(_, x)| !x.is_zero()) {
            grew |= self.joined.union(member, value.member);
        }
        grew
    }

    /// Keeps one in `2^halvings` of the sets on one side, and joins each value of the other side that touches
    /// just one of them, its own aside. Returns the members that touch several.
    fn join_lone_neighbours(&mut self, side: usize, halvings: u32) -> Vec<usize> {
        let kept: Vec<bool> = (0..self.joined.len())
            .map(|_| self.dice.real().value().trailing_zeros() >= halvings)
            .collect();
        let [plain, once, twice] =
            self.moments(side, |set| kept[set]).map(|w| self.map.carry(side, &w));
        // The factor `label − own label` removes a value's own set from each sum.
        let targets = &self.sides[1 - side];
        let own: Vec<Fp> = targets.iter().map(|v| label(self.joined.find_mut(v.member))).collect();
        let foreign = |higher: &[Fp], lower: &[Fp]| -> Vec<Fp> {
            (0..own.len()).map(|k| higher[k] - own[k] * lower[k]).collect()
        };
        let mut sums = foreign(&once, &plain);
        for (target, set) in labels(foreign(&twice, &once), sums.clone(), kept.len()) {
            self.joined.union(targets[target].member, set);
            sums[target] = Fp::zero();
        }
        let touching = targets.iter().zip(sums).filter(|(_, sum)| !sum.is_zero());
        touching.map(|(value, _)| value.member).collect()
    }
}

fn label(set: usize) -> Fp {
    Fp::new(set as u64 + 1)
}

/// `(position, set)` wherever the quotient of two sums is the label of a set. That of a mixture is a random
/// element of the field, and so next to never a label.
fn labels(
    labelled: Vec<Fp>,
    mut plain: Vec<Fp>,
    sets: usize,
) -> impl Iterator<Item = (usize, usize)> {
    invert_all(&mut plain);
    let quotients = labelled.into_iter().zip(plain).map(|(sum, inverse)| (sum * inverse).value());
    (quotients.enumerate())
        .filter(move |&(_, label)| (1..=sets as u64).contains(&label))
        .map(|(position, label)| (position, label as usize - 1))
}
