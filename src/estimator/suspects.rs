//! Judges the possible causes of a misfit against each other, from their residuals and covariances alone.

/// A row keeps this share of its own variance in its residual, at least, if anything checks it at all.
pub(super) const LEAST_REDUNDANCY: f64 = 1e-10;
/// Testing both parts of a power costs a degree of freedom, which is worth about this much of a chi-square.
const SECOND_PART: f64 = 3.5;
/// What it must gain to blame a meter's second reading too.
const SECOND_READING: f64 = 12.0;
/// Another explanation is a rival if its chi-square is within this of the best: odds of 20 to 1.
pub(super) const RIVALRY: f64 = 6.0;

/// What could be at fault.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Cause {
    Reading(u32),
    /// The active and the reactive power of one meter.
    Pair(u32, u32),
    Step {
        snapshot: u32,
        load: u32,
    },
}

impl Cause {
    pub fn readings(self) -> impl Iterator<Item = u32> {
        let indices = match self {
            Self::Reading(index) => [Some(index), None],
            Self::Pair(active, reactive) => [Some(active), Some(reactive)],
            Self::Step { .. } => [None; 2],
        };
        indices.into_iter().flatten()
    }
}

/// The rows of the likeliest causes, with their residuals and those residuals' covariance, all in sigmas.
pub(super) struct Suspects {
    pub causes: Vec<(Cause, Vec<usize>)>,
    pub residuals: Vec<f64>,
    pub covariance: Vec<Vec<f64>>,
    pub sigmas: Vec<f64>,
    /// For a reading of power its value, and the size of the feeder's load; else zero and infinity.
    pub sizes: Vec<(f64, f64)>,
    /// The chi-square of the likeliest cause that did not fit in.
    pub cut_off: f64,
}

/// A cause that was found at fault.
pub(super) struct Culprit {
    pub cause: Cause,
    /// The root of its chi-square, with the sign of its first row's residual.
    pub normalised: f64,
    /// How far its rows are off, in pu.
    pub size: f64,
    pub rivals: Vec<Cause>,
}

impl Suspects {
    /// The fall in the objective if a cause's rows were dropped, and how far they are off, in pu and in sigmas.
    fn evidence(&self, rows: &[usize]) -> (f64, f64, f64) {
        let alone = |&row: &usize| {
            let (residual, variance) = (self.residuals[row], self.covariance[row][row]);
            if variance > LEAST_REDUNDANCY {
                (
                    residual * residual / variance,
                    (residual / variance).abs() * self.sigmas[row],
                    (residual / variance).abs(),
                )
            } else {
                (0.0, 0.0, 0.0)
            }
        };
        let best = rows.iter().map(alone).max_by(|a, b| a.0.total_cmp(&b.0)).unwrap_or_default();
        let &[p, q] = rows else { return best };
        let (pp, pq, qq) = (self.covariance[p][p], self.covariance[p][q], self.covariance[q][q]);
        let determinant = pp * qq - pq * pq;
        if pp.min(qq) <= LEAST_REDUNDANCY || determinant <= 1e-3 * pp * qq {
            return best;
        }
        let (r, s) = (self.residuals[p], self.residuals[q]);
        let (off_p, off_q) = ((qq * r - pq * s) / determinant, (pp * s - pq * r) / determinant);
        let joint = r * off_p + s * off_q - SECOND_PART;
        if joint > best.0 {
            (joint, (off_p * self.sigmas[p]).hypot(off_q * self.sigmas[q]), off_p.hypot(off_q))
        } else {
            best
        }
    }

    /// The square of the power that a reading would truly have been if it is at fault, against the feeder's load.
    fn plausibility_penalty(&self, row: usize) -> f64 {
        let (value, size) = self.sizes[row];
        ((value
            - self.residuals[row] / self.covariance[row][row].max(LEAST_REDUNDANCY)
                * self.sigmas[row])
            / size)
            .powi(2)
    }

    /// Corrects all residuals for the removal of a row.
    fn drop_row(&mut self, row: usize) {
        let (pivot, residual) = (self.covariance[row].clone(), self.residuals[row]);
        if pivot[row] > LEAST_REDUNDANCY {
            for (index, covariances) in self.covariance.iter_mut().enumerate() {
                let factor = pivot[index] / pivot[row];
                self.residuals[index] -= factor * residual;
                covariances
                    .iter_mut()
                    .zip(&pivot)
                    .for_each(|(entry, other)| *entry -= factor * other);
            }
        }
    }

    /// Takes out causes, worst first, for as long as they pass their threshold.
    pub fn identify(mut self, threshold: impl Fn(Cause) -> f64) -> Vec<Culprit> {
        let (mut culprits, mut first) = (Vec::new(), None);
        loop {
            let evidence: Vec<_> = self
                .causes
                .iter()
                .map(|(cause, rows)| {
                    let (fall, size, sigmas) = self.evidence(rows);
                    (
                        fall - if matches!(cause, Cause::Pair(..)) { SECOND_READING } else { 0.0 },
                        size,
                        sigmas,
                    )
                })
                .collect();
            // Of two explanations that fit alike, the likelier needs the smaller error against its own sigma.
            // A drift may be nominal, so a step is measured by how clearly it shows.
            let score = |k: usize| match self.causes[k].0 {
                Cause::Reading(_) | Cause::Pair(..) => {
                    evidence[k].0
                        - 2.0 * evidence[k].2.max(1.0).ln()
                        - if let [row] = self.causes[k].1[..] {
                            self.plausibility_penalty(row)
                        } else {
                            0.0
                        }
                }
                Cause::Step { .. } => {
                    evidence[k].0
                        - 2.0 * evidence[k].2.clamp(1.0, 10.0 * evidence[k].0.sqrt().max(1.0)).ln()
                }
            };
            let passing =
                (0..self.causes.len()).filter(|&k| evidence[k].0 > threshold(self.causes[k].0));
            let Some(worst) = passing.max_by(|&a, &b| score(a).total_cmp(&score(b))) else { break };
            let (fall, size, _) = evidence[worst];
            // What is left after a far larger error is mostly the error of the linearisation.
            if (first.is_some() && fall < self.cut_off) || fall < 1e-3 * *first.get_or_insert(fall)
            {
                break;
            }
            let scores: Vec<f64> = (0..self.causes.len()).map(score).collect();
            let (cause, rows) = self.causes[worst].clone();
            let normalised = fall.sqrt().copysign(self.residuals[rows[0]]);
            rows.iter().for_each(|&row| self.drop_row(row));
            // A rival scored as well, and is explained away by the same removal.
            let is_rival = |&k: &usize| {
                k != worst
                    && scores[k] > scores[worst] - RIVALRY
                    && self.evidence(&self.causes[k].1).0 < 0.5 * evidence[k].0
            };
            let mut rivals: Vec<usize> = (0..self.causes.len()).filter(is_rival).collect();
            rivals.sort_by(|&a, &b| scores[b].total_cmp(&scores[a]));
            culprits.push(Culprit {
                cause,
                normalised,
                size,
                rivals: rivals.into_iter().map(|k| self.causes[k].0).collect(),
            });
            self.causes.swap_remove(worst);
        }
        culprits
    }
}
