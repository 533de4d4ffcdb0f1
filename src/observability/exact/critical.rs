//! The readings that nothing else can stand in for.
//!
//! Rows can be spared exactly if the dependencies among all rows, restricted to them, have full rank.

use num_traits::Zero;

use super::{
    echelon::{Echelon, FIRM},
    field::{Dice, Fp, Purpose},
    problem::Problem,
};

impl Problem {
    /// The index of each meter whose loss would raise the deficiency, and whether the loss of its reading in
    /// one snapshot already would.
    pub fn critical_meters(&self) -> Vec<(usize, bool)> {
        let mut first_rows = vec![0; self.metering.meters().len()];
        let echelon = self.eliminate(true, |meter, row| first_rows[meter] = row);
        let (independent, mut dice) =
            (echelon.independent_rows(), Dice::new(Purpose::Dependencies));
        let dependencies: Vec<Vec<Fp>> = (0..self.snapshots)
            .map(|_| {
                let mut weights: Vec<Fp> = (independent.iter())
                    .map(|&is_pivot| if is_pivot { Fp::zero() } else { dice.real() })
                    .collect();
                echelon.undo(&mut weights);
                let of_meters =
                    first_rows.iter().flat_map(|&row| &weights[row..][..self.snapshots]);
                of_meters.copied().collect()
            })
            .collect();

        let mut row = Vec::new();
        (0..first_rows.len())
            .filter_map(|meter| {
                let own = meter * self.snapshots..(meter + 1) * self.snapshots;
                if dependencies[0][own.clone()].iter().any(Fp::is_zero) {
                    return Some((meter, true));
                }
                let mut restricted = Echelon::new(self.snapshots, false);
                for dependency in &dependencies {
                    row.extend((0..).zip(dependency[own.clone()].iter().copied()));
                    restricted.insert(&mut row, FIRM);
                }
                (restricted.nullity() > 0).then_some((meter, false))
            })
            .collect()
    }
}
