//! The size of a transformer's core, with which its no-load power goes.

use super::Grid;

/// The short-circuit impedance of a usual transformer, by which a missing rating is inferred.
const USUAL_SHORT_CIRCUIT: f64 = 0.06;
/// An inferred rating stops at this multiple of the feeder's load.
const MOST_RATING_OVER_LOAD: f64 = 2.0;
/// A step regulator transforms only this share of the power that passes, and has as little of the usual impedance.
const REGULATED_SHARE: f64 = 0.1;

impl Grid {
    /// The rating of the transformer at a position among the branches, as filed or else as its impedance suggests.
    /// For a regulator it is that of its windings.
    pub(crate) fn core_kva(&self, index: usize) -> f64 {
        let (branch, network) = (&self.branches()[index], self.network());
        let to_kv = self.buses()[self.branch_buses(index)[1]].nominal_kv;
        let impedance = branch.series_impedance().on_base(to_kv, self.base_mva()).norm();
        let implied = 1000.0 * self.base_mva() * USUAL_SHORT_CIRCUIT / impedance;
        let load_kva =
            network.base_kva * if network.total_load > 0.0 { network.total_load } else { 1.0 };
        let rating = branch.rated_kva().unwrap_or(implied.min(MOST_RATING_OVER_LOAD * load_kva));
        if rating < REGULATED_SHARE * implied { REGULATED_SHARE * rating } else { rating }
    }
}
