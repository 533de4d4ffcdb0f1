//! The rows of a planned window at a random state, and what their null space leaves open.

use num_complex::Complex;
use num_traits::Zero;

use super::{
    columns::{Columns, Order},
    echelon::{Echelon, FIRM, Row},
    field::{Dice, Fp, PRIME, Purpose},
    figures::{Lines, exact_figures},
    point::{Injections, random_state},
};
use crate::{
    grid::{
        Grid,
        network::{Coefficients, NONE, Topology},
    },
    jacobian::{
        equations::Equations,
        factors::{Factor, Point, Unknown},
        variables::{Layout, Variable},
        window::Window,
    },
    metering::{Metering, meter::Meter},
};

/// Every sensor of a metering, read in each of some snapshots.
pub(crate) struct Problem {
    pub grid: Grid,
    pub metering: Metering,
    pub snapshots: usize,
    pub(crate) window: Window,
    pub(super) columns: Columns,
    order: Order,
    figures: Coefficients<Fp>,
    state: Vec<Complex<Fp>>,
}

/// A random change of the state that no reading notices. What it leaves unchanged is determined.
pub(crate) struct Direction {
    pub deficiency: usize,
    /// By column; empty where the deficiency is zero.
    pub(super) change: Vec<Fp>,
    /// The reduced rows, of which it is a null vector. There are none where the deficiency is zero.
    pub(super) echelon: Echelon<Fp>,
}

impl Problem {
    pub fn new(
        grid: &Grid,
        metering: &Metering,
        snapshots: usize,
        (lines, injections): (Lines, Injections),
    ) -> Self {
        let topology = &grid.network().topology;
        let order = Order::new(topology);
        let figures = exact_figures(grid.network(), metering.meters(), lines);
        let state = random_state(topology, &figures, &order, (metering, injections), snapshots);
        let columns = Columns::new(topology, &order, metering, snapshots);
        let (grid, metering) = (grid.clone(), metering.clone());
        let window = Window::planned(&metering, snapshots);
        Self { grid, metering, snapshots, window, columns, order, figures, state }
    }

    #[inline]
    pub fn topology(&self) -> &Topology {
        &self.grid.network().topology
    }

    pub fn deficiency(&self) -> usize {
        self.eliminate(false, |_, _| {}).nullity()
    }

    pub fn direction(&self) -> Direction {
        let echelon = self.eliminate(false, |_, _| {});
        let deficiency = echelon.nullity();
        if deficiency == 0 {
            return Direction { deficiency, change: Vec::new(), echelon: Echelon::new(0, false) };
        }
        let (mut dice, echelon) = (Dice::new(Purpose::NullVector), echelon.finish());
        let mut change: Vec<Fp> = (0..self.columns.count).map(|_| dice.real()).collect();
        echelon.complete(&mut change);
        Direction { deficiency, change, echelon }
    }

    /// Schwartz and Zippel's bound on the chance that a minor which is not identically zero vanishes at the
    /// random state: its degree over the size of the field.
    pub fn failure_probability(&self) -> f64 {
        // The state has degree at most 2T in the random numbers, and a row, cleared of its denominators, at
        // most 16 in the state (Kirchhoff's law at a node with a wye and two delta loads).
        32.0 * self.snapshots as f64 * self.columns.count as f64 / PRIME as f64
    }

    /// Whether a direction changes what a meter reads in some snapshot.
    pub fn moves_meter(&self, direction: &Direction, meter: &Meter) -> bool {
        direction.deficiency > 0
            && (0..self.snapshots).any(|snapshot| {
                let mut sum = Fp::zero();
                self.equations(snapshot).read(meter, &mut |variable, gradient| {
                    sum +=
                        (gradient.conj() * self.change(&direction.change, snapshot, variable)).re;
                });
                !sum.is_zero()
            })
    }

    /// Whether a direction changes the magnitude and the angle of a voltage, or the active and the reactive
    /// part of the power of a port that injects, in some snapshot.
    #[inline]
    pub fn moves(&self, direction: &Direction, variable: Variable) -> [bool; 2] {
        let snapshots = if direction.deficiency > 0 { self.snapshots } else { 0 };
        (0..snapshots).fold([false; 2], |[first, second], snapshot| {
            let change = self.relative_change(&direction.change, snapshot, variable);
            [first || !change.re.is_zero(), second || !change.im.is_zero()]
        })
    }

    /// The change of a power, or that of a voltage along and across itself.
    #[inline]
    pub(super) fn relative_change(&self, x: &[Fp], snapshot: usize, of: Variable) -> Complex<Fp> {
        match of {
            Variable::Voltage(node) => {
                self.equations(snapshot).state.voltage[node].conj() * self.change(x, snapshot, of)
            }
            _ => self.change(x, snapshot, of),
        }
    }

    #[inline]
    fn change(&self, x: &[Fp], snapshot: usize, variable: Variable) -> Complex<Fp> {
        let [real, imaginary] = self.columns.of(snapshot, variable);
        Complex::new(x[real as usize], x[imaginary as usize])
    }

    #[inline]
    fn equations(&self, snapshot: usize) -> Equations<'_, Fp> {
        self.point().equations(snapshot)
    }

    #[inline]
    fn point(&self) -> Point<'_, Fp> {
        let (topology, window) = (self.topology(), &self.window);
        Point {
            topology,
            coefficients: &self.figures,
            window,
            state: &self.state,
            layout: Layout::of(topology),
        }
    }

    /// Reduces the rows bus by bus, so that the whole Jacobian is never in memory. `at_meter` is told each meter's index,
    /// and the number of the first of its rows, of which there is one for each snapshot.
    pub(super) fn eliminate(
        &self,
        keep_steps: bool,
        mut at_meter: impl FnMut(usize, usize),
    ) -> Echelon<Fp> {
        let (topology, meters) = (self.topology(), self.metering.meters());
        let meters_at = Chains::new(topology, meters.iter().map(|meter| meter.bus(topology)));
        // A load that drifts has one column for all snapshots, which is all that its drifts say.
        let (point, mut assumed) = (self.point(), Vec::new());
        self.window.pseudo_measurements(&mut |factor| {
            assumed.extend(Some(factor).filter(|factor| !matches!(factor, Factor::Drift(_))))
        });
        assumed.reverse();
        let assumed_at =
            Chains::new(topology, assumed.iter().map(|factor| first_bus(factor, &point)));
        let synchronised = self.window.synchronised(self.grid.network());

        let echelon = Echelon::new(self.columns.count, keep_steps);
        let mut rows = Rows { columns: &self.columns, point, echelon, row: Row::new() };
        for bus in self.order.buses.iter().map(|&bus| bus as usize) {
            for meter in meters_at.of(bus) {
                at_meter(meter, rows.echelon.rows());
                for index in
                    (0..self.snapshots).rev().map(|snapshot| snapshot * meters.len() + meter)
                {
                    rows.add(Factor::Reading(index, &self.window.observations[index]));
                }
            }
            assumed_at.of(bus).for_each(|index| rows.add(assumed[index]));
            // Last snapshot first: the row that becomes the pivot of a constant load is then the one with
            // the latest columns, and does not drag the others through every snapshot in between.
            for snapshot in (0..self.snapshots).rev() {
                for link in self.order.links(topology, bus, true) {
                    Factor::of_link(topology, snapshot, link, &mut |law| rows.add(law));
                }
                Factor::of_bus(topology, (snapshot, bus), &synchronised, &mut |law| rows.add(law));
            }
        }
        rows.echelon
    }
}

/// The bus of a factor's first unknown. Any bus would give the right rank, and a near one gives it fast.
fn first_bus(factor: &Factor, at: &Point<Fp>) -> usize {
    let (topology, mut first) = (at.topology, None);
    factor.evaluate(at, &mut |unknown, _| {
        first.get_or_insert(match unknown {
            Unknown::In(_, Variable::Voltage(node)) => node / topology.width,
            Unknown::In(_, Variable::Current(conductor)) => {
                topology.end(conductor / topology.width, true)
            }
            Unknown::In(_, Variable::Power(port)) => port / topology.ports_per_bus,
            Unknown::Shared(_) => 0,
        });
    });
    first.unwrap_or(0)
}

/// Enters one factor at a time.
struct Rows<'a> {
    columns: &'a Columns,
    point: Point<'a, Fp>,
    echelon: Echelon<Fp>,
    row: Row<Fp>,
}

impl Rows<'_> {
    /// A shared unknown has a prior of its own, so it counts as known.
    #[inline]
    fn add(&mut self, factor: Factor) {
        factor.evaluate(&self.point, &mut |unknown, gradient| {
            let Unknown::In(snapshot, variable) = unknown else { return };
            let [real, imaginary] = self.columns.of(snapshot, variable);
            for entry in [(real, gradient.re), (imaginary, gradient.im)] {
                if !entry.1.is_zero() {
                    self.row.push(entry);
                }
            }
        });
        self.echelon.insert(&mut self.row, FIRM);
    }
}

/// For each bus, the positions of the items of a list that are at it.
struct Chains {
    first: Vec<u32>,
    next: Vec<u32>,
}

impl Chains {
    pub fn new(topology: &Topology, buses: impl Iterator<Item = usize>) -> Self {
        let mut first = vec![NONE; topology.buses()];
        let next = buses.zip(0..).map(|(bus, k)| std::mem::replace(&mut first[bus], k)).collect();
        Self { first, next }
    }

    #[inline]
    pub fn of(&self, bus: usize) -> impl Iterator<Item = usize> + '_ {
        let present = |item: u32| (item != NONE).then_some(item as usize);
        std::iter::successors(present(self.first[bus]), move |&item| present(self.next[item]))
    }
}
