//! What one bus brings to a step, whatever the shape of the grid.

use num_complex::{Complex, Complex64};

use super::{
    block::{Matrix, Repeated, Vector},
    inputs::Inputs,
    lanes::Lanes,
};
use crate::{
    jacobian::{
        equations::{PortCurrent, times_conjugate},
        variables::Layout,
    },
    solvers::problem::Problem,
};

/// A bus with all that it feeds. With `u` the change of its voltage and `i` that of its feeding current,
///
/// ```text
/// cost = ½·uᵀ·J·u − h·u + ½·wᵀ·P⁻¹·w,      i = A·u + b + w,
/// ```
///
/// where `w` is what the loads may add.
#[derive(Debug, Clone, Copy)]
pub(super) struct Subtree<const N: usize, T = f64> {
    /// `J`, the information matrix
    pub information: Matrix<N, T>,
    /// `h`, the information vector
    pub weighted: Vector<N, T>,
    /// `A`
    pub admittance: Matrix<N, T>,
    /// `b`
    pub offset: Vector<N, T>,
    /// `P`, a covariance
    pub covariance: Matrix<N, T>,
    /// Whether `J` or `h` is other than zero.
    pub is_informed: bool,
}

/// One bus's part of a window's state, starting at `first` within each snapshot.
#[inline(always)]
pub(super) fn gather<const N: usize, const B: usize, T: Lanes>(
    state: &[Complex<T>],
    layout: Layout,
    first: usize,
) -> Vector<N, T> {
    let mut out = Vector::ZERO;
    for pair in 0..N / 2 {
        let value = state[pair / (B / 2) * layout.stride + first + pair % (B / 2)];
        (out.0[2 * pair], out.0[2 * pair + 1]) = (value.re, value.im);
    }
    out
}

#[inline(always)]
pub(super) fn scatter<const N: usize, const B: usize, T: Lanes>(
    state: &mut [Complex<T>],
    layout: Layout,
    first: usize,
    values: &Vector<N, T>,
) {
    for pair in 0..N / 2 {
        state[pair / (B / 2) * layout.stride + first + pair % (B / 2)] = values.complex(pair);
    }
}

/// A link's ratio, unless it is the identity, as on every line.
#[inline(always)]
pub(super) fn ratio<const B: usize, T: Lanes>(
    problem: &Problem,
    link: usize,
) -> Option<Repeated<B, T>> {
    if !problem.network.extras[link].has_ratio {
        return None;
    }
    Some(Repeated::of(&problem.network.coefficients.ratio, link))
}

/// Whether the port of a complex pair may draw power, given the bits of a bus that has such a port.
#[inline(always)]
pub(super) fn draws<const B: usize>(injecting: u8, pair: usize) -> bool {
    B == 2 || injecting >> (pair % (B / 2)) & 1 == 1
}

/// The map from a change of a bus's powers to that of the current which it draws. It is symmetric.
#[inline(always)]
pub(super) fn by_power<const N: usize, const B: usize>(
    problem: &Problem,
    state: &[Complex64],
    bus: usize,
) -> Matrix<N> {
    let voltage = gather::<N, B, _>(state, Layout::of(&problem.network.topology), bus * (B / 2));
    let mut map = Matrix::ZERO;
    for pair in (0..N / 2).filter(|&pair| draws::<B>(problem.window.injecting[bus], pair)) {
        map.add_conjugating(
            pair,
            PortCurrent::new(Complex64::ZERO, voltage.complex(pair)).by_power,
        );
    }
    map
}

/// The bus alone: its shunts, its loads and its voltage readings. The offset is the whole current.
/// The power of a bus that `supplies` the others is no load, but follows from theirs.
#[inline(always)]
pub(super) fn own_part<const N: usize, const B: usize, T: Lanes>(
    inputs: &Inputs<N, T>,
    problem: &Problem,
    state: &[Complex<T>],
    bus: usize,
    supplies: bool,
) -> Subtree<N, T> {
    let (topology, width) = (&problem.network.topology, B / 2);
    let (layout, local) = (Layout::of(topology), &inputs.buses[bus]);
    let voltage = gather::<N, B, T>(state, layout, bus * width);
    let shunt = Repeated::<B, T>::of(&problem.network.coefficients.total_shunt, bus);
    let mut own = Subtree {
        information: Matrix::ZERO,
        weighted: Vector::ZERO,
        admittance: Matrix::ZERO,
        offset: shunt * voltage,
        covariance: Matrix::ZERO,
        is_informed: local.has_voltage,
    };
    for row in 0..N {
        for column in 0..B {
            own.admittance.0[row][row / B * B + column] = shunt.0.0[row % B][column];
        }
    }

    let injecting = problem.window.injecting[bus];
    if injecting != 0 {
        let power = gather::<N, B, T>(state, layout, layout.first_power + bus * width);
        let mut by_power = Matrix::ZERO;
        for pair in 0..N / 2 {
            if !draws::<B>(injecting, pair) {
                continue;
            }
            let drawn = PortCurrent::new(power.complex(pair), voltage.complex(pair));
            if supplies {
                own.offset.add_complex(pair, drawn.current);
                continue;
            }
            own.offset
                .add_complex(pair, times_conjugate(drawn.by_power, local.power.complex(pair)));
            own.admittance.add_conjugating(pair, drawn.by_voltage);
            by_power.add_conjugating(pair, drawn.by_power);
            let (Complex { re: x, im: y }, Complex { re: p, im: q }) =
                (drawn.by_power, local.variance.complex(pair));
            let across = (p - q) * x * y;
            let block = [[p * x * x + q * y * y, across], [across, p * y * y + q * x * x]];
            own.covariance.add_block(pair, pair, block);
        }
        if let Some(covariance) = inputs.covariances.get(local.coupled as usize) {
            own.covariance = by_power * *covariance * by_power;
        }
    }
    if local.has_voltage {
        for pair in 0..N / 2 {
            let (Complex { re: weight, im: mean }, Complex { re, im }) =
                (local.voltage.complex(pair), voltage.complex(pair));
            // A phase that the bus lacks has no voltage, and no reading.
            let magnitude = (re * re + im * im).sqrt().at_least(T::splat(f64::EPSILON));
            let inverse = T::one() / magnitude;
            let (x, y, pull) = (re * inverse, im * inverse, weight * (mean - magnitude));
            let across = weight * x * y;
            own.information.add_block(
                pair,
                pair,
                [[weight * x * x, across], [across, weight * y * y]],
            );
            own.weighted.add_complex(pair, Complex::new(x * pull, y * pull));
        }
    }
    own
}
