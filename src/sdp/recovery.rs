//! Reads voltages, currents and powers off a solution, whatever its rank.

use num_complex::Complex64;

use super::flows::Flows;
use crate::jacobian::variables::ViewMut;

/// A grid that carries less than this many pu is idle, and its gap is measured against this instead.
const IDLE_FLOW: f64 = 1e-2;

/// The least squared voltage. A solution at the tip of a cone has no angle, and is lifted to one that has.
const LEAST_SQUARED_VOLTAGE: f64 = 1e-12;

/// Fills in one snapshot's state, and returns its rank-one gap.
///
/// Magnitudes are the roots of the diagonal of `V`. Angles are summed from each root along the spanning tree,
/// from the angles of the links' entries of `V`. Powers are the solution's own.
pub(super) fn recover(
    flows: &Flows<'_>,
    injecting: &[u8],
    values: &[f64],
    state: ViewMut<'_>,
) -> f64 {
    let network = flows.network;
    let (topology, figures) = (&network.topology, &network.coefficients);
    for (island, &reference) in topology.islands.iter().zip(&network.reference_angle) {
        for bus in island.clone() {
            let angle = if topology.is_root(bus) {
                reference
            } else {
                // u·conj(V_far) = |u|² − conj(z)·S
                let sending = figures.ratio[bus] * state.voltage[topology.end(bus, false)];
                let drop = figures.impedance[bus].conj() * flows.series_power(bus).at(values);
                sending.arg() - (sending.norm_sqr() - drop).arg()
            };
            let squared = flows.squared_voltage(bus).at(values).re.max(LEAST_SQUARED_VOLTAGE);
            state.voltage[bus] = Complex64::from_polar(squared.sqrt(), angle);
            if injecting[bus] != 0 {
                state.power[bus] = flows.load(bus).at(values);
            }
        }
    }
    let (mut excess, mut busiest) = (0.0, IDLE_FLOW);
    for link in topology.real_links() {
        let sending = figures.ratio[link] * state.voltage[topology.end(link, false)];
        let power = flows.series_power(link).at(values);
        state.current[link] = (power / sending).conj();
        let slack = flows.squared_current(link).at(values).re - state.current[link].norm_sqr();
        excess += figures.impedance[link].norm() * slack.abs();
        busiest = busiest.max(power.norm());
    }
    excess / busiest
}
