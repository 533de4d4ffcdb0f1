//! From gradients by the signals to those by the adjustments.
//!
//! An adjustment adds its terms to the laws, each in proportion to the voltage or current that it multiplies.

use super::{Circuit, Transfer};
use crate::learning::dense::{Matrix, add_product, column, dot, product};

/// A sum of `gradientᵀ·signals(drives)` over many pairs of the two, which is to be differentiated by the adjustments.
///
/// A reduced circuit sums their outer products, which are small, and a sparse one what they come to for each term.
pub(in crate::learning) struct Pairs(pub Matrix);

impl Circuit {
    /// The gradients by the adjustments, at some drives that are held, of the gradients by the terms with which
    /// each column ends.
    pub fn weigh_terms(&self, by_terms: &Matrix, drives: &[f64]) -> Matrix {
        let values = self.to_terms.forward(column(drives));
        let values = values.col_as_slice(0);
        let mut result = Matrix::zeros(self.terms.len(), by_terms.ncols());
        for column in 0..by_terms.ncols() {
            let parts = &by_terms.col_as_slice(column)[by_terms.nrows() - values.len()..];
            for (sum, own) in result.col_as_slice_mut(column).iter_mut().zip(&self.terms) {
                for k in 2 * own.start..2 * own.end {
                    *sum += parts[k] * values[k];
                }
            }
        }
        result
    }

    /// The same for gradients by a change that is forced upon the signals.
    pub fn by_adjustments(&self, by_signals: &Matrix, drives: &[f64]) -> Matrix {
        match &self.from_terms {
            Transfer::Reduced(matrix) => {
                product(self.weigh_terms(matrix, drives).as_ref(), by_signals.as_ref())
            }
            sparse => self.weigh_terms(&sparse.back(by_signals), drives),
        }
    }

    fn term_parts(&self) -> usize {
        2 * self.terms.last().map_or(0, |own| own.end)
    }

    pub fn no_pairs(&self) -> Pairs {
        Pairs(match self.from_terms {
            Transfer::Reduced(_) => Matrix::zeros(2 * self.signals.len(), 2 * self.drives),
            Transfer::Sparse(..) => Matrix::zeros(self.term_parts(), 1),
        })
    }

    /// Adds each column of gradients with that of drives.
    pub fn add_pairs(&self, Pairs(sum): &mut Pairs, by_signals: &Matrix, drives: &Matrix) {
        if let Transfer::Reduced(_) = self.from_terms {
            return add_product(sum, 1.0, by_signals.as_ref(), drives.transpose());
        }
        let (by_terms, values) =
            (self.from_terms.back(by_signals), self.to_terms.forward(drives.as_ref()));
        for k in 0..drives.ncols() {
            let both = by_terms.col_as_slice(k).iter().zip(values.col_as_slice(k));
            sum.col_as_slice_mut(0).iter_mut().zip(both).for_each(|(sum, (a, b))| *sum += a * b);
        }
    }

    /// The sum's derivative by each adjustment.
    pub fn differentiate(&self, Pairs(sum): &Pairs) -> Vec<f64> {
        let parts = match (&self.from_terms, &self.to_terms) {
            (Transfer::Reduced(from), Transfer::Reduced(to)) => {
                let weighted = product(sum.transpose(), from.transpose());
                (0..to.ncols()).map(|k| dot(weighted.col_as_slice(k), to.col_as_slice(k))).collect()
            }
            _ => sum.col_as_slice(0).to_vec(),
        };
        self.terms.iter().map(|own| parts[2 * own.start..2 * own.end].iter().sum()).collect()
    }
}
