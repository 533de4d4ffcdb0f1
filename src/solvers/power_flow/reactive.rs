//! Generators that hold the mean of their phases' voltages, with the same reactive power on each, within limits.
//!
//! They enter the power flow as constant powers. Around it runs a projected Newton's method on their reactive powers.

use faer::{Mat, linalg::solvers::Solve};
use num_complex::Complex64;

use super::{
    PowerFlow,
    demand::Law,
    holds::{Control, Holds},
};
use crate::{
    error::{Error, Result},
    grid::LoadModel,
    jacobian::variables::Layout,
    metering::slots,
};

/// The largest error of a held voltage, in pu: the rounding of a power flow with an ungrounded part.
const TOLERANCE: f64 = 1e-8;
/// The change of a reactive power, in pu of a grid's base, that gives the voltages' derivatives by it.
const PROBE: f64 = 1e-4;
/// Each step brings a generator to its limit or frees one, or else converges quadratically.
const MOST_STEPS: usize = 50;

/// Such a generator. Its powers are those of one phase.
struct Unit {
    bus: usize,
    output: f64,
    voltage: f64,
    limits: [f64; 2],
}

pub(super) fn solve(flow: &PowerFlow, mut holds: Holds) -> Result<Vec<Complex64>> {
    let unit = |control: &Control| {
        let Control { bus, output, .. } = *control;
        Some(Unit { bus, output, voltage: control.voltage?, limits: control.reactive? })
    };
    let units: Vec<Unit> = holds.controls.iter().filter_map(unit).collect();
    let unlimited = flow.state(&holds);
    if units.is_empty() {
        return unlimited;
    }
    holds.controls.retain(|control| unit(control).is_none());

    let network = flow.grid.network();
    let (topology, layout) = (&network.topology, Layout::of(&network.topology));
    let mean = |unit: &Unit, of_phase: &dyn Fn(usize) -> f64| {
        let live = topology.live[unit.bus];
        slots(live).map(of_phase).sum::<f64>() / f64::from(live.count_ones())
    };
    // The state, and by how much each unit's voltage is too low.
    let state_at = |reactive: &[f64]| -> Result<(Vec<Complex64>, Vec<f64>)> {
        let mut flow = flow.clone();
        for (unit, &own) in units.iter().zip(reactive) {
            for slot in slots(topology.live[unit.bus]) {
                let (port, power) =
                    (unit.bus * topology.ports_per_bus + slot, Complex64::new(unit.output, own));
                flow.demand.add(port, -power, Law::Plain(LoadModel::ConstantPower));
            }
        }
        let state = flow.state(&holds)?;
        let voltage = layout.view(&state, 0).voltage;
        let lack = |unit: &Unit| {
            unit.voltage - mean(unit, &|phase| voltage[unit.bus * topology.width + phase].norm())
        };
        let lacks = units.iter().map(lack).collect();
        Ok((state, lacks))
    };

    // The start is what they supply without limits, besides the loads of their own buses.
    let mut reactive = vec![0.0; units.len()];
    if let Ok(state) = &unlimited {
        let (view, mut drawn) = (layout.view(state, 0), vec![Complex64::ZERO; topology.ports()]);
        flow.demand.draw(topology, view.voltage, &mut drawn, |_, _| ());
        for (unit, own) in units.iter().zip(&mut reactive) {
            let first = unit.bus * topology.ports_per_bus;
            *own = mean(unit, &|slot| (drawn[first + slot] - view.power[first + slot]).im);
        }
    }
    for _ in 0..MOST_STEPS {
        for (unit, own) in units.iter().zip(&mut reactive) {
            *own = own.min(unit.limits[1]).max(unit.limits[0]);
        }
        // A collapse at a trial of the reactive powers is no evidence against the right ones.
        let Ok((state, lacks)) = state_at(&reactive) else { break };
        let is_free = |&k: &usize| {
            let [least, most] = units[k].limits;
            least < most && if lacks[k] > 0.0 { reactive[k] < most } else { reactive[k] > least }
        };
        let mut free: Vec<usize> = (0..units.len()).filter(is_free).collect();
        if free.iter().all(|&k| lacks[k].abs() < TOLERANCE) {
            return Ok(state);
        }
        let mut rises = vec![Vec::new(); units.len()];
        for &k in &free {
            let mut probed = reactive.clone();
            probed[k] += PROBE;
            let after = state_at(&probed)?.1;
            rises[k] = lacks.iter().zip(after).map(|(a, b)| (a - b) / PROBE).collect();
        }
        // One that the joint step would push beyond the limit that it is at stays there.
        loop {
            let matrix = Mat::from_fn(free.len(), free.len(), |i, j| rises[free[j]][free[i]]);
            let step =
                matrix.partial_piv_lu().solve(Mat::from_fn(free.len(), 1, |i, _| lacks[free[i]]));
            let is_stopped = |i: usize| {
                reactive[free[i]] == units[free[i]].limits[usize::from(step[(i, 0)] > 0.0)]
            };
            match (0..free.len()).find(|&i| free.len() > 1 && is_stopped(i)) {
                Some(stopped) => _ = free.remove(stopped),
                None => {
                    break free.iter().enumerate().for_each(|(i, &k)| reactive[k] += step[(i, 0)]);
                }
            }
        }
    }
    Err(unlimited.err().unwrap_or_else(|| Error::NotConverged {
        problem: "the power flow".into(),
        cause: "no solution was found with the generators' reactive powers within their limits"
            .into(),
    }))
}
