//! Finds the operating solution by Newton's method: from the grid's stored voltages, from a flat start, and at
//! last by continuation from no load, which either reaches the loads or shows where the voltage collapses.

use num_complex::Complex64;

use super::{
    PowerFlow,
    holds::Holds,
    newton::{Form, Newton, Point},
    radial,
};
use crate::{
    error::{Error, Result},
    grid::Grid,
};

/// Newton's method converges quadratically, so a step of this size, in pu, leaves an error of rounding size.
const TOLERANCE: f64 = 1e-10;
/// Where only stray admittance holds a part to ground, rounding keeps the steps from shrinking below about this.
const ROUNDING: f64 = 1e-6;
/// From a start that leads anywhere, Newton's method needs fewer steps than this.
const MOST_STEPS: usize = 40;
/// The most that one step may change a magnitude, which keeps it from leaping to a collapsed solution.
const LONGEST_STEP: f64 = 0.3;
/// The most that a voltage may move between two points of the continuation, in pu, for them to lie on one curve.
const LONGEST_STRIDE: f64 = 0.4;
/// The continuation has met the nose of the curve when its stride is this small a part of the way gone and
/// of the way left, and the voltages move [`NOSE_STEEPNESS`] times as fast as they did at their slowest.
const NOSE_STRIDE: f64 = 1e-3;
const NOSE_STEEPNESS: f64 = 10.0;
/// Enough to halve the stride down to rounding, from loads a billion times too large.
const MOST_STRIDES: usize = 150;

pub(super) fn solve(flow: &PowerFlow, holds: &Holds) -> Result<Vec<Complex64>> {
    let (grid, network) = (&flow.grid, flow.grid.network());
    let mut newton = Newton::new(flow, holds);
    // Polar steps turn a whole area at once, as transmission needs. Rectangular ones solve the linear part
    // exactly, as a three-phase grid needs whose star points only the loads hold.
    let is_polar = network.topology.width == 1 || !holds.controls.is_empty();
    let form = if is_polar { Form::Polar } else { Form::Rectangular };
    let unloaded = radial::unloaded(network, holds);
    let operating = |newton: &mut Newton, mut point: Point| {
        (converge(newton, &mut point, form(1.0), false) && newton.is_stable(&point))
            .then(|| newton.state(point))
    };

    if let Some(voltage) = stored(grid, &unloaded) {
        let start = at_set_points(&newton, newton.point(voltage));
        if let Some(state) = operating(&mut newton, start) {
            return Ok(state);
        }
    }
    let flat = flat(grid, &mut newton, unloaded);
    let mut start = flat.clone();
    if !is_polar {
        // Behind an ungrounded winding, constant powers hold the star point at several places. A first step
        // with the loads as impedances leads to the one that is meant.
        newton.step(&mut start, Form::Impedances, f64::INFINITY);
    }
    match operating(&mut newton, start) {
        Some(state) => Ok(state),
        None => continuation(grid, &mut newton, flat, form).map(|point| newton.state(point)),
    }
}

/// Iterates to a solution. If `contracting`, it gives up as soon as a step is longer than the one before.
fn converge(newton: &mut Newton, point: &mut Point, form: Form, contracting: bool) -> bool {
    let mut previous = f64::INFINITY;
    for _ in 0..MOST_STEPS {
        let Some(size) = newton.step(point, form, LONGEST_STEP) else { return false };
        // The first step may only have set the currents, on which the power mismatches' derivatives depend.
        if previous.is_finite() && (size < TOLERANCE || (size < ROUNDING && size > 0.5 * previous))
        {
            return true;
        }
        if contracting && size > previous {
            return false;
        }
        previous = size;
    }
    false
}

fn at_set_points(newton: &Newton, mut point: Point) -> Point {
    for (node, held) in newton.held_nodes() {
        point.voltage[node] = Complex64::from_polar(held, point.voltage[node].arg());
    }
    point
}

/// The stored voltages, turned so that each root has its source's angle, unless they are a flat start.
fn stored(grid: &Grid, unloaded: &[Complex64]) -> Option<Vec<Complex64>> {
    let (topology, width) = (&grid.network().topology, grid.network().topology.width);
    let stored = grid.stored_voltages();
    if stored.iter().all(|&(.., angle)| angle == stored[0].2) {
        return None;
    }
    // The factor on each bus's unloaded voltages. A bus with nothing stored takes its parent's.
    let mut factors = vec![None; topology.buses()];
    for (id, magnitude, angle) in
        stored.iter().filter(|(_, pu, deg)| *pu > 0.0 && (pu + deg).is_finite())
    {
        if let Some(bus) = grid.bus_index(id).and_then(|bus| grid.position(bus)) {
            let factor =
                Complex64::from_polar(*magnitude, angle.to_radians()) / unloaded[bus * width];
            factors[bus] = Some(factor).filter(|factor| factor.is_finite());
        }
    }
    let mut voltage = unloaded.to_vec();
    for island in &topology.islands {
        let turn = Complex64::cis(-factors[island.start].get_or_insert(Complex64::ONE).arg());
        for bus in island.clone() {
            let factor = factors[bus].or_else(|| factors[topology.near[bus] as usize])?;
            factors[bus] = Some(factor);
            voltage[bus * width..][..width].iter_mut().for_each(|v| *v *= factor * turn);
        }
    }
    Some(voltage)
}

/// The flat start: the voltages of the unloaded grid, in which the ratios and phase shifts around each loop
/// have been evened out, and the generators' set-points have spread to their neighbours.
fn flat(grid: &Grid, newton: &mut Newton, unloaded: Vec<Complex64>) -> Point {
    let mut point = newton.point(unloaded);
    if !grid.is_radial() {
        newton.step(&mut point, Form::Unloaded { pinned: false }, f64::INFINITY);
    }
    if newton.held_nodes().next().is_some() {
        point = at_set_points(newton, point);
        newton.step(&mut point, Form::Unloaded { pinned: true }, f64::INFINITY);
    }
    point
}

/// Raises the loads and outputs from nothing, and follows the solution (Ajjarapu and Christy, 1992).
fn continuation(
    grid: &Grid,
    newton: &mut Newton,
    mut point: Point,
    form: fn(f64) -> Form,
) -> Result<Point> {
    let not_converged =
        |cause: String| Error::NotConverged { problem: "the power flow".into(), cause };
    if !converge(newton, &mut point, form(0.0), false) {
        return Err(not_converged(
            "Newton's method found no solution, even without load; look for a wrong impedance, ratio or shunt".into(),
        ));
    }
    let (mut share, mut stride) = (0.0_f64, 0.25_f64);
    let (mut slowest, mut speed) = (f64::INFINITY, 0.0);
    let mut may_grow = true;
    for _ in 0..MOST_STRIDES {
        let (next, mut trial) = ((share + stride).min(1.0), point.clone());
        let converged = converge(newton, &mut trial, form(next), true);
        let moved = (trial.voltage.iter().zip(&point.voltage))
            .map(|(a, b)| (a - b).norm())
            .fold(0.0, f64::max);
        if converged && moved <= LONGEST_STRIDE {
            if next == 1.0 {
                return Ok(trial);
            }
            speed = moved / (next - share);
            slowest = slowest.min(speed);
            (share, point) = (next, trial);
            stride *= if std::mem::replace(&mut may_grow, true) { 2.0 } else { 1.0 };
        } else if stride < NOSE_STRIDE * share.min(1.0 - share) && speed > NOSE_STEEPNESS * slowest
        {
            // Losses grow with the square of the share. Where they would use up a surplus of the generators
            // that chokes the way to the source at present, this nose says nothing of the whole loads.
            let [exported, surplus] = newton.export(&point, share);
            let at_last = (surplus - (surplus - exported) / share) / share;
            if !grid.generators().is_empty() && exported > at_last.max(0.0) {
                break;
            }
            let cause = format!(
                "the grid cannot carry these loads: its voltage collapses at {} of them{}",
                percent(share),
                lowest(grid, &point)
            );
            return Err(Error::no_solution("the power flow", cause));
        } else {
            (stride, may_grow) = ((next - share) / 2.0, false);
        }
    }
    Err(not_converged(format!(
        "Newton's method found a solution for {} of the loads, and none beyond{}",
        percent(share),
        lowest(grid, &point)
    )))
}

/// Three digits, rounded down so that a share short of all never reads 100 %.
fn percent(share: f64) -> String {
    let decimals = (-share.log10().floor()).clamp(1.0, 9.0);
    let unit = 10_f64.powf(decimals);
    format!("{:.*} %", decimals as usize, (100.0 * share * unit).floor() / unit)
}

fn lowest(grid: &Grid, point: &Point) -> String {
    let topology = &grid.network().topology;
    (0..topology.nodes())
        .filter(|&node| topology.is_live(node))
        .filter_map(|node| Some((point.voltage[node].norm(), grid.node_place(node)?)))
        .min_by(|a, b| a.0.total_cmp(&b.0))
        .map(|(_, place)| format!("; the voltage is then lowest at bus {place}"))
        .unwrap_or_default()
}
