//! Elimination within one dense front.

use faer::{
    Mat, Par,
    dyn_stack::{MemBuffer, MemStack},
    linalg::qr::no_pivoting::factor as qr,
};

/// From this many rows and columns on, a blocked QR may pay, as it is about this many times faster per operation.
const BLOCKED_FROM: usize = 40;
const BLOCKED_GAIN: usize = 6;
/// It does not pivot, so each row takes on the rounding of the heaviest. That may therefore be at most this
/// many times as heavy as any pivot, and as the lightest row of the whole problem.
const BLOCKED_CONTRAST: f64 = 1e10;

/// An exact row may eliminate a column whose entry is at least this share of the row's largest. A column that
/// fails waits for the parent front, so that no current is ever found by dividing by a tiny impedance.
const PIVOT_SHARE: f64 = 1e-3;

/// A difference this small against its operands is an exact zero that rounding has blurred.
const CANCELLATION: f64 = 1e-13;

/// A weighted column is eliminated in its turn unless its leading row is this many times larger elsewhere.
const GROWTH: f64 = 1e3;

/// The sigma of an unknown that no row mentions. Its step is zero.
const UNSEEN_SIGMA: f64 = 1e9;

/// Dense rows over some columns, each with its right-hand side last.
#[derive(Debug, Clone, Default)]
pub(super) struct Front {
    pub columns: Vec<u32>,
    pub exact: Vec<f64>,
    pub weighted: Vec<f64>,
}

/// The rows `x[k] + Σ row[j]·x[j] = right-hand side ± sigma` that eliminated the first columns of a front.
#[derive(Debug, Default)]
pub(super) struct Eliminated {
    pub rows: Vec<f64>,
    pub sigmas: Vec<f64>,
    /// Scratch for reflections.
    touched: Vec<usize>,
    sum: Vec<f64>,
    largest: Vec<f64>,
}

#[inline]
fn largest(values: &[f64]) -> f64 {
    values.iter().fold(0.0, |most, value| if value.abs() > most { value.abs() } else { most })
}

#[inline]
pub(super) fn add_scaled(target: &mut [f64], factor: f64, source: &[f64]) {
    target.iter_mut().zip(source).for_each(|(target, source)| *target += factor * source);
}

impl Front {
    #[inline]
    pub fn stride(&self) -> usize {
        self.columns.len() + 1
    }

    fn swap_columns(&mut self, done: &mut Eliminated, a: usize, b: usize) {
        if a != b {
            let stride = self.stride();
            self.columns.swap(a, b);
            for rows in [&mut self.exact, &mut self.weighted, &mut done.rows] {
                rows.chunks_exact_mut(stride).for_each(|row| row.swap(a, b));
            }
        }
    }

    /// Eliminates what it can of the first `frontal` columns, and moves those to the front of the list.
    /// The rows that remain are zero in them. `lightest` is the least weight of any row of the problem.
    pub fn eliminate(&mut self, frontal: usize, lightest: f64, done: &mut Eliminated) {
        done.rows.clear();
        done.sigmas.clear();
        let mut frontal = frontal;
        self.eliminate_exact(frontal, done);
        let stride = self.stride();
        for column in (done.sigmas.len()..frontal).rev() {
            if self.exact.chunks_exact(stride).any(|row| row[column] != 0.0) {
                frontal -= 1;
                self.swap_columns(done, column, frontal);
            }
        }

        if self.weighted.len() >= BLOCKED_FROM * stride
            && self.eliminate_blocked(frontal, lightest, done)
        {
            return;
        }

        // Reflected rows gather at the top of `weighted`.
        let mut top = 0;
        for column in done.sigmas.len()..frontal {
            let found = self.reflect(top, column, frontal, done);
            let start = done.rows.len();
            if found {
                let row = &self.weighted[top * stride..][..stride];
                let inverse = 1.0 / row[column];
                done.rows.extend(row.iter().map(|entry| entry * inverse));
                done.sigmas.push(inverse.abs());
                top += 1;
            } else {
                done.rows.resize(start + stride, 0.0);
                done.sigmas.push(UNSEEN_SIGMA);
            }
        }
        let first_kept = top;
        if self.weighted.len() / stride - top > stride - 1 - frontal {
            for column in frontal..stride - 1 {
                top += usize::from(self.reflect(top, column, stride - 1, done));
            }
            self.weighted.truncate(top * stride);
        }
        self.weighted.drain(..first_kept * stride);
    }

    /// Does the weighted part by faer's blocked QR, if that is faster and the weights allow it.
    fn eliminate_blocked(&mut self, frontal: usize, lightest: f64, done: &mut Eliminated) -> bool {
        let (stride, first) = (self.stride(), done.sigmas.len());
        let (height, width) = (self.weighted.len() / stride, stride - 1 - first);
        if width < BLOCKED_FROM || height < frontal - first {
            return false;
        }
        let rows = || self.weighted.chunks_exact(stride).map(|row| &row[first..stride - 1]);
        // Reflections one by one skip the zeros below the rows' staircase.
        let mut starting = vec![0_usize; width + 1];
        rows().for_each(|row| {
            starting[row.iter().position(|&entry| entry != 0.0).unwrap_or(width)] += 1
        });
        let (mut waiting, mut one_by_one) = (0, 0);
        for (column, count) in
            starting[..if height > width { width } else { frontal - first }].iter().enumerate()
        {
            waiting = (waiting + count).saturating_sub(1);
            one_by_one += waiting * (width - column);
        }
        let (long, short) = (height.max(width), height.min(width));
        if one_by_one < (long - short / 3) * short * short / (2 * BLOCKED_GAIN) + 8 * height * width
        {
            return false;
        }
        let mut sizes: Vec<(f64, usize)> =
            rows().map(largest).zip(0..).filter(|&(size, _)| size > 0.0).collect();
        sizes.sort_by(|a, b| b.0.total_cmp(&a.0));
        let Some(heaviest) =
            sizes.first().map(|row| row.0).filter(|&size| size < BLOCKED_CONTRAST * lightest)
        else {
            return false;
        };

        let mut matrix = Mat::from_fn(sizes.len(), width + 1, |i, j| {
            self.weighted[sizes[i].1 * stride + first + j]
        });
        let block = qr::recommended_block_size::<f64>(matrix.nrows(), matrix.ncols());
        let mut reflectors = Mat::zeros(block, matrix.nrows().min(matrix.ncols()));
        let mut memory = MemBuffer::new(qr::qr_in_place_scratch::<f64>(
            matrix.nrows(),
            matrix.ncols(),
            block,
            Par::Seq,
            Default::default(),
        ));
        let report = qr::qr_in_place(
            matrix.as_mut(),
            reflectors.as_mut(),
            Par::Seq,
            MemStack::new(&mut memory),
            Default::default(),
        );
        let kept = report.rank.min(width);
        let is_sound = |pivot: usize| {
            pivot < kept && matrix[(pivot, pivot)].abs() * BLOCKED_CONTRAST > heaviest
        };
        if !(0..frontal - first).all(is_sound) {
            return false;
        }

        self.weighted.clear();
        for row in 0..kept {
            let is_pivot = first + row < frontal;
            let (target, scale) = if is_pivot {
                (&mut done.rows, 1.0 / matrix[(row, row)])
            } else {
                (&mut self.weighted, 1.0)
            };
            target.resize(target.len() + first + row, 0.0);
            target.extend((row..=width).map(|column| matrix[(row, column)] * scale));
            done.sigmas.extend(is_pivot.then_some(scale.abs()));
        }
        true
    }

    fn eliminate_exact(&mut self, frontal: usize, done: &mut Eliminated) {
        let (stride, width) = (self.stride(), self.columns.len());
        done.largest.clear();
        done.largest.extend(self.exact.chunks_exact(stride).map(|row| largest(&row[..width])));
        for next in 0..frontal {
            let mut best = (PIVOT_SHARE, None);
            for (index, (row, &most)) in
                self.exact.chunks_exact(stride).zip(&done.largest).enumerate()
            {
                let here = largest(&row[next..frontal]);
                if here > best.0 * most {
                    best = (here / most, Some((index, here)));
                    if best.0 > 0.5 {
                        break;
                    }
                }
            }
            let Some((index, size)) = best.1 else { break };
            let candidates = &self.exact[index * stride..][next..frontal];
            let column =
                next + candidates.iter().position(|entry| entry.abs() == size).unwrap_or(0);
            self.swap_columns(done, next, column);

            let inverse = 1.0 / self.exact[index * stride + next];
            done.rows
                .extend(self.exact[index * stride..][..stride].iter().map(|entry| entry * inverse));
            done.sigmas.push(0.0);
            let last = self.exact.len() - stride;
            self.exact.copy_within(last.., index * stride);
            self.exact.truncate(last);
            done.largest.swap_remove(index);

            let pivot = &done.rows[next * stride..][next + 1..stride];
            for (row, most) in self.exact.chunks_exact_mut(stride).zip(&mut done.largest) {
                let factor = std::mem::take(&mut row[next]);
                if factor != 0.0 {
                    for (entry, source) in row[next + 1..width].iter_mut().zip(pivot) {
                        let difference = *entry - factor * source;
                        *entry = if difference.abs() <= CANCELLATION * entry.abs() {
                            0.0
                        } else {
                            difference
                        };
                    }
                    row[width] -= factor * pivot[pivot.len() - 1];
                    *most = largest(&row[next + 1..width]);
                }
            }
            for row in self.weighted.chunks_exact_mut(stride) {
                let factor = std::mem::take(&mut row[next]);
                if factor != 0.0 {
                    add_scaled(&mut row[next + 1..], -factor, pivot);
                }
            }
        }
    }

    /// Zeroes `column` below row `top` by one reflection, after taking the row with its largest entry to the
    /// top. It may first swap the column for a later one before `end`. Returns false if it is all zero.
    fn reflect(&mut self, top: usize, column: usize, end: usize, done: &mut Eliminated) -> bool {
        let stride = self.stride();
        let (leader, size) = loop {
            done.touched.clear();
            let (mut leader, mut size) = (0, 0.0);
            for start in (top * stride..self.weighted.len()).step_by(stride) {
                let entry = self.weighted[start + column].abs();
                if entry != 0.0 {
                    done.touched.push(start);
                    if entry > size {
                        (leader, size) = (start, entry);
                    }
                }
            }
            if size == 0.0 {
                return false;
            }
            let rest = &self.weighted[leader..][column..end];
            let most = largest(rest);
            match rest.iter().position(|entry| entry.abs() == most) {
                Some(offset) if most > GROWTH * size => {
                    self.swap_columns(done, column, column + offset)
                }
                _ => break (leader, size),
            }
        };

        if done.touched.len() > 1 {
            let rows = &mut self.weighted;
            let scale = 1.0 / size;
            let squares: f64 =
                done.touched.iter().map(|&start| (rows[start + column] * scale).powi(2)).sum();
            let head = rows[leader + column];
            let diagonal = -(size * squares.sqrt()).copysign(head);
            // The reflector is 1 in the leading row and `entry / (head − diagonal)` in the others.
            let (inverse, strength) = (1.0 / (head - diagonal), (diagonal - head) / diagonal);
            rows[leader + column] = head - diagonal;
            done.sum.clear();
            done.sum.resize(stride - column - 1, 0.0);
            for &start in &done.touched {
                add_scaled(
                    &mut done.sum,
                    rows[start + column] * inverse,
                    &rows[start + column + 1..start + stride],
                );
            }
            for &start in &done.touched {
                let factor = -strength * inverse * std::mem::take(&mut rows[start + column]);
                add_scaled(&mut rows[start + column + 1..start + stride], factor, &done.sum);
            }
            rows[leader + column] = diagonal;
        }
        if leader != top * stride {
            let (upper, lower) = self.weighted.split_at_mut(leader);
            upper[top * stride..][..stride].swap_with_slice(&mut lower[..stride]);
        }
        true
    }
}
