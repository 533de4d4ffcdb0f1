//! The grid's figures as elements of the field, with the coincidences that rounding has hidden put back.
//!
//! Exact arithmetic takes a difference in the last digit at face value. Lines of one cable type would then
//! have different r/x ratios, and a delta winding would pass a trace of zero sequence.

use num_complex::{Complex, Complex64};
use num_traits::Zero;
use petgraph::unionfind::UnionFind;

use super::field::{Dice, Fp, Purpose};
use crate::{
    grid::network::{Coefficients, Network, Topology},
    jacobian::scalar::Scalar,
    metering::meter::{Meter, Terminal},
};

/// Two r/x ratios this close, relatively, are one ratio whose figures were rounded to seven digits or more.
const SAME_RATIO: f64 = 1e-6;

/// Within a phase matrix, a difference this small beside the largest entry is left by a few roundings.
const ROUNDING: f64 = 1e-13;

/// The most reactance, in pu, that the network gives to a switch in a loop of switches.
const SWITCH_REACTANCE: f64 = 1e-9;

/// Which r/x ratios the branches have.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Lines {
    /// Those of the grid.
    Given,
    /// One random ratio for all.
    OneRatio,
    /// A random ratio each.
    Random,
}

pub(super) fn exact_figures(network: &Network, meters: &[Meter], lines: Lines) -> Coefficients<Fp> {
    let (topology, given) = (&network.topology, &network.coefficients);
    let convert = |figures: &[Complex64]| -> Vec<_> {
        match topology.width {
            1 => figures.iter().map(|&figure| plain(figure)).collect(),
            _ => figures.chunks(9).flat_map(phase_matrix).collect(),
        }
    };
    let mut figures = Coefficients {
        ratio: convert(&given.ratio),
        far_ratio: convert(&given.far_ratio),
        impedance: impedances(&given.impedance, lines),
        near_shunt: convert(&given.near_shunt),
        far_shunt: convert(&given.far_shunt),
        bus_shunt: convert(&given.bus_shunt),
        total_shunt: Vec::new(),
    };
    close_switches(topology, &given.impedance, meters, &mut figures.impedance);

    // Added up again, as a rounded sum would let a flow meter disagree with Kirchhoff's law.
    let block = topology.width * topology.width;
    let mut total = figures.bus_shunt.clone();
    for link in topology.real_links() {
        for k in 0..block {
            total[topology.end(link, false) * block + k] += figures.near_shunt[link * block + k];
            total[topology.end(link, true) * block + k] += figures.far_shunt[link * block + k];
        }
    }
    figures.total_shunt = total;
    figures
}

#[inline]
fn plain(figure: Complex64) -> Complex<Fp> {
    Complex::new(Fp::from_f64(figure.re), Fp::from_f64(figure.im))
}

fn impedances(given: &[Complex64], lines: Lines) -> Vec<Complex<Fp>> {
    let mut exact: Vec<_> = given.iter().map(|&figure| plain(figure)).collect();
    if lines != Lines::Given {
        let mut dice = Dice::new(Purpose::Figures);
        let shared = dice.complex();
        for impedance in exact.iter_mut().filter(|impedance| !impedance.is_zero()) {
            *impedance = match lines {
                Lines::OneRatio => shared.scale(dice.real()),
                _ => dice.complex(),
            };
        }
        return exact;
    }
    let mut ratios: Vec<(f64, usize)> = (given.iter().map(|z| z.re / z.im).zip(0..))
        .filter(|(ratio, _)| ratio.is_normal())
        .collect();
    ratios.sort_unstable_by(|a, b| a.0.total_cmp(&b.0));
    let mut shared = f64::NEG_INFINITY;
    for (ratio, entry) in ratios {
        if ratio - shared > SAME_RATIO * ratio.abs() {
            shared = ratio;
        }
        exact[entry].re = exact[entry].im * Fp::from_f64(shared);
    }
    exact
}

/// Takes the stand-in reactance out of switches that form loops, lest the voltage across it pass for a
/// measure of their current. It stays in one switch of each loop, which then carries nothing, and in all the
/// switches of a group that has a flow meter, where it matters how they share the current.
fn close_switches(
    topology: &Topology,
    given: &[Complex64],
    meters: &[Meter],
    exact: &mut [Complex<Fp>],
) {
    if topology.links() == topology.buses() {
        return;
    }
    let width = topology.width;
    for phase in 0..width {
        let entry = |link: usize| (link * width + phase) * width + phase;
        let is_switch = |&link: &usize| {
            let impedance = given[entry(link)];
            impedance.re == 0.0 && impedance.im.abs() <= SWITCH_REACTANCE
        };
        let mut groups = UnionFind::<u32>::new(topology.buses());
        let spanning: Vec<usize> = (topology.real_links().filter(is_switch))
            .filter(|&link| groups.union(topology.near[link], topology.far[link]))
            .collect();
        let metered: rustc_hash::FxHashSet<u32> = (meters.iter())
            .filter(|meter| matches!(meter.terminal, Terminal::Near | Terminal::Far))
            .map(|meter| meter.index as usize)
            .filter(is_switch)
            .map(|link| groups.find_mut(topology.near[link]))
            .collect();
        for link in spanning {
            if !metered.contains(&groups.find_mut(topology.near[link])) {
                exact[entry(link)] = Complex::zero();
            }
        }
    }
}

/// A matrix of ratios or admittances, in which entries that are nearly zero, or nearly equal in size, are
/// exactly so, as are the sums of rows or columns that block the zero sequence.
fn phase_matrix(given: &[Complex64]) -> [Complex<Fp>; 9] {
    let noise = ROUNDING * given.iter().map(|entry| entry.l1_norm()).fold(0.0, f64::max);
    let [real, imaginary] = [|z: Complex64| z.re, |z: Complex64| z.im].map(|part| {
        let mut clean = [0.0_f64; 9];
        for k in 0..9 {
            let value = part(given[k]);
            let known = clean[..k].iter().map(|other| other.abs()).chain([0.0]);
            let size = known.into_iter().find(|size| (size - value.abs()).abs() <= noise);
            clean[k] = size.map_or(value, |size| size.copysign(value));
        }
        let mut exact = clean.map(Fp::from_f64);
        for (across, along) in [(3, 1), (1, 3)] {
            for line in 0..3 {
                // Counting from the diagonal treats the phases alike, so a cyclic matrix stays cyclic.
                let entries = [0, 1, 2].map(|k| across * line + along * ((line + k) % 3));
                let sum: f64 = entries.iter().map(|&k| clean[k]).sum();
                if let Some(&first) = entries.iter().find(|&&k| clean[k] != 0.0)
                    && sum.abs() <= 3.0 * noise
                {
                    exact[first] -= entries.iter().fold(Fp::zero(), |sum, &k| sum + exact[k]);
                }
            }
        }
        exact
    });
    std::array::from_fn(|k| Complex::new(real[k], imaginary[k]))
}
