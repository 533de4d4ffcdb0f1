//! An element between two buses, in volts and ohms, and the [`Branch`] that it becomes.

use num_complex::Complex64;

use super::{circuit::Object, dense::Dense, syntax::Said};
use crate::grid::{
    Admittance, Branch, BranchKind, Bus, End, Impedance, Phase, TapChanger,
    matrix::{self, PhaseMatrix, ZERO},
    wiring::Wiring,
};

/// The slot after those of the nodes 1, 2 and 3, for a star point that is not solidly grounded.
pub(super) const STAR: usize = 3;

/// A weight for each slot.
pub(super) type Weights = [f64; 4];

/// The nodal siemens of the slots of one bus.
#[derive(Debug, Clone, Default)]
pub(super) struct Nodal {
    pub siemens: [[Complex64; 4]; 4],
    /// The node that [`STAR`] stands for.
    pub star: Option<u32>,
}

pub(super) fn explicit_neutral(node: u32) -> String {
    format!(
        "it is connected to node {node}, and an explicit neutral is not modelled; put the neutral on node 0, or reduce it (Reduce=yes, Kron=yes)"
    )
}

impl Nodal {
    /// The weights of the voltage from one node to another.
    pub fn across(&mut self, nodes: [u32; 2]) -> Said<Weights> {
        let mut weights = [0.0; 4];
        for (node, sign) in nodes.into_iter().zip([1.0, -1.0]) {
            match node {
                0 => {}
                1..=3 => weights[node as usize - 1] += sign,
                _ if *self.star.get_or_insert(node) == node => weights[STAR] += sign,
                _ => return Err(explicit_neutral(node)),
            }
        }
        Ok(weights)
    }

    /// Adds an admittance that draws a current along `row` from the voltage along `column`.
    pub fn add(&mut self, row: Weights, column: Weights, siemens: Complex64) {
        for i in (0..4).filter(|&i| row[i] != 0.0) {
            (0..4).for_each(|j| self.siemens[i][j] += siemens * (row[i] * column[j]));
        }
    }
}

/// One series current: `gain·tap·(weights[0]·V_from) − weights[1]·V_to` is the voltage across its impedance.
#[derive(Debug, Clone)]
pub(super) struct Conductor {
    pub weights: [Weights; 2],
    pub gain: f64,
    pub tap: f64,
    /// The position of a controlled tap.
    pub position: f64,
}

impl Conductor {
    /// The nodes that it touches at an end, one bit each.
    pub fn nodes(&self, end: usize) -> u8 {
        (0..3).fold(0, |mask, node| mask | u8::from(self.weights[end][node] != 0.0) << node)
    }
}

#[derive(Debug, Clone)]
pub(super) struct Series<'a> {
    /// The first object that it comes from.
    pub object: &'a Object,
    pub id: String,
    pub kind: BranchKind,
    pub buses: [usize; 2],
    pub closed: [bool; 2],
    /// Three at the most.
    pub conductors: Vec<Conductor>,
    /// Among the conductors, on the `to` side.
    pub ohms: Dense,
    pub shunts: [Nodal; 2],
    pub is_switch: bool,
    /// The end and the step of a controlled tap.
    pub tap_changer: Option<(End, f64)>,
    pub rating: Rating,
}

/// What a series element may carry: the sum of the units' kVA, and of the conductors' amperes.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Rating {
    pub kva: f64,
    pub amperes: f64,
}

impl<'a> Series<'a> {
    pub fn new(object: &'a Object, kind: BranchKind, buses: [usize; 2], ohms: Dense) -> Self {
        Self {
            object,
            id: object.label(),
            kind,
            buses,
            closed: [object.enabled; 2],
            conductors: Vec::with_capacity(ohms.order()),
            ohms,
            shunts: Default::default(),
            is_switch: !object.enabled,
            tap_changer: None,
            rating: Rating::default(),
        }
    }

    /// Swaps the ends of a line.
    fn reverse(&mut self) {
        self.buses.reverse();
        self.closed.reverse();
        self.shunts.reverse();
        self.conductors.iter_mut().for_each(|conductor| conductor.weights.reverse());
    }

    /// Takes in another element between the same buses, if the two are parts of one bank or one line, and not
    /// parallel paths. That keeps a feeder radial whose regulators and switches are filed phase by phase.
    pub fn absorb(&mut self, other: &mut Self) -> bool {
        let count = self.conductors.len() + other.conductors.len();
        if count > 3 {
            return false;
        }
        if other.buses != self.buses {
            match (self.kind, other.kind) {
                (_, BranchKind::Line) => other.reverse(),
                (BranchKind::Line, _) => self.reverse(),
                _ => return false,
            }
        }
        let are_lines = self.kind == BranchKind::Line && other.kind == BranchKind::Line;
        let fits = |end: usize| {
            let all = self.conductors.iter().chain(&other.conductors);
            all.fold(0, |mask, conductor| mask | conductor.nodes(end)).count_ones() as usize
                >= count
                && self
                    .conductors
                    .iter()
                    .all(|a| other.conductors.iter().all(|b| a.nodes(end) != b.nodes(end)))
        };
        let shares_stars = (0..2).all(|end| {
            self.shunts[end].star.zip(other.shunts[end].star).is_none_or(|(a, b)| a == b)
        });
        let is_alike =
            self.closed == other.closed && (!are_lines || self.is_switch == other.is_switch);
        if !(is_alike && shares_stars && fits(1) && (!are_lines || fits(0))) {
            return false;
        }

        let own = self.conductors.len();
        self.ohms = Dense::from_fn(count, |i, j| match (i < own, j < own) {
            (true, true) => self.ohms[(i, j)],
            (false, false) => other.ohms[(i - own, j - own)],
            _ => ZERO,
        });
        self.conductors.append(&mut other.conductors);
        for (shunt, other) in self.shunts.iter_mut().zip(&other.shunts) {
            shunt.star = shunt.star.or(other.star);
            shunt
                .siemens
                .as_flattened_mut()
                .iter_mut()
                .zip(other.siemens.as_flattened())
                .for_each(|(a, b)| *a += b);
        }
        let name = other.id.split_once('.').filter(|_| other.object.class == self.object.class);
        self.id = format!("{}+{}", self.id, name.map_or(other.id.as_str(), |(_, name)| name));
        if self.kind == other.kind {
            self.rating.kva += other.rating.kva;
            self.rating.amperes += other.rating.amperes;
        } else if self.kind == BranchKind::Line {
            (self.kind, self.rating, self.is_switch) = (other.kind, other.rating, other.is_switch);
        }
        self.tap_changer = self.tap_changer.or(other.tap_changer);
        true
    }

    /// Removes the star point of an end, which is grounded through `grounding` or else isolated.
    pub fn eliminate_star(&mut self, end: usize, grounding: Option<Complex64>) {
        let count = self.conductors.len();
        // The factor on an end's weights in each conductor's law, over that of the first conductor.
        let gains: Vec<f64> =
            self.conductors.iter().map(|conductor| conductor.gain * conductor.tap).collect();
        let factor = |end: usize, k: usize| if end == 0 { gains[k] / gains[0] } else { 1.0 };
        let star: Vec<f64> =
            (0..count).map(|k| factor(end, k) * self.conductors[k].weights[end][STAR]).collect();
        let square: f64 = star.iter().map(|weight| weight * weight).sum();
        let nodes = self.conductors.iter().fold(0, |mask, conductor| mask | conductor.nodes(end));
        self.conductors.iter_mut().for_each(|conductor| conductor.weights[end][STAR] = 0.0);
        let along = |ohms: &Dense| -> Complex64 {
            let pairs = (0..count).flat_map(|i| (0..count).map(move |j| (i, j)));
            pairs.map(|(i, j)| ohms[(i, j)] * (star[i] * star[j])).sum()
        };
        let mut floating = Complex64::ONE;
        if let Some(ohms) = grounding {
            let ohms = ohms * if end == 0 { gains[0] * gains[0] } else { 1.0 };
            let coils = along(&self.ohms);
            self.ohms = Dense::from_fn(count, |i, j| self.ohms[(i, j)] + ohms * star[i] * star[j]);
            let share = coils / along(&self.ohms);
            floating = if share.is_finite() { 1.0 - share * share } else { ZERO };
        }

        // For the small shunts, an isolated star point lies at the mean of its nodes. A grounded one does so
        // as far as its grounding, and not the coils, takes up the zero-sequence voltage.
        let siemens = self.shunts[end].siemens;
        let mean =
            |node: usize| f64::from(nodes >> node & 1) / f64::from(nodes.count_ones().max(1));
        for (i, j) in (0..9).map(|k| (k / 3, k % 3)) {
            self.shunts[end].siemens[i][j] += floating
                * (siemens[i][STAR] * mean(j)
                    + (siemens[STAR][j] + siemens[STAR][STAR] * mean(j)) * mean(i));
        }
        /// What is left of the second star point of a Yy transformer, once the first is gone, is rounding.
        const GONE: f64 = 1e-20;
        if grounding.is_some() || square < GONE {
            return;
        }
        // No current leaves it, so the laws are projected across it, and along it only a unit impedance is left.
        let projector =
            |i: usize, j: usize| (if i == j { square } else { 0.0 } - star[i] * star[j]) / square;
        let before = self.conductors.clone();
        for (i, conductor) in self.conductors.iter_mut().enumerate() {
            for (side, weights) in conductor.weights.iter_mut().enumerate() {
                let part = |j: usize, slot: usize| {
                    projector(i, j) * factor(side, j) * before[j].weights[side][slot]
                };
                *weights = std::array::from_fn(|slot| {
                    (0..count).map(|j| part(j, slot)).sum::<f64>() / factor(side, i)
                });
                weights
                    .iter_mut()
                    .filter(|weight| weight.powi(2) < GONE)
                    .for_each(|weight| *weight = 0.0);
            }
        }
        let size = self.ohms[(0, 0)];
        self.ohms = Dense::from_fn(count, |i, j| {
            let pairs = (0..count).flat_map(|k| (0..count).map(move |l| (k, l)));
            let across: Complex64 =
                pairs.map(|(k, l)| self.ohms[(k, l)] * (projector(i, k) * projector(l, j))).sum();
            across + size * (star[i] * star[j] / square)
        });
    }

    /// For each conductor its place among the three of a branch: that of its node at the `to` end, if it is free.
    fn places(&self) -> Vec<usize> {
        let wanted = |conductor: &Conductor| {
            let weights = &conductor.weights[1];
            let start = (0..3).find(|&node| weights[node] > 0.0);
            start.or((0..3).find(|&node| weights[node] != 0.0)).unwrap_or(0)
        };
        let mut places: Vec<usize> = self.conductors.iter().map(wanted).collect();
        for k in 1..places.len() {
            if places[..k].contains(&places[k]) {
                places[k] = (0..3).find(|place| !places.contains(place)).unwrap_or(k);
            }
        }
        places
    }

    pub fn into_branch(self, buses: [&Bus; 2]) -> Branch {
        let places = self.places();
        let (mut ohms, mut rows): (PhaseMatrix, _) = ([ZERO; 9], [[[0.0; 3]; 3]; 2]);
        let (mut ratios, mut filed, mut mask) = ([1.0; 3], [0.0; 3], 0);
        for (i, (conductor, &place)) in self.conductors.iter().zip(&places).enumerate() {
            (0..2).for_each(|end| rows[end][place].copy_from_slice(&conductor.weights[end][..3]));
            places
                .iter()
                .enumerate()
                .for_each(|(j, other)| ohms[3 * place + other] = self.ohms[(i, j)]);
            ratios[place] =
                buses[1].nominal_kv / (buses[0].nominal_kv * conductor.gain * conductor.tap);
            filed[place] = conductor.position;
            mask |= 1 << place;
        }
        let first = ratios[places[0]];
        let ratio = first
            + places.iter().map(|&place| ratios[place] - first).sum::<f64>() / places.len() as f64;
        let phase_ratios = [0, 1, 2]
            .map(|place| if places.contains(&place) { ratios[place] / ratio } else { 1.0 });
        let impedance = |z: Complex64| Impedance::ohms(z.re, z.im);
        let shunts = |end: usize, factor: f64| {
            let at = |i: usize, j: usize| self.shunts[end].siemens[i][j] * factor;
            [0, 1, 2].map(|i| [0, 1, 2].map(|j| Admittance::siemens(at(i, j).re, at(i, j).im)))
        };

        let (from, to, positive) =
            (&buses[0].id, &buses[1].id, impedance(matrix::positive_sequence(&ohms, mask)));
        let joins_one_level = buses[0].nominal_kv == buses[1].nominal_kv;
        let mut branch = match self.kind {
            BranchKind::Line => {
                Branch::line(from, to, if joins_one_level { positive } else { Impedance::ZERO })
            }
            _ => Branch::transformer(from, to, positive).shift_deg(shift_deg(&rows, mask)),
        };
        branch = (branch.id(self.id.as_str()).ratio(ratio).phase_ratios(phase_ratios))
            .phases(places.iter().map(|&place| Phase::from_slot(place)))
            .with_matrix([0, 1, 2].map(|i| [0, 1, 2].map(|j| impedance(ohms[3 * i + j]))))
            .switchable(self.is_switch);
        let is_straight = |end: usize| {
            places.iter().all(|&k| rows[end][k] == [0, 1, 2].map(|node| f64::from(node == k)))
        };
        let is_plain =
            self.kind == BranchKind::Line && joins_one_level && is_straight(0) && is_straight(1);
        branch = if is_plain && self.shunts[0].siemens == self.shunts[1].siemens {
            branch.charging_matrix(shunts(1, 2.0))
        } else {
            branch.with_wiring(Wiring { rows, shunts: [shunts(0, 1.0), shunts(1, 1.0)] })
        };

        let kva = self.rating.kva + self.rating.amperes * buses[0].nominal_kv / 3.0_f64.sqrt();
        if kva > 0.0 && kva.is_finite() {
            branch = branch.rating_kva(kva);
        }
        if let Some((end, step)) = self.tap_changer {
            branch = branch.regulated(true).with_tap_changer(TapChanger { end, step, filed });
        }
        [End::From, End::To]
            .into_iter()
            .filter(|&end| !self.closed[end as usize])
            .fold(branch, Branch::open_at)
    }
}

/// The angle by which the `to` side of a whole three-phase bank lags, in whole steps of 30°.
fn shift_deg(rows: &[[[f64; 3]; 3]; 2], mask: u8) -> f64 {
    let [from, to] = rows.map(|rows| {
        rows[0]
            .iter()
            .zip(matrix::BALANCED)
            .map(|(weight, phase)| phase * weight)
            .sum::<Complex64>()
    });
    let steps = ((to * from.conj()).arg().to_degrees() / 30.0).round();
    if mask == 0b111 { 30.0 * steps.rem_euclid(12.0) + 0.0 } else { 0.0 }
}
