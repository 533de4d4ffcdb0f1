//! Set-points that keep the voltages within their limits, or else the limits that are in the way.
//!
//! The least margin is raised step by step. Each step maximises it under linearised voltages, a small cone
//! program, and is then checked by the power flow. Where it cannot reach zero, the program's multipliers say
//! which voltage limits hold it down.

use clarabel::{
    algebra::CscMatrix,
    solver::{DefaultSettings, DefaultSolver, IPSolver, SolverStatus, SupportedConeT},
};
use num_complex::Complex64;

use super::{
    Inverter,
    envelope::{Envelope, Margin, Outputs},
};
use crate::{
    error::{Error, Result},
    id::list,
    jacobian::GridState,
};

/// The linearisation is good to a few percent, so a few steps do; this many leave room for a weak grid.
const MOST_STEPS: usize = 20;
/// How often a step that does not raise the margin is halved.
const MOST_HALVINGS: usize = 8;
/// A step that raises the margin by less than this, in pu, is the last.
const LEAST_PROGRESS: f64 = 1e-8;
/// The cone program has at most this many of the tightest margins against each limit.
const MOST_MARGINS: usize = 300;
/// The multipliers of the margins add up to 1, and one of at least this share counts as binding.
const BINDING: f64 = 1e-4;
/// An inverter is named if it has at least this share of the largest effect on the binding voltages.
const INFLUENTIAL: f64 = 0.01;

const PROBLEM: &str = "probing within the limits";

/// Outputs that keep every limit in each of the envelope's cases.
pub(super) fn safe_outputs(envelope: &Envelope) -> Result<Outputs> {
    let (mut outputs, mut states) = start(envelope)?;
    let mut binding = Vec::new();
    let mut slopes = Vec::new();
    for _ in 0..MOST_STEPS {
        let before = envelope.worst(&states);
        if before.is_kept() {
            break;
        }
        slopes = envelope.sensitivities(&outputs)?;
        let Some(aim) = best_step(envelope, &outputs, &states, &slopes) else { break };
        binding = aim.binding;
        let better = (0..MOST_HALVINGS).find_map(|halvings| {
            let share = 0.5_f64.powi(halvings as i32);
            let moved: Outputs = (envelope.inverters.iter().zip(&outputs).zip(&aim.outputs))
                .map(|((inverter, from), to)| inverter.clamp(from + (to - from) * share))
                .collect();
            let states = envelope.states(&moved).ok()?;
            (envelope.worst(&states).room > before.room).then_some((moved, states))
        });
        let Some(better) = better else { break };
        (outputs, states) = better;
        if envelope.worst(&states).room < before.room + LEAST_PROGRESS {
            break;
        }
    }
    if envelope.worst(&states).is_kept() {
        return Ok(outputs);
    }
    Err(obstacle(envelope, &outputs, &states, &slopes, &binding))
}

/// The best of a few plain settings, from those that have a power flow.
fn start(envelope: &Envelope) -> Result<(Outputs, Vec<GridState>)> {
    let rules: [fn(&Inverter) -> Complex64; 4] =
        [Inverter::centre, |each| each.corner(0), |each| each.corner(2), |each| each.corner(3)];
    let mut best: Option<(f64, Outputs, Vec<GridState>)> = None;
    let mut failing = 0;
    for rule in rules {
        let outputs: Outputs = envelope.inverters.iter().map(rule).collect();
        match envelope.states(&outputs) {
            Ok(states) => {
                let room = envelope.worst(&states).room;
                if best.as_ref().is_none_or(|best| room > best.0) {
                    best = Some((room, outputs, states));
                }
            }
            Err(case) => failing = failing.max(case),
        }
    }
    best.map(|(_, outputs, states)| (outputs, states)).ok_or_else(|| {
        let cause = format!(
            "the lower voltage limit is in the way: {} the power flow has no solution, with the \
             inverters at their least, middle or most output",
            envelope.describe(failing)
        );
        Error::no_solution(PROBLEM, cause)
    })
}

/// Rows `A·x + slack = b` of a cone program.
#[derive(Default)]
struct Rows {
    rows: Vec<usize>,
    columns: Vec<usize>,
    values: Vec<f64>,
    bounds: Vec<f64>,
}

impl Rows {
    fn add(&mut self, entries: impl IntoIterator<Item = (usize, f64)>, bound: f64) {
        for (column, value) in entries.into_iter().filter(|entry| entry.1 != 0.0) {
            self.rows.push(self.bounds.len());
            self.columns.push(column);
            self.values.push(value);
        }
        self.bounds.push(bound);
    }
}

/// The outputs that maximise the least linearised margin.
struct Aim {
    outputs: Outputs,
    room: f64,
    /// The margins that bind there, with their multipliers.
    binding: Vec<(Margin, f64)>,
}

/// The range of a battery with a limited power factor is not convex: it either has active power of any sign
/// and no reactive power, or it delivers both. This tries each for all, and then as each one's sign suggests.
fn best_step(
    envelope: &Envelope,
    outputs: &[Complex64],
    states: &[GridState],
    slopes: &[Vec<Complex64>],
) -> Option<Aim> {
    let solve = |active_only: &[bool]| convex_step(envelope, outputs, states, slopes, active_only);
    let is_battery = |each: &Inverter| each.active_range().0 < 0.0 && each.slope().is_some();
    let batteries: Vec<bool> = envelope.inverters.iter().map(is_battery).collect();
    let mut aims = Vec::from_iter(solve(&vec![false; outputs.len()]));
    if batteries.contains(&true)
        && let Some(aim) = solve(&batteries)
    {
        let charging = aim.outputs.iter().zip(batteries).map(|(output, is)| is && output.re < 0.0);
        aims.extend(solve(&charging.collect::<Vec<_>>()));
        aims.push(aim);
    }
    aims.into_iter().max_by(|a, b| a.room.total_cmp(&b.room))
}

fn convex_step(
    envelope: &Envelope,
    outputs: &[Complex64],
    states: &[GridState],
    slopes: &[Vec<Complex64>],
    active_only: &[bool],
) -> Option<Aim> {
    let mut all: Vec<Margin> = envelope.margins(states).collect();
    all.sort_by(|a, b| a.room.total_cmp(&b.room));
    let mut seen = rustc_hash::FxHashSet::default();
    all.retain(|margin| seen.insert((margin.node, margin.is_upper)));
    let side = |upper| all.iter().filter(move |m| m.is_upper == upper).take(MOST_MARGINS).copied();
    let margins: Vec<Margin> = side(false).chain(side(true)).collect();

    // The unknowns are each inverter's p and q in units of its size, and then the margin.
    let size = |(inverter, output): (&Inverter, &Complex64)| inverter.reach().max(output.norm());
    let sizes: Vec<f64> = (envelope.inverters.iter().zip(outputs).map(size))
        .map(|size| if size > 0.0 { size } else { 1.0 })
        .collect();
    let (last, mut rows) = (2 * outputs.len(), Rows::default());
    for margin in &margins {
        let slopes = || slopes[margin.node].iter().map(|slope| slope * margin.sign());
        let present: f64 = slopes().zip(outputs).map(|(s, output)| (s.conj() * output).re).sum();
        let entries = slopes().zip(&sizes).flat_map(|(s, size)| [-s.re * size, -s.im * size]);
        rows.add(entries.chain([1.0]).enumerate(), margin.room - present);
    }
    for (k, inverter) in envelope.inverters.iter().enumerate() {
        let (least, most) = inverter.active_range();
        rows.add([(2 * k, 1.0)], most / sizes[k]);
        rows.add([(2 * k, -1.0)], -least / sizes[k]);
        if let Some(slope) = inverter.slope() {
            let rise = if active_only[k] { 0.0 } else { slope };
            for sign in [1.0, -1.0] {
                rows.add([(2 * k, -rise), (2 * k + 1, sign)], 0.0);
            }
        }
    }
    let mut cones = vec![SupportedConeT::NonnegativeConeT(rows.bounds.len())];
    for (k, inverter) in envelope.inverters.iter().enumerate() {
        if inverter.rating_kva.is_finite() {
            rows.add([], inverter.rating_kva / sizes[k]);
            (0..2).for_each(|part| rows.add([(2 * k + part, -1.0)], 0.0));
            cones.push(SupportedConeT::SecondOrderConeT(3));
        }
    }

    let Rows { rows, columns, values, bounds } = rows;
    let matrix = CscMatrix::new_from_triplets(bounds.len(), last + 1, rows, columns, values);
    let mut cost = vec![0.0; last + 1];
    cost[last] = -1.0;
    let settings = DefaultSettings { verbose: false, ..DefaultSettings::default() };
    let none = CscMatrix::zeros((last + 1, last + 1));
    let mut solver = DefaultSolver::new(&none, &cost, &matrix, &bounds, &cones, settings).ok()?;
    solver.solve();
    let solution = &solver.solution;
    matches!(solution.status, SolverStatus::Solved | SolverStatus::AlmostSolved).then(|| {
        let pairs = solution.x.chunks_exact(2).zip(&sizes);
        let binding = margins.into_iter().zip(solution.z.iter().copied());
        Aim {
            outputs: pairs.map(|(x, size)| Complex64::new(x[0], x[1]) * size).collect(),
            room: solution.x[last],
            binding: binding.filter(|(_, weight)| *weight >= BINDING).collect(),
        }
    })
}

/// Names the voltage limits that cannot be kept, and the inverters' limits that keep them from helping more.
fn obstacle(
    envelope: &Envelope,
    outputs: &[Complex64],
    states: &[GridState],
    slopes: &[Vec<Complex64>],
    binding: &[(Margin, f64)],
) -> Error {
    let worst_is_upper = envelope.worst(states).is_upper;
    let binds = |upper| upper == worst_is_upper || binding.iter().any(|b| b.0.is_upper == upper);
    let sides = [false, true].into_iter().filter(|&upper| binds(upper)).filter_map(|upper| {
        let margins = envelope.margins(states).filter(|margin| margin.is_upper == upper);
        let worst = margins.min_by(|a, b| a.room.total_cmp(&b.room)).filter(|m| !m.is_kept())?;
        let (name, limit) = if upper { ("upper", envelope.limits.1) } else { ("lower", envelope.limits.0) };
        Some(format!(
            "the {name} voltage limit of {limit} pu is in the way: at best bus {} is at {:.4} pu {}",
            envelope.nodes[worst.node].1,
            worst.voltage,
            envelope.describe(worst.case)
        ))
    });
    let mut causes: Vec<String> = sides.collect();

    // How the least margin changes with each inverter's output.
    let pull = |k: usize| -> Complex64 {
        binding.iter().map(|(margin, weight)| slopes[margin.node][k] * margin.sign() * weight).sum()
    };
    let strongest = (0..outputs.len()).map(|k| pull(k).norm()).fold(0.0, f64::max);
    let mut limits = std::collections::BTreeMap::<_, Vec<_>>::new();
    // Stray multipliers aside, nothing moves the voltage of a source.
    let can_help = binding.iter().any(|(margin, weight)| {
        *weight > INFLUENTIAL && slopes[margin.node].iter().any(|slope| *slope != Complex64::ZERO)
    });
    for (k, inverter) in envelope.inverters.iter().enumerate() {
        if can_help && pull(k).norm() >= INFLUENTIAL * strongest {
            for limit in inverter.limits_met(outputs[k], pull(k)) {
                limits.entry(limit).or_default().push(inverter.place());
            }
        }
    }
    causes.extend(
        limits
            .into_iter()
            .map(|(limit, places)| format!("the limit on {limit} is reached at {}", list(places))),
    );
    if !can_help && !binding.is_empty() {
        causes.push("no inverter moves that voltage".into());
    }
    Error::no_solution(PROBLEM, causes.join("; "))
}
