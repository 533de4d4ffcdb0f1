//! Small square matrices over an element's conductors.

use std::ops::{Index, IndexMut};

use num_complex::Complex64;

use super::syntax::Said;

#[derive(Debug, Clone)]
pub(super) struct Dense {
    order: usize,
    entries: Vec<Complex64>,
}

impl Dense {
    pub fn from_fn(order: usize, mut entry: impl FnMut(usize, usize) -> Complex64) -> Self {
        Self { order, entries: (0..order * order).map(|k| entry(k / order, k % order)).collect() }
    }

    /// The matrix with the given zero and positive sequence. For one conductor it is the positive sequence.
    pub fn from_sequences(order: usize, zero: Complex64, positive: Complex64) -> Self {
        let mutual = if order == 1 { Complex64::ZERO } else { (zero - positive) / 3.0 };
        Self::from_fn(order, |i, j| if i == j { positive + mutual } else { mutual })
    }

    pub fn diagonal(order: usize, entry: Complex64) -> Self {
        Self::from_sequences(order, entry, entry)
    }

    pub fn order(&self) -> usize {
        self.order
    }

    pub fn map(&self, change: impl Fn(Complex64) -> Complex64) -> Self {
        Self::from_fn(self.order, |i, j| change(self[(i, j)]))
    }

    /// The rows and columns that are listed.
    pub fn select(&self, kept: &[usize]) -> Self {
        Self::from_fn(kept.len(), |i, j| self[(kept[i], kept[j])])
    }

    /// Exchanges the roles of input and output at one conductor: a step of Gauss-Jordan elimination.
    fn exchange(&mut self, k: usize) -> Said<()> {
        let pivot = self[(k, k)].inv();
        if !pivot.is_finite() {
            return Err("its matrix is singular".into());
        }
        *self = Self::from_fn(self.order, |i, j| match (i == k, j == k) {
            (true, true) => pivot,
            (true, false) => -self[(k, j)] * pivot,
            (false, true) => self[(i, k)] * pivot,
            (false, false) => self[(i, j)] - self[(i, k)] * self[(k, j)] * pivot,
        });
        Ok(())
    }

    /// Kron's reduction to the listed conductors: the others have no voltage across them.
    pub fn reduce(&self, kept: &[usize]) -> Said<Self> {
        let mut reduced = self.clone();
        (0..self.order).filter(|k| !kept.contains(k)).try_for_each(|k| reduced.exchange(k))?;
        Ok(reduced.select(kept))
    }

    /// The inverse. Impedances and potential coefficients are definite, so they need no pivoting.
    pub fn inverse(&self) -> Said<Self> {
        let mut inverse = self.clone();
        (0..self.order).try_for_each(|k| inverse.exchange(k))?;
        Ok(inverse)
    }
}

impl Index<(usize, usize)> for Dense {
    type Output = Complex64;

    fn index(&self, (i, j): (usize, usize)) -> &Complex64 {
        &self.entries[i * self.order + j]
    }
}

impl IndexMut<(usize, usize)> for Dense {
    fn index_mut(&mut self, (i, j): (usize, usize)) -> &mut Complex64 {
        &mut self.entries[i * self.order + j]
    }
}
