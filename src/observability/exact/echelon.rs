//! Sparse Gaussian elimination, one row at a time and without division.
//!
//! A new row is reduced by the pivot of its first column until it reaches a column without one, or vanishes.
//! When columns and rows both come from the leaves of a tree toward its root, a row never gets past the bus above
//! its own, so each takes constant time.

use super::{
    field::{Field, invert_all},
    tape::Step,
};

/// A sparse row: `(column, value)`.
pub(super) type Row<F> = Vec<(u32, F)>;

/// The seniority of a row that must hold. A row is only ever reduced by rows that are no more junior, so where
/// rows depend on each other, the one with the largest number vanishes.
pub(super) const FIRM: u32 = 0;

/// Where the row that starts at a column is kept. A length of zero means that the column is free.
#[derive(Clone, Copy, Default)]
struct Pivot {
    start: usize,
    length: u32,
    label: Label,
}

#[derive(Clone, Copy, Default)]
struct Label {
    /// How many rows were inserted before this one.
    row: u32,
    seniority: u32,
}

/// A matrix in row echelon form. Columns from `unknowns` on are right-hand sides, and get no pivot.
pub(super) struct Echelon<F> {
    pivots: Vec<Pivot>,
    entries: Row<F>,
    merged: Row<F>,
    rows: usize,
    rank: usize,
    /// The steps taken on the rows, if they were asked for.
    steps: Option<Vec<Step<F>>>,
    /// The inverse of each pivot's first entry, once `finish` has run.
    inverses: Vec<F>,
}

impl<F: Field> Echelon<F> {
    pub fn new(unknowns: usize, keep_steps: bool) -> Self {
        Self {
            pivots: vec![Pivot::default(); unknowns],
            entries: Vec::with_capacity(4 * unknowns),
            merged: Vec::new(),
            rows: 0,
            rank: 0,
            steps: keep_steps.then(Vec::new),
            inverses: Vec::new(),
        }
    }

    pub fn rows(&self) -> usize {
        self.rows
    }

    pub fn nullity(&self) -> usize {
        self.pivots.len() - self.rank
    }

    /// The row that starts at a column, which is empty if that is free.
    #[inline]
    pub fn row_at(&self, column: usize) -> &[(u32, F)] {
        let Pivot { start, length, .. } = self.pivots[column];
        &self.entries[start..][..length as usize]
    }

    /// For each row, whether it became a pivot and did not vanish.
    pub fn independent_rows(&self) -> Vec<bool> {
        let mut independent = vec![false; self.rows];
        for pivot in self.pivots.iter().filter(|pivot| pivot.length > 0) {
            independent[pivot.label.row as usize] = true;
        }
        independent
    }

    /// Adds a row, whose entries may come in any order and more than once, and leaves `row` empty.
    pub fn insert(&mut self, row: &mut Row<F>, seniority: u32) {
        tidy(row);
        let mut label = Label { row: self.rows as u32, seniority };
        self.rows += 1;
        while let Some(pivot) = row.first().and_then(|first| self.pivots.get_mut(first.0 as usize))
        {
            if pivot.length == 0 {
                *pivot = Pivot { start: self.entries.len(), length: row.len() as u32, label };
                self.entries.append(row);
                self.rank += 1;
                return;
            }
            // Of two equally senior rows the shorter is the better pivot, as it causes less fill.
            if (label.seniority, row.len() as u32) < (pivot.label.seniority, pivot.length) {
                self.merged.clear();
                self.merged.extend(&self.entries[pivot.start..][..pivot.length as usize]);
                if row.len() > pivot.length as usize {
                    pivot.start = self.entries.len();
                    self.entries.extend(&*row);
                } else {
                    self.entries[pivot.start..][..row.len()].copy_from_slice(row);
                }
                pivot.length = row.len() as u32;
                std::mem::swap(row, &mut self.merged);
                std::mem::swap(&mut label, &mut pivot.label);
            }
            let other = &self.entries[pivot.start..][..pivot.length as usize];
            let (keep, take) = (other[0].1, -row[0].1);
            merge((keep, &row[1..]), (take, &other[1..]), &mut self.merged);
            std::mem::swap(row, &mut self.merged);
            if let Some(steps) = &mut self.steps {
                steps.push(Step { to: label.row, from: pivot.label.row, keep, take });
            }
        }
        row.clear();
    }

    /// Ends the insertions, and prepares for solving.
    pub fn finish(mut self) -> Self {
        let first = |pivot: &Pivot| match pivot.length {
            0 => F::zero(),
            _ => self.entries[pivot.start].1,
        };
        self.inverses = self.pivots.iter().map(first).collect();
        invert_all(&mut self.inverses);
        self
    }

    /// Makes `x` a null vector, given its values at the free columns and at the right-hand sides.
    pub fn complete(&self, x: &mut [F]) {
        for (column, _, rest) in self.pivots_from_the_last() {
            let sum = rest.iter().fold(F::zero(), |sum, &(k, a)| sum - a * x[k as usize]);
            x[column] = sum * self.inverses[column];
        }
    }

    /// The column, the number and the further entries of each pivot row.
    fn pivots_from_the_last(&self) -> impl Iterator<Item = (usize, u32, &[(u32, F)])> {
        let pivots = self.pivots.iter().enumerate().rev().filter(|(_, pivot)| pivot.length > 0);
        pivots.map(|(column, pivot)| {
            (column, pivot.label.row, &self.entries[pivot.start..][1..pivot.length as usize])
        })
    }

    /// The steps that solve `A·x = b`, in cells that hold `b` and after it `x`, which starts as zero.
    /// It needs the steps of the elimination.
    pub fn solution_steps(&self) -> impl Iterator<Item = Step<F>> {
        let first = self.rows as u32;
        let substitution = self.pivots_from_the_last().flat_map(move |(column, row, rest)| {
            let (to, inverse) = (first + column as u32, self.inverses[column]);
            let terms = rest.iter().map(move |&(k, a)| (first + k, -(a * inverse)));
            let terms = terms.chain([(row, inverse)]);
            terms.map(move |(from, take)| Step { to, from, keep: F::one(), take })
        });
        self.steps.iter().flatten().copied().chain(substitution)
    }

    /// Turns weights on the reduced rows into the weights on the inserted rows that give the same sum.
    /// It needs the steps.
    pub fn undo(&self, weights: &mut [F]) {
        self.steps.iter().flatten().rev().for_each(|step| step.apply_transposed(weights));
    }
}

/// Sorts a row, adds up the entries of each column and drops the zeros.
#[inline]
fn tidy<F: Field>(row: &mut Row<F>) {
    row.sort_unstable_by_key(|&(column, _)| column);
    row.dedup_by(|later, first| {
        let repeats = later.0 == first.0;
        if repeats {
            first.1 += later.1;
        }
        repeats
    });
    row.retain(|(_, value)| !value.is_zero());
}

/// Sets `sum` to `a·left + b·right`, for factors that are not zero.
#[inline]
fn merge<F: Field>(
    (a, mut left): (F, &[(u32, F)]),
    (b, mut right): (F, &[(u32, F)]),
    sum: &mut Row<F>,
) {
    sum.clear();
    while let (Some(&(i, x)), Some(&(j, y))) = (left.first(), right.first()) {
        if i < j {
            sum.push((i, a * x));
            left = &left[1..];
        } else if j < i {
            sum.push((j, b * y));
            right = &right[1..];
        } else {
            let value = F::combine(a, x, b, y);
            if !value.is_zero() {
                sum.push((i, value));
            }
            (left, right) = (&left[1..], &right[1..]);
        }
    }
    sum.extend(left.iter().map(|&(i, x)| (i, a * x)));
    sum.extend(right.iter().map(|&(j, y)| (j, b * y)));
}
