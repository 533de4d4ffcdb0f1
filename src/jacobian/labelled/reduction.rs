//! Eliminates currents and powers from a gradient, which leaves one over voltages.
//!
//! A current follows from Ohm's law and a wye port's power from Kirchhoff's, so each term in one of them is
//! replaced by the other terms of its law.

use num_complex::Complex64;

use super::{JacobianColumn, JacobianNode, Part};
use crate::{
    grid::{
        End, Grid, Phase,
        matrix::{self, PhaseMatrix},
    },
    jacobian::{
        equations::Equations,
        variables::{Layout, Variable},
    },
    metering::slots,
};

/// What becomes of an unknown of the shared equations.
#[derive(Clone, Copy)]
enum Fate {
    /// It is always zero.
    Absent,
    /// It is `scale` times the snapshot's complex column `index`.
    Column { index: usize, scale: f64 },
    /// It follows from Ohm's law, through this row of the inverse of the link's impedance.
    Ohm([Complex64; 3]),
    /// It follows from Kirchhoff's law of this node.
    Kirchhoff(usize),
}

/// The columns of one snapshot, and how all unknowns follow from them.
pub(super) struct Reduction<'a> {
    grid: &'a Grid,
    layout: Layout,
    fates: Vec<Fate>,
    /// The unknown behind each complex column.
    kept: Vec<Variable>,
    /// The network's 1 pu of power, in per unit of the user's base.
    pub power_unit: f64,
    /// The same for a current.
    pub current_unit: f64,
}

impl<'a> Reduction<'a> {
    pub fn new(grid: &'a Grid, injecting: &[u8]) -> Self {
        let topology = &grid.network().topology;
        let (layout, width) = (Layout::of(topology), topology.width);
        let power_unit = grid.network().base_kva / (1e3 * grid.base_mva());
        let mut this = Self {
            grid,
            layout,
            fates: vec![Fate::Absent; layout.stride],
            kept: Vec::new(),
            power_unit,
            current_unit: power_unit * width as f64,
        };
        for node in this.nodes().collect::<Vec<_>>() {
            this.keep(Variable::Voltage(node), 1.0);
            this.set(Variable::Power(this.wye_port(node)), Fate::Kirchhoff(node));
        }
        for link in topology.real_links() {
            this.add_link(link);
        }
        for (bus, &ports) in injecting.iter().enumerate() {
            for slot in slots(ports).filter(|&slot| slot >= 3) {
                this.keep(Variable::Power(bus * topology.ports_per_bus + slot), 1.0 / power_unit);
            }
        }
        this
    }

    fn set(&mut self, variable: Variable, fate: Fate) {
        self.fates[self.layout.index(0, variable)] = fate;
    }

    fn keep(&mut self, variable: Variable, scale: f64) {
        self.set(variable, Fate::Column { index: self.kept.len(), scale });
        self.kept.push(variable);
    }

    fn add_link(&mut self, link: usize) {
        let network = self.grid.network();
        let (topology, width) = (&network.topology, network.topology.width);
        let first = link * width;
        let Some((_, near_end)) = self.grid.user_branch(link) else {
            // A joint is part of its parent bus, and passes on what its children draw.
            for phase in slots(topology.live[link]) {
                let parent = Variable::Voltage(topology.end(link, false) * width + phase);
                self.set(
                    Variable::Voltage(first + phase),
                    self.fates[self.layout.index(0, parent)],
                );
                self.set(Variable::Current(first + phase), Fate::Kirchhoff(first + phase));
            }
            return;
        };
        let row = |phase: usize| (first + phase) * width..(first + phase + 1) * width;
        let is_coupled = |phase: &usize| {
            network.coefficients.ratio[row(*phase)].iter().any(|ratio| *ratio != matrix::ZERO)
        };
        let live =
            topology.live[topology.end(link, false)] & topology.live[topology.end(link, true)];
        let present = slots(live).filter(is_coupled);
        // A conductor that is not there must not make the others' impedance singular.
        let mut impedance = matrix::IDENTITY;
        for phase in present.clone() {
            impedance[3 * phase..][..width]
                .copy_from_slice(&network.coefficients.impedance[row(phase)]);
        }
        let admittance = invert(&impedance);
        let sign = if near_end == End::From { 1.0 } else { -1.0 };
        for phase in present {
            let current = Variable::Current(first + phase);
            match admittance {
                Some(rows) => self.set(current, Fate::Ohm(rows[phase])),
                None => self.keep(current, sign / self.current_unit),
            }
        }
    }

    /// The nodes with a voltage of their own: the user's buses in the user's order, then the open ends.
    pub fn nodes(&self) -> impl Iterator<Item = usize> + use<'a> {
        let (grid, topology) = (self.grid, &self.grid.network().topology);
        let open_ends = (0..topology.buses())
            .filter(move |&bus| grid.user_bus(bus).is_none() && grid.user_branch(bus).is_some());
        (0..grid.buses().len()).filter_map(move |bus| grid.position(bus)).chain(open_ends).flat_map(
            move |bus| slots(topology.live[bus]).map(move |slot| bus * topology.width + slot),
        )
    }

    /// The conductors whose currents are columns.
    pub fn ties(&self) -> impl Iterator<Item = usize> + '_ {
        self.kept.iter().filter_map(|variable| match variable {
            Variable::Current(conductor) => Some(*conductor),
            _ => None,
        })
    }

    pub fn wye_port(&self, node: usize) -> usize {
        let topology = &self.grid.network().topology;
        node / topology.width * topology.ports_per_bus + node % topology.width
    }

    /// The branch and phase of a conductor, or of the node that it feeds.
    pub fn conductor(&self, conductor: usize) -> (usize, Option<Phase>) {
        let width = self.grid.network().topology.width;
        let (branch, _) = self.grid.user_branch(conductor / width).expect("joints have no label");
        (branch, self.grid.phase(conductor % width))
    }

    pub fn node(&self, node: usize) -> JacobianNode {
        self.grid.node_place(node).map_or_else(
            || {
                let (branch, phase) = self.conductor(node);
                JacobianNode::OpenEnd { branch, phase }
            },
            JacobianNode::Bus,
        )
    }

    /// The number of complex columns of a snapshot.
    pub fn size(&self) -> usize {
        self.kept.len()
    }

    /// A snapshot's columns: all real parts, then all imaginary ones.
    pub fn columns(&self, snapshot: usize) -> impl Iterator<Item = JacobianColumn> + '_ {
        let label = move |part, variable| match variable {
            Variable::Voltage(node) => {
                JacobianColumn::Voltage { snapshot, node: self.node(node), part }
            }
            Variable::Current(conductor) => {
                let (branch, phase) = self.conductor(conductor);
                JacobianColumn::Current { snapshot, branch, phase, part }
            }
            Variable::Power(port) => {
                let place = self.grid.port_place(port).expect("only the user's buses have loads");
                JacobianColumn::DeltaPower { snapshot, place, part }
            }
        };
        Part::BOTH
            .into_iter()
            .flat_map(move |part| self.kept.iter().map(move |&variable| label(part, variable)))
    }

    /// Hands one term of a gradient to `sink`, as terms in the complex columns.
    ///
    /// `laws` must let every wye port draw power.
    pub fn expand(
        &self,
        laws: &Equations<'_>,
        variable: Variable,
        gradient: Complex64,
        sink: &mut dyn FnMut(usize, Complex64),
    ) {
        let width = laws.topology.width;
        match (self.fates[self.layout.index(0, variable)], variable) {
            (Fate::Column { index, scale }, _) => sink(index, gradient * scale),
            (Fate::Ohm(admittances), Variable::Current(conductor)) => {
                for (phase, admittance) in admittances.iter().enumerate().take(width) {
                    let direction = admittance.conj() * gradient;
                    laws.ohm(conductor / width, phase, direction, &mut |other, term| {
                        if matches!(other, Variable::Voltage(_)) {
                            self.expand(laws, other, term, sink);
                        }
                    });
                }
            }
            (Fate::Kirchhoff(node), _) => {
                // With δR the change of the law's other terms, a joint's δI is δR, and δS is −V·conj(δR).
                let direction = match variable {
                    Variable::Power(_) => -gradient.conj() * laws.state.voltage[node],
                    _ => gradient,
                };
                laws.kirchhoff(node / width, node % width, direction, &mut |other, term| {
                    if other != variable {
                        self.expand(laws, other, term, sink);
                    }
                });
            }
            (Fate::Absent | Fate::Ohm(_), _) => {}
        }
    }
}

/// The rows of the inverse of an impedance, unless it is singular.
fn invert(impedance: &PhaseMatrix) -> Option<[[Complex64; 3]; 3]> {
    let size = |row: usize| impedance[3 * row..][..3].iter().map(|z| z.norm()).sum::<f64>();
    let scaled = matrix::inverse(&std::array::from_fn(|k| impedance[k] / size(k / 3)))?;
    let rows: [[Complex64; 3]; 3] =
        std::array::from_fn(|i| std::array::from_fn(|j| scaled[3 * i + j] / size(j)));
    rows.as_flattened().iter().all(|entry| entry.is_finite()).then_some(rows)
}
