//! The relaxation of one window, and its solution.

use std::{fmt, sync::Arc};

use num_complex::Complex64;

use super::{
    Block, ConeForm, Constraint, RelaxationOptions, Terms, Variable, blocks,
    cliques::Cliques,
    flows::{Positions, is_tie},
    formulation, recovery,
};
use crate::{
    error::{Error, Result},
    grid::Grid,
    jacobian::{GridState, Part, variables::Layout, window::Window},
    metering::{Metering, Snapshot},
};

/// The default weight of the regulariser, per pu of the network's own base: the paper's figure.
const DEFAULT_ALPHA: f64 = 2.0;

/// The convex problem of some snapshots, in real variables `x`:
///
/// ```text
/// minimise    Σ f(ε / σ) + regulariser(x)     with f the square or the absolute value
/// subject to  each constraint, and each block ⪰ 0
/// ```
///
/// Without noisy readings it is the paper's coupled power flow, and with them its coupled state estimation.
/// See the [module](super) for an example.
#[derive(Clone)]
pub struct Relaxation {
    grid: Grid,
    options: RelaxationOptions,
    snapshots: usize,
    injecting: Arc<Vec<u8>>,
    positions: Positions,
    variables: Vec<Variable>,
    constraints: Vec<Constraint>,
    blocks: Vec<Block>,
    regulariser: Terms,
    /// The regulariser's weight per pu.
    alpha: f64,
}

/// The optimum of a [`Relaxation`].
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Solution {
    /// The state of each snapshot. It obeys the power flow only as far as the rank is one.
    pub states: Vec<GridState>,
    /// How far the worst snapshot is from rank one, where it is zero.
    ///
    /// It is the power that the branches lose beyond what their flows explain, `Σ |z|·(ℓ − |S|² / w)`, over the
    /// largest flow. Below about 1e-4 it is the solver's tolerance.
    pub rank_one_gap: f64,
    /// The cost: the misfit plus the regulariser.
    pub objective: f64,
    /// The value of each of [`Relaxation::variables`].
    pub values: Vec<f64>,
    /// The number of interior-point steps.
    pub iterations: usize,
    pub(crate) converged: bool,
}

impl Solution {
    /// Whether the solver reached the optimum. If not, the rest is its last iterate.
    pub fn converged(&self) -> bool {
        self.converged
    }
}

impl Relaxation {
    /// Formulates the relaxation of successive snapshots.
    ///
    /// # Errors
    /// Names a reading or option that is out of range. [`Error::Unsupported`] says what to use for a
    /// three-phase grid, for readings of currents and angles, and for a meshed grid without the `psd` feature.
    pub fn new(
        grid: &Grid,
        metering: &Metering,
        snapshots: &[Snapshot],
        options: &RelaxationOptions,
    ) -> Result<Self> {
        metering.require_grid(grid)?;
        Self::of_window(grid, &Window::new(grid, metering, snapshots)?, options)
    }

    pub(crate) fn of_window(
        grid: &Grid,
        window: &Window,
        options: &RelaxationOptions,
    ) -> Result<Self> {
        options.check()?;
        if grid.is_three_phase() {
            return Err(Error::unsupported(
                "the relaxation of a three-phase grid",
                "it covers balanced grids; use Method::Auto or Method::Newton",
            ));
        }
        let (network, topology) = (grid.network(), &grid.network().topology);
        let is_tree = topology.links() == topology.buses() && options.cone_form != ConeForm::Dense;
        let cliques = (!is_tree).then(|| Cliques::new(grid, options.cone_form)).transpose()?;
        let positions = Positions::new(grid);
        let mut constraints =
            formulation::constraints(grid, window, &positions, options.consume_only)?;
        let mut variables: Vec<Variable> = (0..window.snapshots)
            .flat_map(|snapshot| {
                let unknowns = positions.unknowns.iter().cloned();
                unknowns.map(move |unknown| Variable { snapshot, unknown })
            })
            .collect();
        let alpha = options.alpha.map_or(DEFAULT_ALPHA, |alpha| alpha * network.base_kva / 1e3);
        let (mut blocks, mut regulariser) = (Vec::new(), Vec::new());
        for snapshot in 0..window.snapshots {
            let flows = positions.snapshot(network, snapshot);
            regulariser.extend((flows.regulariser() * alpha).part(Part::Real));
            if let Some(cliques) = &cliques {
                let (variables, constraints, blocks) =
                    (&mut variables, &mut constraints, &mut blocks);
                blocks::Writer { grid, cliques, flows, snapshot, variables, constraints, blocks }
                    .write();
            } else {
                let lines = topology.real_links().filter(|&link| !is_tie(network, link));
                blocks.extend(lines.map(|link| blocks::of_link(&flows, link)));
            }
        }
        Ok(Self {
            grid: grid.clone(),
            options: options.clone(),
            snapshots: window.snapshots,
            injecting: Arc::new(window.injecting.clone()),
            positions,
            variables,
            constraints,
            blocks,
            regulariser,
            alpha,
        })
    }

    /// The power that is 1 pu in all its figures. It follows from the grid's impedances, not from its base.
    pub fn base_kva(&self) -> f64 {
        self.grid.network().base_kva
    }

    /// The variables, to whose positions all [`Terms`] refer.
    pub fn variables(&self) -> &[Variable] {
        &self.variables
    }

    /// The linear constraints, the readings first.
    pub fn constraints(&self) -> &[Constraint] {
        &self.constraints
    }

    /// The matrices that must be positive semidefinite.
    pub fn blocks(&self) -> &[Block] {
        &self.blocks
    }

    /// The linear part of the cost: `α·Tr(M·V)`, summed over the snapshots.
    pub fn regulariser(&self) -> &[(usize, f64)] {
        &self.regulariser
    }

    pub(crate) fn alpha(&self) -> f64 {
        self.alpha
    }

    pub(crate) fn options(&self) -> &RelaxationOptions {
        &self.options
    }

    /// The window's state at the given values of the variables, and the largest rank-one gap.
    pub(crate) fn recover(&self, values: &[f64]) -> (Vec<Complex64>, f64) {
        let network = self.grid.network();
        let layout = Layout::of(&network.topology);
        let mut state = vec![Complex64::ZERO; layout.stride * self.snapshots];
        let gaps = (0..self.snapshots).map(|snapshot| {
            let flows = self.positions.snapshot(network, snapshot);
            recovery::recover(
                &flows,
                &self.injecting,
                values,
                layout.view_mut(&mut state, snapshot),
            )
        });
        let gap = gaps.fold(0.0, f64::max);
        (state, gap)
    }

    /// The snapshots of a window's state.
    pub(crate) fn states(&self, state: Vec<Complex64>) -> Vec<GridState> {
        let state = Arc::new(state);
        (0..self.snapshots)
            .map(|t| GridState::new(self.grid.clone(), self.injecting.clone(), state.clone(), t))
            .collect()
    }
}

impl fmt::Debug for Relaxation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Relaxation")
            .field("variables", &self.variables.len())
            .field("constraints", &self.constraints.len())
            .field("blocks", &self.blocks.len())
            .finish_non_exhaustive()
    }
}
