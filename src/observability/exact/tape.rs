//! A linear map kept as the steps that compute it, so that it and its transpose run in linear time.

use num_traits::Zero;

use super::field::{Field, Fp};
use crate::grid::network::NONE;

/// `x[to] ← keep·x[to] + take·x[from]`.
#[derive(Clone, Copy)]
pub(super) struct Step<F> {
    pub to: u32,
    pub from: u32,
    pub keep: F,
    pub take: F,
}

impl<F: Field> Step<F> {
    #[inline]
    pub fn apply(&self, x: &mut [F]) {
        let (to, from) = (self.to as usize, self.from as usize);
        x[to] = F::combine(self.keep, x[to], self.take, x[from]);
    }

    #[inline]
    pub fn apply_transposed(&self, weights: &mut [F]) {
        let weight = weights[self.to as usize];
        if !weight.is_zero() {
            weights[self.from as usize] += self.take * weight;
            weights[self.to as usize] = self.keep * weight;
        }
    }
}

/// Steps over some cells, with the cells of the inputs (end 0) and of the outputs (end 1).
pub(super) struct Tape {
    steps: Vec<Step<Fp>>,
    cells: usize,
    ends: [Vec<u32>; 2],
}

impl Tape {
    /// Keeps those of the steps that an input reaches, which random inputs show.
    pub fn record(
        steps: impl Iterator<Item = Step<Fp>>,
        cells: usize,
        ends: [Vec<u32>; 2],
        mut random: impl FnMut() -> Fp,
    ) -> Self {
        let mut x = vec![Fp::zero(); cells];
        ends[0].iter().for_each(|&cell| x[cell as usize] = random());
        let steps = steps.filter(|step| {
            let is_reached = !(x[step.to as usize].is_zero() && x[step.from as usize].is_zero());
            step.apply(&mut x);
            is_reached
        });
        Self { steps: steps.collect(), cells, ends }
    }

    /// The map to some of the outputs, with only the steps and cells that reach them.
    pub fn narrowed(
        &self,
        outputs: impl Iterator<Item = usize>,
        mut random: impl FnMut() -> Fp,
    ) -> Self {
        let mut ends = [self.ends[0].clone(), outputs.map(|k| self.ends[1][k]).collect()];
        let mut weights = vec![Fp::zero(); self.cells];
        ends[1].iter().for_each(|&cell| weights[cell as usize] = random());
        let reaching = self.steps.iter().rev().filter(|step| {
            step.apply_transposed(&mut weights);
            !weights[step.to as usize].is_zero()
        });
        let mut steps: Vec<_> = reaching.copied().collect();
        steps.reverse();

        let (mut renamed, mut cells) = (vec![NONE; self.cells], 0);
        let in_steps = steps.iter_mut().flat_map(|step| [&mut step.to, &mut step.from]);
        for cell in in_steps.chain(ends.iter_mut().flatten()) {
            if renamed[*cell as usize] == NONE {
                renamed[*cell as usize] = cells as u32;
                cells += 1;
            }
            *cell = renamed[*cell as usize];
        }
        Self { steps, cells, ends }
    }

    /// Takes values at one end to the other: through the map from end 0, and through its transpose from end 1.
    pub fn carry(&self, end: usize, values: &[Fp]) -> Vec<Fp> {
        let mut x = vec![Fp::zero(); self.cells];
        self.ends[end].iter().zip(values).for_each(|(&cell, &value)| x[cell as usize] = value);
        if end == 0 {
            self.steps.iter().for_each(|step| step.apply(&mut x));
        } else {
            self.steps.iter().rev().for_each(|step| step.apply_transposed(&mut x));
        }
        self.ends[1 - end].iter().map(|&cell| x[cell as usize]).collect()
    }
}
