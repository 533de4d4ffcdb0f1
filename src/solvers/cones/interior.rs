//! Runs Clarabel, and turns its outcome into a result.

use clarabel::solver::{DefaultSettings, DefaultSolution, DefaultSolver, IPSolver, SolverStatus};

use super::standard::Standard;
use crate::{
    error::{Error, Result},
    sdp::{Meaning, Relation, Relaxation},
    solvers::summary::SolverStop,
};

/// The most constraints that an error names.
const MOST_NAMED: usize = 6;

/// A constraint with less than this share of the largest weight in a proof of infeasibility is not named.
const LEAST_BLAME: f64 = 1e-3;

/// A run that stops short of the solver's own 1e-8 is kept if its relative residuals are within this.
const GOOD_RESIDUAL: f64 = 1e-7;

pub(super) struct Optimum {
    pub values: Vec<f64>,
    pub objective: f64,
    pub iterations: usize,
    pub stop: SolverStop,
}

fn failure(cause: impl ToString) -> Error {
    Error::no_solution("the relaxation", cause)
}

pub(super) fn solve(relaxation: &Relaxation) -> Result<Optimum> {
    let problem = Standard::new(relaxation);
    let mut solution = run(&problem)?;
    let stop = match solution.status {
        SolverStatus::Solved => SolverStop::Tolerance,
        SolverStatus::AlmostSolved => SolverStop::ShortOfTolerance,
        SolverStatus::MaxIterations => SolverStop::IterationLimit,
        SolverStatus::PrimalInfeasible | SolverStatus::AlmostPrimalInfeasible => {
            return Err(contradiction(relaxation, &solution.z));
        }
        SolverStatus::DualInfeasible | SolverStatus::AlmostDualInfeasible => {
            return Err(failure(
                "the regulariser outweighs the voltage readings, so that the cost has no lower bound; \
                 lower alpha",
            ));
        }
        _ => SolverStop::Stalled,
    };
    if !(solution.obj_val.is_finite() && solution.x.iter().all(|value| value.is_finite())) {
        return Err(failure(format!("the conic solver broke down ({:?})", solution.status)));
    }
    solution.x.truncate(relaxation.variables().len());
    let iterations = solution.iterations as usize;
    let objective = solution.obj_val * problem.cost_unit;
    Ok(Optimum { values: solution.x, objective, iterations, stop })
}

/// Tries the settings that suit most feeders, and where they stall the solver's own.
fn run(problem: &Standard) -> Result<DefaultSolution<f64>> {
    let usual = DefaultSettings {
        verbose: false,
        // The blocks are cliques already.
        #[cfg(feature = "psd")]
        chordal_decomposition_enable: false,
        ..DefaultSettings::default()
    };
    let tuned = DefaultSettings {
        // The per-unit base has scaled the problem. Equilibration undoes that, and takes up to thrice the steps.
        equilibrate_enable: false,
        ..usual.clone()
    };
    let first = attempt(problem, tuned);
    if shortfall(&first) <= GOOD_RESIDUAL {
        return first;
    }
    let second = attempt(problem, usual);
    if shortfall(&second) < shortfall(&first) || first.is_err() { second } else { first }
}

/// How far a run is from an answer: zero for an optimum or a proof that there is none.
fn shortfall(outcome: &Result<DefaultSolution<f64>>) -> f64 {
    use SolverStatus::*;
    outcome.as_ref().map_or(f64::INFINITY, |solution| match solution.status {
        Solved | PrimalInfeasible | DualInfeasible => 0.0,
        AlmostSolved => solution.r_prim.max(solution.r_dual),
        AlmostPrimalInfeasible | AlmostDualInfeasible => 1.0,
        _ => f64::MAX,
    })
}

fn attempt(problem: &Standard, settings: DefaultSettings<f64>) -> Result<DefaultSolution<f64>> {
    let Standard { quadratic, linear, matrix, targets, cones, .. } = problem;
    let solve = std::panic::AssertUnwindSafe(|| {
        let mut solver = DefaultSolver::new(quadratic, linear, matrix, targets, cones, settings)
            .map_err(|error| failure(format!("the conic solver refused it ({error})")))?;
        solver.solve();
        Ok(solver.solution)
    });
    // Clarabel panics where a factorisation or an eigenvalue routine fails.
    std::panic::catch_unwind(solve).unwrap_or_else(|_| Err(failure("the conic solver broke down")))
}

/// Names the user's exact facts that weigh most in the solver's proof that they cannot all hold.
fn contradiction(relaxation: &Relaxation, proof: &[f64]) -> Error {
    let mut blamed: Vec<(f64, String)> = (relaxation.constraints().iter().zip(proof))
        .filter(|(constraint, _)| !matches!(constraint.relation, Relation::Near { .. }))
        .filter_map(|(constraint, weight)| {
            let name = match &constraint.meaning {
                Meaning::Reading { snapshot, sensor } => format!("{sensor} (snapshot {snapshot})"),
                Meaning::SourceVoltage { bus } => format!("the voltage of the source at bus {bus}"),
                Meaning::Coupling { bus, .. } => format!("the constant load at bus {bus}"),
                Meaning::PowerFactor { bus } => format!("the power factor at bus {bus}"),
                Meaning::Forecast { bus, .. } => format!("the forecast at bus {bus}"),
                Meaning::ConsumeOnly { bus } => format!("that bus {bus} only consumes"),
                _ => return None,
            };
            Some((weight.abs(), name))
        })
        .collect();
    blamed.sort_by(|a, b| b.0.total_cmp(&a.0));
    let least = blamed.first().map_or(0.0, |most| most.0 * LEAST_BLAME);
    let mut readings = Vec::new();
    for (_, name) in blamed.into_iter().take_while(|(weight, _)| *weight > least) {
        if readings.len() < MOST_NAMED && !readings.contains(&name) {
            readings.push(name);
        }
    }
    if readings.is_empty() {
        return failure("the conic solver found no feasible point");
    }
    Error::ContradictoryReadings { readings }
}
