//! What a tracker carries forward: the mean and the covariance of the slow loads.

use faer::{Mat, Side, linalg::triangular_inverse::invert_lower_triangular};

use crate::{
    jacobian::{
        factors::Memory,
        variables::{Layout, Variable},
    },
    solvers::posterior::Posterior,
};

/// Correlations are kept within groups of this many powers, of loads that are neighbours in feeding order.
/// That is all of them on most feeders, and it keeps the cost linear on the largest.
const GROUP: usize = 256;
/// Each variance is raised by this share before it is inverted, so that what is known exactly leaves the
/// matrix positive definite in floating point.
const JITTER: f64 = 1e-12;

/// The inverse of the lower Cholesky factor; of the diagonal alone if there is no such factor.
fn whitening(covariance: &Mat<f64>) -> Mat<f64> {
    let size = covariance.nrows();
    let variance = |i: usize| covariance[(i, i)].max(1e-30);
    for jitter in [JITTER, 1e4 * JITTER] {
        let raised = Mat::from_fn(size, size, |i, j| {
            if i == j { variance(i) * (1.0 + jitter) } else { covariance[(i, j)] }
        });
        if let Ok(factor) = raised.llt(Side::Lower) {
            let mut inverse = Mat::zeros(size, size);
            invert_lower_triangular(inverse.as_mut(), factor.L(), faer::Par::Seq);
            return inverse;
        }
    }
    Mat::from_fn(size, size, |i, j| if i == j { variance(i).sqrt().recip() } else { 0.0 })
}

/// What an estimate says of the slow loads in its last snapshot.
pub(super) fn remember(posterior: &Posterior) -> Memory {
    let (layout, window) = (Layout::of(&posterior.grid.network().topology), &posterior.window);
    let unknowns = || {
        window
            .slow
            .iter()
            .map(|load| layout.index(window.snapshots - 1, Variable::Power(load.port as usize)))
    };
    let columns: Vec<_> =
        unknowns().flat_map(|index| [0, 1].map(|part| [(2 * index as u32 + part, 1.0)])).collect();
    let rows = |widened| {
        let mut rows = Vec::new();
        for group in columns.chunks(GROUP) {
            let entries = posterior
                .linear(widened)
                .factor
                .covariance_matrix(group.iter().map(|column| &column[..]));
            let (first, whitening) = (
                rows.len(),
                whitening(&Mat::from_fn(group.len(), group.len(), |i, j| entries[i][j])),
            );
            rows.extend(
                (0..group.len()).map(|i| (first, (0..=i).map(|j| whitening[(i, j)]).collect())),
            );
        }
        rows
    };
    Memory {
        mean: unknowns().map(|index| posterior.state[index]).collect(),
        whitening: [false, true].map(rows),
    }
}
