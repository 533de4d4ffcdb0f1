//! The power flow: the state that given loads and sources lead to.

mod demand;
mod holds;
mod newton;
mod radial;
mod reactive;
mod search;

use std::sync::Arc;

use num_complex::Complex64;

use self::{
    demand::{Demand, Law},
    holds::Holds,
};
use crate::{
    error::{Error, Result},
    grid::{Grid, LoadModel, Place},
    jacobian::GridState,
    metering::{ports_of, slots},
};

/// A power flow on a grid's own loads, any of which may be changed first.
///
/// It covers radial and meshed grids, one or three phases, several sources and voltage-controlled buses.
///
/// ```
/// use feederscope::{PowerFlow, feeders};
///
/// let mut flow = PowerFlow::new(&feeders::ieee34());
/// let before = flow.solve()?.voltage(890)?.magnitude_pu;
/// flow.add_load(890, -300.0, 0.0)?; // solar
/// assert!(flow.solve()?.voltage(890)?.magnitude_pu > before);
/// # Ok::<(), feederscope::Error>(())
/// ```
#[derive(Debug, Clone)]
pub struct PowerFlow {
    grid: Grid,
    injecting: Arc<Vec<u8>>,
    demand: Demand,
}

impl PowerFlow {
    /// A power flow with the grid's own loads.
    pub fn new(grid: &Grid) -> Self {
        let topology = &grid.network().topology;
        let mut injecting = topology.loaded.clone();
        topology
            .sources
            .iter()
            .for_each(|&(bus, _)| injecting[bus as usize] |= topology.live[bus as usize]);
        let mut flow = Self {
            grid: grid.clone(),
            injecting: Arc::new(injecting),
            demand: Demand::new(topology.ports()),
        };
        for load in grid.loads() {
            let Some(bus) = grid.bus_index(&load.place.bus).and_then(|bus| grid.position(bus))
            else {
                continue;
            };
            let phase = load.place.phase.filter(|_| grid.is_three_phase());
            let ports = phase.map_or(topology.live[bus], |phase| 1 << phase.slot());
            let law = load.response.clone().map_or(Law::Plain(load.model), Law::Curve);
            flow.share(bus, ports, Complex64::new(load.p_kw, load.q_kvar), &law);
        }
        flow.demand.sort();
        flow
    }

    fn share(&mut self, bus: usize, ports: u8, power_kva: Complex64, law: &Law) {
        let network = self.grid.network();
        let each = power_kva / (network.base_kva * f64::from(ports.count_ones()));
        slots(ports).for_each(|slot| {
            self.demand.add(bus * network.topology.ports_per_bus + slot, each, law.clone());
        });
    }

    /// Replaces the load of a place by a constant power, which a whole bus shares among its loaded phases.
    ///
    /// # Errors
    /// Names a place that is not in the grid, or a power that is not finite.
    pub fn set_load(
        &mut self,
        place: impl Into<Place>,
        p_kw: f64,
        q_kvar: f64,
    ) -> Result<&mut Self> {
        self.change_load(&place.into(), Complex64::new(p_kw, q_kvar), true)
    }

    /// Adds a constant power to the load of a place; generation is negative.
    ///
    /// # Errors
    /// As for [`set_load`](Self::set_load).
    pub fn add_load(
        &mut self,
        place: impl Into<Place>,
        p_kw: f64,
        q_kvar: f64,
    ) -> Result<&mut Self> {
        self.change_load(&place.into(), Complex64::new(p_kw, q_kvar), false)
    }

    fn change_load(
        &mut self,
        place: &Place,
        power_kva: Complex64,
        replace: bool,
    ) -> Result<&mut Self> {
        if !power_kva.is_finite() {
            return Err(Error::grid(format!("load at bus {place}"), "its power must be finite"));
        }
        if let Some((bus, mut ports)) = ports_of(&self.grid, place, "a load")? {
            let per_bus = self.grid.network().topology.ports_per_bus;
            // Across both legs of a split-phase service that has no such load, it is the legs' own.
            let loaded = self.grid.network().topology.loaded[bus];
            let phase =
                place.phase.filter(|phase| !phase.is_delta() || loaded >> phase.slot() & 1 == 1);
            if let Some(phase) = phase {
                ports = 1 << phase.slot();
            }
            if replace {
                let cleared = if phase.is_none() { self.injecting[bus] } else { ports };
                slots(cleared).for_each(|slot| self.demand.clear(bus * per_bus + slot));
            }
            if self.injecting[bus] & ports != ports {
                Arc::make_mut(&mut self.injecting)[bus] |= ports;
            }
            self.share(bus, ports, power_kva, &Law::Plain(LoadModel::ConstantPower));
        }
        Ok(self)
    }

    /// Solves it, to rounding error. Of several solutions it gives the one that the grid operates at, and
    /// never a collapsed one.
    ///
    /// # Errors
    /// [`Error::NoSolution`] if the voltage collapses before the loads are reached: it says at what share of
    /// them, and where. [`Error::NotConverged`] if there is neither a solution nor such evidence.
    /// [`Error::InvalidGrid`] names a bus whose ideal sources or generators ask for different voltages.
    pub fn solve(&self) -> Result<GridState> {
        let state = reactive::solve(self, Holds::of(&self.grid)?)?;
        Ok(GridState::new(self.grid.clone(), self.injecting.clone(), Arc::new(state), 0))
    }

    fn state(&self, holds: &Holds) -> Result<Vec<Complex64>> {
        radial::solve(self, holds).map_or_else(|| search::solve(self, holds), Ok)
    }
}
