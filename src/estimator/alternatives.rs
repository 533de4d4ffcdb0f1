//! The search for other states that fit the readings as well as the estimate does.
//!
//! Observability is local, and so are error bars. The power flow is quadratic, so a window with little
//! redundancy may have a second solution far from the first.

use rand::SeedableRng;
use rand_chacha::ChaCha8Rng;

use super::{
    CoupledEstimator, Estimate, Status,
    fit::Fit,
    options::{Loss, Method, Settings},
    restarts::{RESOLUTION, scatter},
};
use crate::{
    error::Result,
    jacobian::{system::Origin, variables::Layout},
    metering::{Snapshot, meter::Meter, slots},
    solvers::{gauss_newton::Task, problem::misfits},
};

/// Another state fits as well if its objective is at most this much higher: odds of 90 to 1.
const AS_GOOD: f64 = 9.0;
/// It is another one if some determined load differs by this many sigmas, and by more than rounding.
const APART: f64 = 5.0;

fn objective(estimate: &Estimate) -> f64 {
    let (posterior, mut total) = (&estimate.solved().expect("own").posterior, 0.0);
    misfits(
        posterior.grid.network(),
        &posterior.window,
        &posterior.state,
        |_: Origin, residual, sigma| {
            total += (residual / sigma.max(RESOLUTION)).powi(2);
        },
    );
    total
}

/// Whether some load of `other` lies outside the error bars of both.
fn are_apart(one: &Estimate, other: &Estimate) -> bool {
    let posterior = &one.solved().expect("own").posterior;
    let (network, window) = (posterior.grid.network(), &posterior.window);
    let topology = &network.topology;
    let ports = (0..topology.buses()).flat_map(|bus| {
        slots(window.injecting[bus]).map(move |slot| bus * topology.ports_per_bus + slot)
    });
    ports.flat_map(|port| [0, 1].map(|part| Meter::of_port(topology, port, part))).any(|meter| {
        (0..window.snapshots).any(|snapshot| {
            let [a, b] = [one, other].map(|estimate| {
                estimate.solved().expect("own").measure(snapshot..snapshot + 1, &[meter])
            });
            (a.value - b.value).abs()
                > APART * a.sigma.min(b.sigma) + 1e3 * RESOLUTION * network.base_kva
        })
    })
}

impl CoupledEstimator {
    /// Searches for states other than the estimate that fit the readings as well, or better.
    ///
    /// It starts the solver `attempts` times from random unmetered loads, the same ones on every call. An
    /// empty list is evidence, not proof, that there is no other; some 50 attempts suit a small feeder. The
    /// search is by least squares on all the readings, and the best fit comes first.
    ///
    /// # Errors
    /// As for [`solve`](Self::solve).
    pub fn other_solutions(
        &self,
        snapshots: &[Snapshot],
        attempts: usize,
    ) -> Result<Vec<Estimate>> {
        let settings = Settings {
            method: Method::Auto,
            loss: Loss::LeastSquares,
            reject_bad_data: false,
            follow_steps: false,
            ..self.settings.clone()
        };
        let mut plain = self.clone();
        plain.settings = settings.clone();
        let first = plain.solve(snapshots)?;
        let (network, posterior) = (self.grid.network(), &first.solved().expect("own").posterior);
        let (layout, window, limit) =
            (Layout::of(&network.topology), &posterior.window, objective(&first) + AS_GOOD);
        let mut random = ChaCha8Rng::seed_from_u64(0);
        let mut found: Vec<Estimate> = Vec::new();
        for _ in 0..if window.slow.is_empty() { 0 } else { attempts } {
            let mut state = posterior.state.to_vec();
            scatter(&mut state, layout, window, posterior.priors.feeder_size, &mut random);
            let candidate = self.with_solver(|solver| {
                solver.restore(Task::new(network, window, 1), &mut state).then(|| {
                    solver.priors.choose(network, window, &state);
                    let mut fit = Fit {
                        state,
                        floor: posterior.floor,
                        ..Fit::new(&self.grid, &settings, snapshots, solver, window.clone())
                    };
                    fit.resume();
                    fit.into_estimate()
                })
            });
            let fits =
                |other: &Estimate| other.status() == Status::Converged && objective(other) <= limit;
            found.extend(candidate.filter(|new| {
                fits(new) && found.iter().chain([&first]).all(|old| are_apart(old, new))
            }));
        }
        found.sort_by(|a, b| objective(a).total_cmp(&objective(b)));
        Ok(found)
    }
}
