//! The part of a reduced Jacobian that some columns of its null vectors depend on.
//!
//! A row of an echelon form gives its first column from later ones. So the rows that are reached from the chosen
//! columns say all that the whole form says of those. On a tree they lie on the way to the root.

use num_traits::{One, Zero};

use super::{
    echelon::{Echelon, FIRM},
    field::Fp,
    problem::Direction,
};
use crate::grid::network::NONE;

pub(super) struct Support<'a> {
    whole: &'a Echelon<Fp>,
    /// Its columns in order, and for each column of the whole its position among them.
    columns: Vec<u32>,
    positions: Vec<u32>,
}

impl<'a> Support<'a> {
    /// A column that the direction leaves at zero is zero in every null vector, and is left out.
    pub fn new(direction: &'a Direction, chosen: impl Iterator<Item = u32>) -> Self {
        let (whole, change) = (&direction.echelon, &direction.change);
        let (mut is_reached, mut columns) = (vec![false; change.len()], Vec::new());
        let mut positions = vec![NONE; change.len()];
        chosen.for_each(|column| is_reached[column as usize] = true);
        for column in 0..change.len() {
            if is_reached[column] && !change[column].is_zero() {
                positions[column] = columns.len() as u32;
                columns.push(column as u32);
                whole.row_at(column).iter().for_each(|entry| is_reached[entry.0 as usize] = true);
            }
        }
        Self { whole, columns, positions }
    }

    pub fn len(&self) -> usize {
        self.columns.len()
    }

    pub fn position(&self, column: u32) -> usize {
        self.positions[column as usize] as usize
    }

    /// Eliminates with one more row for each of some of the chosen columns, and gives those rows' numbers. They are
    /// `firm`, or else junior to all rows before them.
    pub fn pin(&self, pinned: impl Iterator<Item = u32>, firm: bool) -> (Echelon<Fp>, Vec<usize>) {
        let (mut pin_at, mut rows) = (vec![None; self.len()], Vec::new());
        for column in pinned {
            pin_at[self.position(column)] = Some(rows.len());
            rows.push(0);
        }
        let (mut echelon, mut row) = (Echelon::new(self.len(), firm), Vec::new());
        for ((&column, pin), position) in self.columns.iter().zip(pin_at).zip(0..) {
            let entries = self.whole.row_at(column as usize).iter();
            row.extend(entries.map(|&(column, value)| (self.positions[column as usize], value)));
            row.retain(|entry| entry.0 != NONE);
            echelon.insert(&mut row, FIRM);
            if let Some(pin) = pin {
                rows[pin] = echelon.rows();
                row.push((position, Fp::one()));
                echelon.insert(&mut row, if firm { FIRM } else { echelon.rows() as u32 + 1 });
            }
        }
        (echelon, rows)
    }

    /// The null vector of the whole that has some values on these columns.
    pub fn extended(&self, values: &[Fp]) -> Vec<Fp> {
        let mut x = vec![Fp::zero(); self.positions.len()];
        self.columns.iter().zip(values).for_each(|(&column, &value)| x[column as usize] = value);
        self.whole.complete(&mut x);
        x
    }
}
