//! The backward and forward sweep of a radial grid.

use num_complex::Complex64;

use crate::{
    grid::network::Network,
    jacobian::{equations::PortCurrent, variables::ViewMut},
    metering::slots,
};

/// Whether the sweep applies: each bus has one path to a source, through links that pass every sequence
/// to their far side or ground it there.
pub(crate) fn applies(network: &Network) -> bool {
    network.topology.is_radial() && network.coefficients.far_ratio.is_empty()
}

/// Adds up the currents that the ports draw at the present voltages, and then drops the voltages along them.
///
/// It takes the roots' voltages and all other ports' powers as given, and sets the roots' powers. Ohm's law
/// holds afterwards. Returns the largest change of a voltage, or NaN.
pub(crate) fn sweep(network: &Network, injecting: &[u8], state: &mut ViewMut) -> f64 {
    if network.topology.width == 1 {
        pass::<1>(network, injecting, state)
    } else {
        pass::<3>(network, injecting, state)
    }
}

/// The `index`th matrix of a list, or its adjoint, times a vector.
#[inline(always)]
pub(crate) fn times<const W: usize>(
    matrices: &[Complex64],
    index: usize,
    adjoint: bool,
    x: &[Complex64; W],
) -> [Complex64; W] {
    let matrix = &matrices[index * W * W..][..W * W];
    // A closure that is handed to `array::from_fn` would not be inlined.
    let mut product = [Complex64::ZERO; W];
    for (i, sum) in product.iter_mut().enumerate() {
        for j in 0..W {
            let term = if adjoint { matrix[j * W + i].conj() } else { matrix[i * W + j] } * x[j];
            *sum = if j == 0 { term } else { *sum + term };
        }
    }
    product
}

fn pass<const W: usize>(network: &Network, injecting: &[u8], state: &mut ViewMut) -> f64 {
    let (topology, figures) = (&network.topology, &network.coefficients);
    let (voltage, current) =
        (state.voltage.as_chunks_mut::<W>().0, state.current.as_chunks_mut::<W>().0);
    current.fill([Complex64::ZERO; W]);
    for bus in (0..topology.buses()).rev() {
        let (own, is_root) = (voltage[bus], topology.is_root(bus));
        let power = &mut state.power[bus * topology.ports_per_bus..];
        let (mut drawn, extras) = (current[bus], network.extras[bus]);
        if extras.has_shunt {
            let shunted = times(&figures.total_shunt, bus, false, &own);
            (0..W).for_each(|phase| drawn[phase] += shunted[phase]);
        }
        for phase in (0..W).filter(|phase| !is_root && injecting[bus] >> phase & 1 == 1) {
            drawn[phase] += PortCurrent::new(power[phase], own[phase]).current;
        }
        for from in slots(if W == 1 { 0 } else { injecting[bus] >> 3 }) {
            let to = (from + 1) % W;
            let leg = PortCurrent::new(power[3 + from], own[from] - own[to]).current;
            drawn[from] += leg;
            drawn[to] -= leg;
        }
        if is_root {
            (0..W).for_each(|phase| power[phase] = -own[phase] * drawn[phase].conj());
            current[bus] = [Complex64::ZERO; W];
        } else {
            current[bus] = drawn;
            let parent = topology.near[bus] as usize;
            let passed =
                if extras.has_ratio { times(&figures.ratio, bus, true, &drawn) } else { drawn };
            (0..W).for_each(|phase| current[parent][phase] += passed[phase]);
        }
    }

    let (mut most, mut total) = (0.0_f64, 0.0);
    for bus in (0..topology.buses()).filter(|&bus| !topology.is_root(bus)) {
        let mut carried = voltage[topology.near[bus] as usize];
        if network.extras[bus].has_ratio {
            carried = times(&figures.ratio, bus, false, &carried);
        }
        let drop = times(&figures.impedance, bus, false, &current[bus]);
        for phase in 0..W {
            let new = carried[phase] - drop[phase];
            let change = (new - std::mem::replace(&mut voltage[bus][phase], new)).l1_norm();
            most = if change > most { change } else { most };
            total += change;
        }
    }
    if total.is_finite() { most } else { f64::NAN }
}
