//! The voltages that set-points lead to, by the full power flow, over the range of the unknown loads.
//!
//! Each voltage moves one way with each load, so its extremes lie at corners of the range. On a balanced
//! feeder those are the same two for all buses: everything high and everything low. Coupled phases and loops
//! can bring others, which [`Envelope::find_cases`] finds from the signs of the sensitivities.

use std::cell::Cell;

use num_complex::Complex64;

use super::Inverter;
use crate::{error::Result, grid::Place, jacobian::GridState, solvers::PowerFlow};

/// A voltage this far beyond a limit, in pu, is at the limit: a source may be set to exactly that.
const ROUNDING: f64 = 1e-13;
/// The step of a finite difference, as a share of the range.
const STEP: f64 = 1e-3;
/// A load that moves a voltage by less than this over its whole range, in pu, does not choose its corner.
const NO_EFFECT: f64 = 1e-9;

/// One output for each inverter, `p + jq` in kVA.
pub(super) type Outputs = Vec<Complex64>;

/// The active or the reactive power of an unknown load.
#[derive(Debug, Clone)]
pub(super) struct Uncertain {
    pub place: Place,
    /// 1 for active and `j` for reactive power.
    pub part: Complex64,
    /// How far it may lie below and above what is expected, in kW or kvar.
    pub deviation: [f64; 2],
}

/// A voltage against one of its limits.
#[derive(Debug, Clone, Copy)]
pub(super) struct Margin {
    /// How far inside the limit it is, in pu.
    pub room: f64,
    pub voltage: f64,
    /// A position in [`Envelope::nodes`].
    pub node: usize,
    pub case: usize,
    pub is_upper: bool,
}

impl Margin {
    pub fn is_kept(&self) -> bool {
        self.room >= -ROUNDING
    }

    /// The change of the room with that of the voltage.
    pub fn sign(&self) -> f64 {
        if self.is_upper { -1.0 } else { 1.0 }
    }
}

/// The unknown loads at one point of their range.
struct Case {
    /// For each uncertain power, whether it is at the top. Empty for the expected loads.
    corner: Vec<bool>,
    flow: PowerFlow,
}

pub(super) struct Envelope<'a> {
    pub inverters: &'a [Inverter],
    pub limits: (f64, f64),
    /// The network's nodes that the limits apply to, with their places.
    pub nodes: Vec<(usize, Place)>,
    uncertain: Vec<Uncertain>,
    /// The first has the expected loads.
    cases: Vec<Case>,
    /// The number of power flows so far.
    pub flows: Cell<usize>,
}

impl<'a> Envelope<'a> {
    pub fn new(
        expected: PowerFlow,
        nodes: Vec<(usize, Place)>,
        inverters: &'a [Inverter],
        uncertain: Vec<Uncertain>,
        limits: (f64, f64),
    ) -> Result<Self> {
        let cases = vec![Case { corner: Vec::new(), flow: expected }];
        let count = uncertain.len();
        let mut envelope = Self { inverters, limits, nodes, uncertain, cases, flows: Cell::new(0) };
        for is_high in [true, false].into_iter().filter(|_| count > 0) {
            let case = envelope.case(vec![is_high; count])?;
            envelope.cases.push(case);
        }
        Ok(envelope)
    }

    fn case(&self, corner: Vec<bool>) -> Result<Case> {
        let mut flow = self.cases[0].flow.clone();
        for (load, &is_high) in self.uncertain.iter().zip(&corner) {
            let change = load.part * load.deviation[usize::from(is_high)];
            flow.add_load(&load.place, change.re, change.im)?;
        }
        Ok(Case { corner, flow })
    }

    /// Says in words which loads a case has.
    pub fn describe(&self, case: usize) -> &'static str {
        match case {
            0 => "at the expected loads",
            1 => "with the unknown loads at the top of their range",
            2 => "with the unknown loads at the bottom of their range",
            _ => "with some unknown loads at the top of their range and the others at the bottom",
        }
    }

    fn solve(&self, mut flow: PowerFlow, outputs: &[Complex64]) -> Result<GridState> {
        self.flows.set(self.flows.get() + 1);
        for (inverter, output) in self.inverters.iter().zip(outputs) {
            flow.add_load(inverter.place(), -output.re, -output.im)?;
        }
        flow.solve()
    }

    /// The state at the expected loads.
    pub fn expected(&self, outputs: &[Complex64]) -> Result<GridState> {
        self.solve(self.cases[0].flow.clone(), outputs)
    }

    /// The state in each case, or the first case that has none.
    pub fn states(&self, outputs: &[Complex64]) -> Result<Vec<GridState>, usize> {
        let cases = self.cases.iter().enumerate();
        cases.map(|(k, case)| self.solve(case.flow.clone(), outputs).map_err(|_| k)).collect()
    }

    fn voltages<'s>(&'s self, state: &'s GridState) -> impl Iterator<Item = f64> + 's {
        let voltage = state.view().voltage;
        self.nodes.iter().map(move |&(node, _)| voltage[node].norm_sqr().sqrt())
    }

    /// Both margins of each voltage in each case.
    pub fn margins<'s>(&'s self, states: &'s [GridState]) -> impl Iterator<Item = Margin> + 's {
        states.iter().enumerate().flat_map(move |(case, state)| {
            self.voltages(state).enumerate().flat_map(move |(node, voltage)| {
                [(false, voltage - self.limits.0), (true, self.limits.1 - voltage)]
                    .map(|(is_upper, room)| Margin { room, voltage, node, case, is_upper })
            })
        })
    }

    pub fn worst(&self, states: &[GridState]) -> Margin {
        let none = Margin { room: f64::INFINITY, voltage: 1.0, node: 0, case: 0, is_upper: false };
        self.margins(states).fold(none, |a, b| if b.room < a.room { b } else { a })
    }

    /// For each voltage and each inverter, `∂|V|/∂p + j·∂|V|/∂q` in pu per kVA, at the expected loads.
    pub fn sensitivities(&self, outputs: &[Complex64]) -> Result<Vec<Vec<Complex64>>> {
        let base: Vec<f64> = self.voltages(&self.expected(outputs)?).collect();
        let mut slopes = vec![vec![Complex64::ZERO; outputs.len()]; base.len()];
        let mut moved = outputs.to_vec();
        for (k, inverter) in self.inverters.iter().enumerate() {
            // An inverter that cannot move has slopes all the same, which tell what limits it.
            let step = STEP * inverter.reach().max(outputs[k].norm()).max(1.0);
            for part in [Complex64::ONE, Complex64::I] {
                moved[k] = outputs[k] + part * step;
                for (node, voltage) in self.voltages(&self.expected(&moved)?).enumerate() {
                    slopes[node][k] += part * ((voltage - base[node]) / step);
                }
            }
            moved[k] = outputs[k];
        }
        Ok(slopes)
    }

    /// Looks for corners of the range at which the outputs lead to a voltage beyond those of all the cases so
    /// far: the most extreme one against each limit. Adds them to the cases, and returns whether there was one.
    pub fn find_cases(&mut self, outputs: &[Complex64]) -> Result<bool> {
        let Ok(states) = self.states(outputs) else { return Ok(false) };
        let base: Vec<f64> = self.voltages(&states[0]).collect();
        // For each voltage, its change as each uncertain power goes from the bottom to the top.
        let mut effects = vec![Vec::with_capacity(self.uncertain.len()); base.len()];
        for load in &self.uncertain {
            let change = load.part * (STEP * (load.deviation[1] - load.deviation[0]));
            let mut flow = self.cases[0].flow.clone();
            flow.add_load(&load.place, change.re, change.im)?;
            for (node, voltage) in self.voltages(&self.solve(flow, outputs)?).enumerate() {
                effects[node].push((voltage - base[node]) / STEP);
            }
        }

        let known = self.cases.len();
        for sign in [-1.0, 1.0] {
            let extreme = |state| self.voltages(state).fold(f64::MIN, |most, v| most.max(sign * v));
            let mut record = states.iter().map(extreme).fold(f64::MIN, f64::max);
            let mut tried: rustc_hash::FxHashSet<Vec<bool>> =
                self.cases.iter().map(|case| case.corner.clone()).collect();
            // From its expected value a voltage moves by at most its whole swing; twice that allows for curvature.
            let mut reach: Vec<(f64, usize)> = (effects.iter().zip(&base).zip(0..))
                .map(|((effects, base), node)| {
                    (sign * base + 2.0 * effects.iter().map(|e| e.abs()).sum::<f64>(), node)
                })
                .collect();
            reach.sort_by(|a, b| b.0.total_cmp(&a.0));
            let mut found = None;
            for (reach, node) in reach {
                if reach <= record {
                    break;
                }
                let is_high =
                    |&e: &f64| if e.abs() > NO_EFFECT { sign * e > 0.0 } else { sign < 0.0 };
                let corner: Vec<bool> = effects[node].iter().map(is_high).collect();
                if tried.insert(corner.clone()) {
                    let case = self.case(corner)?;
                    let reached =
                        self.solve(case.flow.clone(), outputs).map_or(f64::INFINITY, |state| {
                            self.voltages(&state).fold(f64::MIN, |most, v| most.max(sign * v))
                        });
                    if reached > record {
                        (record, found) = (reached, Some(case));
                    }
                }
            }
            self.cases.extend(found);
        }
        Ok(self.cases.len() > known)
    }
}
