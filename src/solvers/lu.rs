//! A square sparse system whose pattern stays while its values change, solved by faer's LU with partial pivoting.

use faer::{
    Conj, MatMut, Par,
    dyn_stack::{MemBuffer, MemStack},
    perm::PermRef,
    sparse::{
        SparseColMatRef, SymbolicSparseColMatRef,
        linalg::{colamd, lu::simplicial},
    },
};

/// The matrix and its factors. Each filling must [`push`](Self::push) the same places in the same order.
#[derive(Clone)]
pub(crate) struct SparseLu {
    size: usize,
    /// `(column, row)` of each entry of the first filling.
    places: Vec<(usize, usize)>,
    entries: Vec<f64>,
    /// For each entry, its position among the compressed columns.
    positions: Vec<usize>,
    starts: Vec<usize>,
    rows: Vec<usize>,
    /// Each permutation with its inverse.
    row_order: [Vec<usize>; 2],
    column_order: [Vec<usize>; 2],
    factors: simplicial::SimplicialLu<usize, f64>,
}

impl SparseLu {
    pub fn new(size: usize) -> Self {
        let identity = || [(0..size).collect(), (0..size).collect()];
        Self {
            size,
            places: Vec::new(),
            entries: Vec::new(),
            positions: Vec::new(),
            starts: Vec::new(),
            rows: Vec::new(),
            row_order: identity(),
            column_order: identity(),
            factors: simplicial::SimplicialLu::new(),
        }
    }

    pub fn size(&self) -> usize {
        self.size
    }

    /// Adds to an entry.
    #[inline]
    pub fn push(&mut self, row: usize, column: usize, value: f64) {
        if self.starts.is_empty() {
            self.places.push((column, row));
        }
        self.entries.push(value);
    }

    fn analyse(&mut self) {
        let places = std::mem::take(&mut self.places);
        let mut sorted: Vec<usize> = (0..places.len()).collect();
        sorted.sort_unstable_by_key(|&entry| places[entry]);
        self.positions = vec![0; places.len()];
        self.starts = vec![0; self.size + 1];
        for same in sorted.chunk_by(|&a, &b| places[a] == places[b]) {
            let (column, row) = places[same[0]];
            same.iter().for_each(|&entry| self.positions[entry] = self.rows.len());
            self.rows.push(row);
            self.starts[column + 1] += 1;
        }
        (0..self.size).for_each(|column| self.starts[column + 1] += self.starts[column]);

        let size = self.size;
        let pattern =
            SymbolicSparseColMatRef::new_checked(size, size, &self.starts, None, &self.rows);
        let mut memory =
            MemBuffer::new(colamd::order_scratch::<usize>(size, size, self.rows.len()));
        let [mut order, mut inverse] = self.column_order.clone();
        let control = colamd::Control::default();
        // Any order is correct, so the given one stays if this fails.
        if colamd::order(&mut order, &mut inverse, pattern, control, MemStack::new(&mut memory))
            .is_ok()
        {
            self.column_order = [order, inverse];
        }
    }

    /// Factorises what has been pushed, and starts a new filling. Returns false if a column has no pivot.
    pub fn factorise(&mut self) -> bool {
        if self.starts.is_empty() {
            self.analyse();
        }
        debug_assert_eq!(self.entries.len(), self.positions.len());
        let mut values = vec![0.0; self.rows.len()];
        self.entries.drain(..).zip(&self.positions).for_each(|(value, &at)| values[at] += value);
        let size = self.size;
        let pattern =
            SymbolicSparseColMatRef::new_checked(size, size, &self.starts, None, &self.rows);
        let scratch = simplicial::factorize_simplicial_numeric_lu_scratch::<usize, f64>(size, size);
        let [order, inverse] = &mut self.row_order;
        simplicial::factorize_simplicial_numeric_lu(
            order,
            inverse,
            &mut self.factors,
            SparseColMatRef::new(pattern, &values),
            permutation(&self.column_order),
            MemStack::new(&mut MemBuffer::new(scratch)),
        )
        .is_ok()
    }

    /// Replaces a right-hand side by the solution, which is not finite if the matrix is singular.
    pub fn solve(&self, side: &mut [f64]) {
        let scratch = simplicial::solve_in_place_scratch::<usize, f64>(self.size, 1, Par::Seq);
        self.factors.solve_in_place_with_conj(
            permutation(&self.row_order),
            permutation(&self.column_order),
            Conj::No,
            MatMut::from_column_major_slice_mut(side, self.size, 1),
            Par::Seq,
            MemStack::new(&mut MemBuffer::new(scratch)),
        );
    }

    /// The same for `N` right-hand sides that lie side by side, with the matrix or its transpose. `work` is as long.
    #[inline(always)]
    pub fn solve_lanes<const N: usize>(
        &self,
        sides: &mut [[f64; N]],
        work: &mut [[f64; N]],
        is_transposed: bool,
    ) {
        let (rows, columns) = (&self.row_order[0], &self.column_order[0]);
        let (taken, given) = if is_transposed { (columns, rows) } else { (rows, columns) };
        work.iter_mut().zip(taken).for_each(|(value, &from)| *value = sides[from]);
        // The diagonal comes first in a column of the lower factor, and last in one of the upper.
        let (lower, upper) = (self.factors.l_factor_unsorted(), self.factors.u_factor_unsorted());
        let below = |j: usize| (&lower.row_idx_of_col_raw(j)[1..], &lower.val_of_col(j)[1..]);
        let above = |j: usize| {
            let (rows, values) = (upper.row_idx_of_col_raw(j), upper.val_of_col(j));
            ((&rows[..rows.len() - 1], values), values[values.len() - 1].recip())
        };
        if is_transposed {
            for j in 0..self.size {
                let (column, scale) = above(j);
                gather(work, j, column, scale);
            }
            for j in (0..self.size).rev() {
                gather(work, j, below(j), 1.0);
            }
        } else {
            for j in 0..self.size {
                scatter(work, j, below(j), 1.0);
            }
            for j in (0..self.size).rev() {
                let (column, scale) = above(j);
                scatter(work, j, column, scale);
            }
        }
        work.iter().zip(given).for_each(|(value, &to)| sides[to] = *value);
    }
}

/// Scales one unknown, and takes its column from the others.
#[inline(always)]
fn scatter<const N: usize>(
    work: &mut [[f64; N]],
    j: usize,
    (rows, values): (&[usize], &[f64]),
    scale: f64,
) {
    let mut own = work[j];
    for part in &mut own {
        *part *= scale;
    }
    work[j] = own;
    for (&row, value) in rows.iter().zip(values) {
        let other = &mut work[row];
        for k in 0..N {
            other[k] -= value * own[k];
        }
    }
}

/// Takes the others from one unknown by its column, and scales it.
#[inline(always)]
fn gather<const N: usize>(
    work: &mut [[f64; N]],
    j: usize,
    (rows, values): (&[usize], &[f64]),
    scale: f64,
) {
    let mut own = work[j];
    for (&row, value) in rows.iter().zip(values) {
        let other = &work[row];
        for k in 0..N {
            own[k] -= value * other[k];
        }
    }
    for part in &mut own {
        *part *= scale;
    }
    work[j] = own;
}

fn permutation([order, inverse]: &[Vec<usize>; 2]) -> PermRef<'_, usize> {
    PermRef::new_checked(order, inverse, order.len())
}
