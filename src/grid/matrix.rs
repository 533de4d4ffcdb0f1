//! Complex 3×3 matrices over the phases a, b, c, stored by rows.

use num_complex::Complex64;

pub(crate) type PhaseMatrix = [Complex64; 9];

pub(crate) const ZERO: Complex64 = Complex64::new(0.0, 0.0);
pub(crate) const ONE: Complex64 = Complex64::new(1.0, 0.0);
pub(crate) const IDENTITY: PhaseMatrix = [ONE, ZERO, ZERO, ZERO, ONE, ZERO, ZERO, ZERO, ONE];

/// The voltages of phases a, b and c of a balanced set: 1, 1∠−120° and 1∠120°.
pub(crate) const BALANCED: [Complex64; 3] = [
    ONE,
    Complex64::new(-0.5, -0.866_025_403_784_438_6),
    Complex64::new(-0.5, 0.866_025_403_784_438_6),
];

/// The matrix that multiplies the zero, positive and negative sequence by the given factors.
pub(crate) fn from_sequences(
    zero: Complex64,
    positive: Complex64,
    negative: Complex64,
) -> PhaseMatrix {
    // Written as differences from `positive`, so that equal factors give exact zeros off the diagonal.
    let (zero, negative) = ((zero - positive) / 3.0, (negative - positive) / 3.0);
    let diagonals =
        [positive + zero + negative, zero + negative * BALANCED[2], zero + negative * BALANCED[1]];
    std::array::from_fn(|k| diagonals[(k / 3 + 3 - k % 3) % 3])
}

/// What a balanced set sees of the conductors in `mask`: the mean self term less the mean mutual term.
pub(crate) fn positive_sequence(matrix: &PhaseMatrix, mask: u8) -> Complex64 {
    let present = || (0..3).filter(move |phase| mask >> phase & 1 == 1);
    let count = present().count() as f64;
    let own: Complex64 = present().map(|i| matrix[4 * i]).sum();
    let all: Complex64 = present().flat_map(|i| present().map(move |j| matrix[3 * i + j])).sum();
    own / count - (all - own) / (count * (count - 1.0)).max(1.0)
}

pub(crate) fn product(left: &PhaseMatrix, right: &PhaseMatrix) -> PhaseMatrix {
    std::array::from_fn(|k| (0..3).map(|j| left[k / 3 * 3 + j] * right[3 * j + k % 3]).sum())
}

pub(crate) fn adjoint(matrix: &PhaseMatrix) -> PhaseMatrix {
    std::array::from_fn(|k| matrix[k % 3 * 3 + k / 3].conj())
}

/// The inverse of a matrix of ratios, whose entries are of order one, unless it blocks a sequence or a phase.
pub(crate) fn inverse(matrix: &PhaseMatrix) -> Option<PhaseMatrix> {
    /// A blocked sequence leaves a determinant of rounding size, far below that of any real set of ratios.
    const SINGULAR: f64 = 1e-9;
    inverse_above(matrix, SINGULAR)
}

/// The inverse of a matrix whose determinant is larger than `least`.
pub(crate) fn inverse_above(matrix: &PhaseMatrix, least: f64) -> Option<PhaseMatrix> {
    let at = |i: usize, j: usize| matrix[i % 3 * 3 + j % 3];
    let cofactor = |i: usize, j: usize| {
        at(i + 1, j + 1) * at(i + 2, j + 2) - at(i + 1, j + 2) * at(i + 2, j + 1)
    };
    let determinant: Complex64 = (0..3).map(|j| at(0, j) * cofactor(0, j)).sum();
    (determinant.l1_norm() > least)
        .then(|| std::array::from_fn(|k| cofactor(k % 3, k / 3) / determinant))
}

/// Zeroes the rows and columns of the conductors that are not in `mask`.
pub(crate) fn restrict(matrix: &mut PhaseMatrix, mask: u8) {
    for (k, entry) in matrix.iter_mut().enumerate() {
        if mask >> (k / 3) & mask >> (k % 3) & 1 == 0 {
            *entry = ZERO;
        }
    }
}

/// The smallest `x` with `matrix·x = side`, for a matrix of ratios.
///
/// Behind a delta that is the set of voltages with no zero sequence.
pub(crate) fn least_solution(matrix: &PhaseMatrix, side: [Complex64; 3]) -> [Complex64; 3] {
    /// A row with less than this left of its square, once the earlier rows are taken out, follows from them.
    const DEPENDENT: f64 = 1e-12;
    if *matrix == IDENTITY {
        return side;
    }
    // Gram-Schmidt on the rows, with their sides carried along.
    let mut basis: Vec<([Complex64; 3], Complex64)> = Vec::with_capacity(3);
    for (&(mut row), mut side) in matrix.as_chunks::<3>().0.iter().zip(side) {
        for (other, other_side) in &basis {
            let overlap: Complex64 = row.iter().zip(other).map(|(a, b)| a * b.conj()).sum();
            row.iter_mut().zip(other).for_each(|(a, b)| *a -= overlap * b);
            side -= overlap * other_side;
        }
        let square: f64 = row.iter().map(Complex64::norm_sqr).sum();
        if square > DEPENDENT {
            basis.push((row.map(|entry| entry / square.sqrt()), side / square.sqrt()));
        }
    }
    std::array::from_fn(|k| basis.iter().map(|(row, side)| row[k].conj() * side).sum())
}
