//! What a tracker remembers of the slow loads: their mean and covariance.

use faer::{Mat, Side, linalg::triangular_inverse::invert_lower_triangular};

use crate::{
    jacobian::{
        system::{Origin, System},
        variables::{Layout, Variable},
    },
    solvers::{linear::Linear, posterior::Posterior, priors::Memory, problem::WIDENING},
};

/// Correlations are kept within groups of this many powers, of loads that are neighbours in feeding order.
/// That is all of them on most feeders, and it keeps the cost linear on the largest.
const GROUP: usize = 256;
/// Each variance is raised by this share before it is inverted, so that what is known exactly leaves the
/// matrix positive definite in floating point.
const JITTER: f64 = 1e-12;

/// The belief about each slow load's active and reactive power, in the order of the metering's slow loads.
#[derive(Debug, Clone)]
pub(super) struct Belief {
    pub mean: Vec<f64>,
    /// For each group, the covariance with the broad priors as they are and widened.
    groups: Vec<[Mat<f64>; 2]>,
    /// The width of a broad prior.
    breadth: f64,
}

/// The evidence that one power jumped.
pub(super) struct Surprise {
    pub position: usize,
    /// The fall in the objective if it were let go.
    pub chi_square: f64,
    /// How far it would then go, in pu.
    pub size: f64,
}

/// The columns of the slow loads' powers in one snapshot.
fn columns(
    layout: Layout,
    snapshot: usize,
    ports: impl Iterator<Item = u32>,
) -> Vec<[(u32, f64); 1]> {
    let first = |port: u32| 2 * layout.index(snapshot, Variable::Power(port as usize)) as u32;
    ports.flat_map(|port| [[(first(port), 1.0)], [(first(port) + 1, 1.0)]]).collect()
}

fn covariance(linear: &Linear, columns: &[[(u32, f64); 1]]) -> Mat<f64> {
    let entries = linear.factor.covariance_matrix(columns.iter().map(|column| &column[..]));
    Mat::from_fn(columns.len(), columns.len(), |i, j| entries[i][j])
}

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

impl Belief {
    /// What an estimate says of its last snapshot.
    pub fn of(posterior: &Posterior) -> Self {
        let layout = Layout::of(&posterior.grid.network().topology);
        let columns = columns(
            layout,
            posterior.window.snapshots - 1,
            posterior.window.slow.iter().map(|load| load.port),
        );
        let value = |column: u32| {
            let power = posterior.state[column as usize / 2];
            if column.is_multiple_of(2) { power.re } else { power.im }
        };
        Self {
            mean: columns.iter().map(|column| value(column[0].0)).collect(),
            groups: columns
                .chunks(GROUP)
                .map(|group| {
                    [false, true].map(|widened| covariance(posterior.linear(widened), group))
                })
                .collect(),
            breadth: posterior.priors.feeder_size,
        }
    }

    /// The same with half the information.
    pub fn halved(mut self) -> Self {
        self.groups.iter_mut().flatten().for_each(|covariance| *covariance *= faer::Scale(2.0));
        self
    }

    /// Adds a change of the given sigma to one power. An infinite one forgets it.
    pub fn blur(&mut self, position: usize, sigma: f64) {
        let (group, at) = (&mut self.groups[position / GROUP], position % GROUP);
        for (covariance, widening) in group.iter_mut().zip([1.0, WIDENING]) {
            covariance[(at, at)] += sigma.min(self.breadth * widening).powi(2);
        }
    }

    /// The belief as rows for the solver.
    pub fn to_memory(&self) -> Memory {
        let rows =
            |widened: usize| {
                let mut rows = System::default();
                for (index, group) in self.groups.iter().enumerate() {
                    let whitening = whitening(&group[widened]);
                    for row in 0..whitening.nrows() {
                        rows.entries.extend((0..=row).map(|column| {
                            ((index * GROUP + column) as u32, whitening[(row, column)])
                        }));
                        rows.end_row(Origin::Prior, 0.0);
                    }
                }
                rows
            };
        Memory { mean: self.mean.clone(), whitening: [rows(0), rows(1)] }
    }

    /// How surprised it is by each power of a fit that it was the prior of.
    ///
    /// With `Λ` its inverse covariance and `Σ` the fit's covariance, the pull `Λ·(fit − mean)` has the
    /// covariance `Λ − Λ·Σ·Λ`.
    pub fn surprises(
        &self,
        layout: Layout,
        ports: impl Iterator<Item = u32>,
        linear: &Linear,
        fitted: &[f64],
    ) -> Vec<Surprise> {
        let mut surprises = Vec::new();
        for (index, (group, columns)) in
            self.groups.iter().zip(columns(layout, 0, ports).chunks(GROUP)).enumerate()
        {
            let root = whitening(&group[0]);
            let weights = root.transpose() * &root;
            let pull = &weights
                * Mat::from_fn(columns.len(), 1, |i, _| {
                    fitted[index * GROUP + i] - self.mean[index * GROUP + i]
                });
            let explained = &weights * covariance(linear, columns) * &weights;
            for at in 0..columns.len() {
                let variance = weights[(at, at)] - explained[(at, at)];
                if variance > 1e-8 * weights[(at, at)] {
                    let size = pull[(at, 0)] / variance;
                    surprises.push(Surprise {
                        position: index * GROUP + at,
                        chi_square: pull[(at, 0)] * size,
                        size: size.abs(),
                    });
                }
            }
        }
        surprises
    }
}
