//! The score test for a quantity that varies where the model holds it fixed.

/// The sums over the snapshots, which come from the last to the first.
#[derive(Debug, Clone, Default)]
pub(super) struct Wander {
    /// The slope and curvature in the snapshot after the latest.
    later: [f64; 2],
    /// The score of a variance and its information, for white noise and for what two snapshots share.
    sums: [[f64; 2]; 2],
    curvature: f64,
}

impl Wander {
    /// Takes in the log-likelihood's slope and curvature along the quantity in one snapshot.
    pub fn add(&mut self, [slope, curvature]: [f64; 2]) {
        let white = [slope * slope - curvature, curvature * curvature];
        let shared = [2.0 * slope * self.later[0], 2.0 * curvature * self.later[1]];
        for (sum, part) in self.sums.iter_mut().zip([white, shared]) {
            *sum = [sum[0] + part[0], sum[1] + part[1]];
        }
        self.later = [slope, curvature];
        self.curvature += curvature;
    }

    /// The rise of the log-likelihood with its `weight`, and the sigma of the variation, if that is more than the `least`.
    pub fn shown(&self, least: f64, weight: f64) -> Option<(f64, f64)> {
        let shown = self.sums.iter().filter(|[score, information]| {
            *information > 0.0 && *score > information * least * least
        });
        let shown = shown.map(|[score, information]| {
            {
                // That of so many equal Gaussians whose variances are too small by this share.
                let (count, share) = (self.curvature.powi(2) / information, score / self.curvature);
                (weight * count / 2.0 * (share - share.ln_1p()), (score / information).sqrt())
            }
        });
        shown.max_by(|one, other| one.0.total_cmp(&other.0))
    }
}
