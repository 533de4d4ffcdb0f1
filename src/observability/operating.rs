//! Typical states of a window, for users who give none.

use num_complex::Complex64;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::{
    error::Result,
    grid::Grid,
    jacobian::GridState,
    metering::{Metering, slots},
    solvers::PowerFlow,
};

/// The shares of its nominal power that a metered load takes: first the usual range, then a lighter one for a
/// grid that cannot carry that.
const RANGES: [(f64, f64); 2] = [(0.5, 1.5), (0.8, 1.0)];

/// The load, in pu, that stands in for the total of a grid that gives none. It drops the voltage by about 3 %.
const STAND_IN_LOAD: f64 = 0.3;

/// The power flow with the unmetered loads at their nominal power, and the others drawn anew for each snapshot.
/// A metered place without nominal power varies about zero, by as much as the mean load does about its own.
pub(super) fn typical_states(
    grid: &Grid,
    metering: &Metering,
    snapshots: usize,
) -> Result<Vec<GridState>> {
    let (network, flow) = (grid.network(), PowerFlow::new(grid));
    let (topology, nominal) = (&network.topology, flow.solve()?);
    let is_slow = |port: &usize| {
        metering.slow_loads().binary_search_by_key(port, |load| load.port as usize).is_ok()
    };
    let ports: Vec<usize> = (0..topology.buses())
        .filter(|&bus| topology.source_at(bus).is_none())
        .flat_map(|bus| {
            slots(metering.injecting()[bus]).map(move |slot| bus * topology.ports_per_bus + slot)
        })
        .collect();
    let total = if network.total_load > 0.0 { network.total_load } else { STAND_IN_LOAD };
    let mean_load = Complex64::new(0.9, 0.4) * (total / ports.len().max(1) as f64);

    let mut dice = ChaCha8Rng::seed_from_u64(0);
    let mut varied = |(low, high): (f64, f64)| {
        let mut flow = flow.clone();
        for &port in ports.iter().filter(|port| !is_slow(port)) {
            let own = nominal.view().power[port];
            let size = if own == Complex64::ZERO { mean_load } else { own } * network.base_kva;
            let [p_kw, q_kvar] =
                [size.re, size.im].map(|x| x * (dice.random_range(low..high) - 1.0));
            if let Some(place) = grid.port_place(port) {
                flow.add_load(place, p_kw, q_kvar)?;
            }
        }
        flow.solve()
    };
    (0..snapshots).map(|_| varied(RANGES[0]).or_else(|_| varied(RANGES[1]))).collect()
}
