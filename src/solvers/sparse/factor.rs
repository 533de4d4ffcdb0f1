//! The triangular factor of a linearised problem, and the step that it gives.

use super::{
    Plan,
    front::{Eliminated, Front},
};
use crate::jacobian::system::System;

/// What one row asks of a step: `gradient·step = residual ± sigma`.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) struct Target {
    pub residual: f64,
    /// Zero for an exact row, and infinite for one that is left out.
    pub sigma: f64,
}

/// Where one front's part of the factor lies.
#[derive(Debug, Clone, Copy, Default)]
struct Extent {
    columns: usize,
    rows: usize,
    sigmas: usize,
}

/// One front's part of the factor: row `k` says `x[k] + Σ_{j>k} row[j]·x[j] = row[last] ± sigmas[k]`.
#[derive(Debug, Clone, Copy)]
pub(super) struct Triangle<'a> {
    pub columns: &'a [u32],
    pub rows: &'a [f64],
    pub sigmas: &'a [f64],
}

impl Triangle<'_> {
    #[inline]
    pub fn row(&self, pivot: usize) -> &[f64] {
        &self.rows[pivot * (self.columns.len() + 1)..][..=self.columns.len()]
    }
}

/// The factor. It keeps its memory from one factorisation to the next.
#[derive(Debug, Default)]
pub(crate) struct Factor {
    pub(super) width: usize,
    extents: Vec<Extent>,
    columns: Vec<u32>,
    rows: Vec<f64>,
    sigmas: Vec<f64>,
    /// For each column, the front that did eliminate it.
    pub(super) eliminated_in: Vec<u32>,
    position: Vec<u32>,
    /// What each front leaves to its parent, as a position in `pool` and the number of columns it eliminated.
    leftovers: Vec<(usize, usize)>,
    pool: Vec<Front>,
    idle: Vec<usize>,
    done: Eliminated,
}

impl Factor {
    /// Factorises `system`, whose pattern `plan` was made for.
    pub fn compute(&mut self, plan: &Plan, system: &System, targets: &[Target]) {
        self.width = system.columns;
        self.position.resize(system.columns, 0);
        self.eliminated_in.resize(system.columns, 0);
        self.extents.clear();
        self.extents.push(Extent::default());
        self.columns.clear();
        self.rows.clear();
        self.sigmas.clear();
        self.leftovers.clear();
        self.idle.clear();
        self.idle.extend(0..self.pool.len());

        let lightest = 1.0
            / targets
                .iter()
                .map(|target| target.sigma)
                .filter(|sigma| sigma.is_finite())
                .fold(0.0, f64::max);
        for index in 0..plan.fronts() {
            let slot = self.idle.pop().unwrap_or_else(|| {
                self.pool.push(Front::default());
                self.pool.len() - 1
            });
            let mut front = std::mem::take(&mut self.pool[slot]);
            let frontal = self.list_columns(plan, index, &mut front);
            self.gather_children(plan, index, &mut front);
            let stride = front.stride();
            for &row in plan.rows.get(index) {
                let Target { residual, sigma } = targets[row as usize];
                let (rows, weight) = if sigma == 0.0 {
                    (&mut front.exact, 1.0)
                } else {
                    (&mut front.weighted, 1.0 / sigma)
                };
                let start = rows.len();
                rows.resize(start + stride, 0.0);
                for &(column, value) in system.row(row as usize) {
                    rows[start + self.position[column as usize] as usize] += weight * value;
                }
                rows[start + stride - 1] = weight * residual;
            }

            front.eliminate(frontal, lightest, &mut self.done);
            let eliminated = self.done.sigmas.len();
            front.columns[..eliminated]
                .iter()
                .for_each(|&column| self.eliminated_in[column as usize] = index as u32);
            self.columns.extend(&front.columns);
            self.rows.extend(&self.done.rows);
            self.sigmas.extend(&self.done.sigmas);
            self.extents.push(Extent {
                columns: self.columns.len(),
                rows: self.rows.len(),
                sigmas: self.sigmas.len(),
            });
            self.pool[slot] = front;
            self.leftovers.push((slot, eliminated));
            if plan.separators.get(index).is_empty() {
                self.idle.push(slot);
            }
        }
    }

    /// Lists a front's columns, and returns how many of them, from the first, it may eliminate.
    fn list_columns(&mut self, plan: &Plan, index: usize, front: &mut Front) -> usize {
        front.columns.clear();
        for &child in plan.children.get(index) {
            let (slot, eliminated) = self.leftovers[child as usize];
            let left = &self.pool[slot].columns[eliminated..];
            if left.len() > 2 * plan.separators.get(child as usize).len() {
                front.columns.extend(
                    left.iter().filter(|&&column| plan.front_of[column as usize / 2] <= child),
                );
            }
        }
        let pair = |&unknown: &u32| [2 * unknown, 2 * unknown + 1];
        front.columns.extend(plan.pivots.get(index).iter().flat_map(pair));
        let frontal = front.columns.len();
        front.columns.extend(plan.separators.get(index).iter().flat_map(pair));
        front
            .columns
            .iter()
            .zip(0..)
            .for_each(|(&column, position)| self.position[column as usize] = position);
        frontal
    }

    fn gather_children(&mut self, plan: &Plan, index: usize, front: &mut Front) {
        let stride = front.stride();
        front.exact.clear();
        front.weighted.clear();
        for &child in plan.children.get(index) {
            let (slot, eliminated) = self.leftovers[child as usize];
            let left = &self.pool[slot];
            let columns = &left.columns[eliminated..];
            for (source, target) in
                [(&left.exact, &mut front.exact), (&left.weighted, &mut front.weighted)]
            {
                for row in source.chunks_exact(left.stride()).map(|row| &row[eliminated..]) {
                    // A row without entries was redundant.
                    if row[..columns.len()].iter().rev().any(|&entry| entry != 0.0) {
                        let start = target.len();
                        target.resize(start + stride, 0.0);
                        let target = &mut target[start..];
                        columns.iter().zip(row).for_each(|(&c, &entry)| {
                            target[self.position[c as usize] as usize] = entry
                        });
                        target[stride - 1] = row[columns.len()];
                    }
                }
            }
            self.idle.push(slot);
        }
    }

    pub(super) fn fronts(&self) -> usize {
        self.extents.len().saturating_sub(1)
    }

    #[inline]
    pub(super) fn triangle(&self, front: usize) -> Triangle<'_> {
        let (start, end) = (self.extents[front], self.extents[front + 1]);
        Triangle {
            columns: &self.columns[start.columns..end.columns],
            rows: &self.rows[start.rows..end.rows],
            sigmas: &self.sigmas[start.sigmas..end.sigmas],
        }
    }

    /// The step that meets the exact rows and minimises the others.
    pub fn solve(&self, solution: &mut Vec<f64>) {
        solution.clear();
        solution.resize(self.width, 0.0);
        let mut local = Vec::new();
        for front in (0..self.fronts()).rev() {
            let triangle = self.triangle(front);
            local.clear();
            local.extend(triangle.columns.iter().map(|&column| solution[column as usize]));
            for pivot in (0..triangle.sigmas.len()).rev() {
                let known: f64 = triangle.row(pivot)[pivot + 1..]
                    .iter()
                    .zip(&local[pivot + 1..])
                    .map(|(r, x)| r * x)
                    .sum();
                local[pivot] = triangle.row(pivot)[triangle.columns.len()] - known;
                solution[triangle.columns[pivot] as usize] = local[pivot];
            }
        }
    }

    /// Frees the memory that only a further factorisation would use.
    pub fn shrink(&mut self) {
        (self.pool, self.position, self.leftovers, self.done) = Default::default();
    }
}
