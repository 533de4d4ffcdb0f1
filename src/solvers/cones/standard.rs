//! A relaxation in Clarabel's standard form: minimise `½·xᵀP·x + qᵀx` with `b − A·x` in a product of cones.

use clarabel::{algebra::CscMatrix, solver::SupportedConeT};

use crate::sdp::{Block, ConeForm, Relation, Relaxation};

/// The problem. Its variables are the relaxation's and then the residuals over their sigmas. Its first rows
/// are the relaxation's constraints.
pub(super) struct Standard {
    pub quadratic: CscMatrix<f64>,
    pub linear: Vec<f64>,
    pub matrix: CscMatrix<f64>,
    pub targets: Vec<f64>,
    pub cones: Vec<SupportedConeT<f64>>,
    /// What its cost has been divided by.
    pub cost_unit: f64,
}

#[derive(Default)]
struct Rows {
    rows: Vec<usize>,
    columns: Vec<usize>,
    values: Vec<f64>,
    targets: Vec<f64>,
    cones: Vec<SupportedConeT<f64>>,
}

impl Standard {
    pub fn new(relaxation: &Relaxation) -> Self {
        use SupportedConeT::{NonnegativeConeT, ZeroConeT};
        let (options, first_residual) = (relaxation.options(), relaxation.variables().len());
        let mut linear = vec![0.0; first_residual];
        for &(variable, weight) in relaxation.regulariser() {
            linear[variable] += weight;
        }
        let mut rows = Rows::default();
        for constraint in relaxation.constraints() {
            let sigma =
                if let Relation::Near { sigma } = constraint.relation { sigma } else { 0.0 };
            let largest = largest(&constraint.terms).max(sigma);
            let scale = if largest > 0.0 { 1.0 / largest } else { 1.0 };
            rows.add(&constraint.terms, scale);
            if sigma > 0.0 {
                // An absolute value is the sum of two parts that are not negative.
                let signs: &[f64] = if options.absolute_loss { &[1.0, -1.0] } else { &[1.0] };
                for sign in signs {
                    rows.add(&[(linear.len(), sign * sigma)], scale);
                    linear.push(f64::from(options.absolute_loss));
                }
            }
            rows.end_row(constraint.target * scale);
            match (constraint.relation == Relation::AtLeast, rows.cones.last_mut()) {
                (true, Some(NonnegativeConeT(size))) | (false, Some(ZeroConeT(size))) => *size += 1,
                (true, _) => rows.cones.push(NonnegativeConeT(1)),
                (false, _) => rows.cones.push(ZeroConeT(1)),
            }
        }
        let size = linear.len();
        let mut squared: Vec<usize> = (first_residual..size).collect();
        if options.absolute_loss && !squared.is_empty() {
            rows.cones.push(NonnegativeConeT(squared.len()));
            for residual in squared.drain(..) {
                rows.add(&[(residual, 1.0)], 1.0);
                rows.end_row(0.0);
            }
        }
        for block in relaxation.blocks() {
            if block.size == 2 && matches!(options.cone_form, ConeForm::Auto | ConeForm::PerLine) {
                rows.add_second_order(block);
            } else {
                rows.add_semidefinite(block);
            }
        }
        // The solver's tolerances are absolute. Without residuals, alpha is only a factor of the whole cost.
        let cost_unit = match relaxation.alpha() {
            alpha if size > first_residual => alpha.max(1.0),
            alpha if alpha > 0.0 => alpha,
            _ => 1.0,
        };
        linear.iter_mut().for_each(|weight| *weight /= cost_unit);
        let twos = vec![2.0 / cost_unit; squared.len()];
        let Rows { rows, columns, values, targets, cones } = rows;
        Self {
            quadratic: CscMatrix::new_from_triplets(size, size, squared.clone(), squared, twos),
            linear,
            matrix: CscMatrix::new_from_triplets(targets.len(), size, rows, columns, values),
            targets,
            cones,
            cost_unit,
        }
    }
}

fn largest(terms: &[(usize, f64)]) -> f64 {
    terms.iter().fold(0.0, |largest, term| term.1.abs().max(largest))
}

impl Rows {
    /// Adds `factor·terms` to the expression that the open row puts in its cone.
    fn add(&mut self, terms: &[(usize, f64)], factor: f64) {
        for &(variable, coefficient) in terms {
            self.rows.push(self.targets.len());
            self.columns.push(variable);
            self.values.push(-factor * coefficient);
        }
    }

    /// Takes `target` off that expression, and opens the next row.
    fn end_row(&mut self, target: f64) {
        self.targets.push(-target);
    }

    /// `[a, s; conj(s), c] ⪰ 0` is `a + c ≥ ‖(a − c, 2·s)‖`.
    fn add_second_order(&mut self, block: &Block) {
        for sign in [1.0, -1.0] {
            self.add(&block.entries[0].real, 1.0);
            self.add(&block.entries[2].real, sign);
            self.end_row(0.0);
        }
        for part in [&block.entries[1].real, &block.entries[1].imaginary] {
            self.add(part, 2.0);
            self.end_row(0.0);
        }
        self.cones.push(SupportedConeT::SecondOrderConeT(4));
    }

    /// `H ⪰ 0` is `[Re H, −Im H; Im H, Re H] ⪰ 0`. Clarabel takes its upper triangle, column by column, with
    /// the entries off the diagonal times √2.
    #[cfg(feature = "psd")]
    fn add_semidefinite(&mut self, block: &Block) {
        let size = block.size;
        for column in 0..2 * size {
            for row in 0..=column {
                let (i, j) = (row % size, column % size);
                let entry = &block.entries[i.max(j) * (i.max(j) + 1) / 2 + i.min(j)];
                let weight = if row == column { 1.0 } else { std::f64::consts::SQRT_2 };
                if row / size == column / size {
                    self.add(&entry.real, weight);
                } else {
                    self.add(&entry.imaginary, if i < j { -weight } else { weight });
                }
                self.end_row(0.0);
            }
        }
        self.cones.push(SupportedConeT::PSDTriangleConeT(2 * size));
    }

    #[cfg(not(feature = "psd"))]
    fn add_semidefinite(&mut self, _: &Block) {
        unreachable!("without the psd feature, a relaxation that needs PSD cones is refused");
    }
}
