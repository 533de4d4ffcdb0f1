//! The unknowns that belong to the whole history, and what is believed of them beforehand.

use std::collections::BTreeMap;

use rustc_hash::FxHashMap;
use serde::{Deserialize, Serialize};

use crate::learning::{
    dense::{Matrix, inverse, product, times, whitener},
    loads::Guess,
};

/// A figure that is either given or the constant at some position.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(in crate::learning) enum Parameter {
    Fixed(f64),
    Free(usize),
}

impl Parameter {
    #[inline]
    pub fn at(self, values: &[f64]) -> f64 {
        match self {
            Self::Fixed(value) => value,
            Self::Free(constant) => values[constant],
        }
    }

    #[inline]
    pub fn free(self) -> Option<usize> {
        match self {
            Self::Fixed(_) => None,
            Self::Free(constant) => Some(constant),
        }
    }
}

/// What a constant is, and of what, in the user's ids.
#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(in crate::learning) struct Key {
    pub what: String,
    pub of: String,
}

impl std::fmt::Display for Key {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "{} {}", self.what, self.of)
    }
}

impl Key {
    pub fn new(what: &str, of: &dyn std::fmt::Display) -> Self {
        Self { what: what.into(), of: of.to_string() }
    }

    /// Whether it is of a variance. Those act through the weights of the readings, and not through their values.
    pub fn is_of_variance(&self) -> bool {
        self.what.ends_with("spread") || self.what.ends_with("memory")
    }
}

/// A joint Gaussian belief about some constants.
#[derive(Debug, Clone, PartialEq)]
pub(in crate::learning) struct Belief {
    pub keys: Vec<Key>,
    pub values: Vec<f64>,
    /// The covariance is `root·rootᵀ`, and the root is upper triangular.
    pub root: Matrix,
}

impl Belief {
    pub fn sigma(&self, constant: usize) -> f64 {
        (constant..self.keys.len()).map(|k| self.root[(constant, k)].powi(2)).sum::<f64>().sqrt()
    }

    pub fn guess_of_sum(&self, parts: &[Parameter]) -> Guess {
        let along = |k: usize| {
            parts.iter().filter_map(|part| Some(self.root[(part.free()?, k)])).sum::<f64>()
        };
        let variance: f64 = (0..self.keys.len()).map(|k| along(k).powi(2)).sum();
        Guess::new(parts.iter().map(|part| part.at(&self.values)).sum(), variance.sqrt())
    }

    pub fn guess(&self, parameter: Parameter) -> Guess {
        Guess::new(
            parameter.at(&self.values),
            parameter.free().map_or(0.0, |constant| self.sigma(constant)),
        )
    }
}

/// A linear combination of constants that is known beforehand.
#[derive(Debug, Clone)]
pub(in crate::learning) struct PseudoMeasurement {
    pub terms: Vec<(usize, f64)>,
    pub known: Guess,
}

/// The constants of a problem. Those of an earlier belief come first, whether or not anything uses them.
#[derive(Debug, Clone, Default)]
pub(in crate::learning) struct Constants {
    pub keys: Vec<Key>,
    /// Each one's prior, taken alone.
    pub priors: Vec<Guess>,
    pub pseudo_measurements: Vec<PseudoMeasurement>,
    /// The sigma that each widened constant would have had.
    pub usual_sigmas: FxHashMap<usize, f64>,
    widened: BTreeMap<String, f64>,
    earlier: Option<Matrix>,
    positions: FxHashMap<Key, usize>,
}

/// The prior in the form `−½·(x − mean)ᵀ·information·(x − mean)`.
pub(in crate::learning) struct Prior {
    pub mean: Vec<f64>,
    pub information: Matrix,
    pub log_determinant: f64,
}

impl Constants {
    /// A new constant with a name among the `widened` gets that sigma.
    pub fn after(earlier: Option<&Belief>, widened: &BTreeMap<String, f64>) -> Self {
        let fresh = Self { widened: widened.clone(), ..Self::default() };
        let Some(earlier) = earlier else { return fresh };
        Self {
            keys: earlier.keys.clone(),
            priors: (0..earlier.keys.len()).map(|k| earlier.guess(Parameter::Free(k))).collect(),

            earlier: Some(earlier.root.clone()),
            positions: earlier.keys.iter().cloned().zip(0..).collect(),
            ..fresh
        }
    }

    pub fn len(&self) -> usize {
        self.keys.len()
    }

    /// How many are of the earlier belief.
    pub fn inherited(&self) -> usize {
        self.earlier.as_ref().map_or(0, Matrix::nrows)
    }

    pub fn position(&self, key: &Key) -> Option<usize> {
        self.positions.get(key).copied()
    }

    /// The constant with a key, which is added unless it is there or its prior leaves no doubt.
    pub fn add(&mut self, what: &str, of: &dyn std::fmt::Display, mut prior: Guess) -> Parameter {
        let key = Key::new(what, of);
        if let Some(constant) = self.position(&key) {
            return Parameter::Free(constant);
        }
        if !prior.sigma.is_normal() {
            return Parameter::Fixed(prior.value);
        }
        if let Some(sigma) = self.widened.get(&key.to_string()).filter(|sigma| sigma.is_normal()) {
            self.usual_sigmas.insert(self.keys.len(), std::mem::replace(&mut prior.sigma, *sigma));
        }
        self.positions.insert(key.clone(), self.keys.len());
        self.keys.push(key);
        self.priors.push(prior);
        Parameter::Free(self.keys.len() - 1)
    }

    /// The belief that the earlier one and the further priors make up, without the pseudo-measurements.
    pub fn belief(&self) -> Belief {
        let known = self.inherited();
        let entry = |row: usize, column: usize| match &self.earlier {
            Some(root) if row < known && column < known => root[(row, column)],
            _ if row == column => self.priors[row].sigma,
            _ => 0.0,
        };
        let values = self.priors.iter().map(|prior| prior.value).collect();
        Belief {
            keys: self.keys.clone(),
            values,
            root: Matrix::from_fn(self.len(), self.len(), entry),
        }
    }

    pub fn prior(&self) -> Option<Prior> {
        let mut mean: Vec<f64> = self.priors.iter().map(|prior| prior.value).collect();
        let mut information = Matrix::zeros(self.len(), self.len());
        self.priors
            .iter()
            .enumerate()
            .for_each(|(k, prior)| information[(k, k)] = prior.sigma.powi(-2));
        if let Some(root) = &self.earlier {
            let mut whitening = Matrix::zeros(root.nrows(), root.nrows());
            faer::linalg::triangular_inverse::invert_upper_triangular(
                whitening.as_mut(),
                root.as_ref(),
                faer::Par::Seq,
            );
            let known = product(whitening.transpose(), whitening.as_ref());
            information.submatrix_mut(0, 0, root.nrows(), root.nrows()).copy_from(&known);
        }
        if !self.pseudo_measurements.is_empty() {
            let mut pull = vec![0.0; self.len()];
            for PseudoMeasurement { terms, known } in &self.pseudo_measurements {
                let missed =
                    known.value - terms.iter().map(|&(k, factor)| factor * mean[k]).sum::<f64>();
                for &(row, factor) in terms {
                    let weighted = factor / known.sigma.powi(2);
                    pull[row] += weighted * missed;
                    terms.iter().for_each(|&(column, other)| {
                        information[(row, column)] += weighted * other
                    });
                }
            }
            crate::learning::dense::add_scaled(
                &mut mean,
                1.0,
                &times(inverse(&information)?.as_ref(), &pull),
            );
        }
        Some(Prior { mean, log_determinant: whitener(&information)?.1, information })
    }
}
