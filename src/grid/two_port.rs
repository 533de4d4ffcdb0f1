//! The electrical model of one branch, in per unit of the user's base.
//!
//! With `I` the series current from the `from` end to the `to` end,
//!
//! ```text
//! ratio[0]·V_from − ratio[1]·V_to = impedance·I
//! I_from =  ratio[0]ᴴ·I + shunt[0]·V_from
//! I_to   = −ratio[1]ᴴ·I + shunt[1]·V_to
//! ```

use num_complex::Complex64;

use super::{
    Branch, BranchKind, Winding,
    branch::PhaseDetail,
    matrix::{self, IDENTITY, ONE, PhaseMatrix, ZERO},
    wiring::Wiring,
};

/// The zero-sequence susceptance, relative to a transformer's series admittance, of a winding with no path
/// to ground. Without it the zero-sequence voltage behind such a winding would have no value at all. Its
/// size and sign are those of power-grid-model, so that the two agree on ungrounded grids too.
const STRAY_SUSCEPTANCE: f64 = -1e-8;

/// The model, with numbers for a balanced grid and matrices for three phases. Index 0 is the `from` end.
pub(super) struct TwoPort<T> {
    pub ratio: [T; 2],
    pub impedance: T,
    pub shunt: [T; 2],
}

/// The nominal voltages of a branch's ends, and the base power.
#[derive(Clone, Copy)]
pub(super) struct Bases {
    pub kv: [f64; 2],
    pub mva: f64,
}

/// The complex ratio `V_to / V_from` of the ideal transformer.
#[inline]
fn turns(branch: &Branch) -> Complex64 {
    if branch.shift_deg == 0.0 {
        Complex64::from(1.0 / branch.ratio)
    } else {
        Complex64::from_polar(1.0 / branch.ratio, -branch.shift_deg.to_radians())
    }
}

/// The positive-sequence model.
#[inline]
pub(super) fn balanced(branch: &Branch, bases: Bases) -> TwoPort<Complex64> {
    let mut impedance = branch.impedance.on_base(bases.kv[1], bases.mva);
    let mut charging = branch.charging.on_base(bases.kv[1], bases.mva);
    let mut turns = turns(branch);
    if let Some(detail) = &branch.detail {
        let (impedances, chargings) = given_matrices(detail, bases);
        impedance = impedances
            .map_or(impedance, |given| matrix::positive_sequence(&given, detail.conductors));
        charging = chargings
            .map_or(charging, |given| matrix::positive_sequence(&given, detail.conductors));
        turns *= 3.0 / detail.phase_ratios.iter().sum::<f64>();
    }
    TwoPort {
        ratio: [turns, ONE],
        impedance,
        shunt: [charging * (0.5 * turns.norm_sqr()), charging * 0.5],
    }
}

fn given_matrices(
    detail: &PhaseDetail,
    bases: Bases,
) -> (Option<PhaseMatrix>, Option<PhaseMatrix>) {
    let (kv, mva) = (bases.kv[1], bases.mva);
    (
        detail
            .impedance_matrix
            .map(|rows| std::array::from_fn(|k| rows[k / 3][k % 3].on_base(kv, mva))),
        detail
            .charging_matrix
            .map(|rows| std::array::from_fn(|k| rows[k / 3][k % 3].on_base(kv, mva))),
    )
}

/// The zero-sequence model, which the windings decide. A blocked end has a ratio of zero.
fn zero_sequence(branch: &Branch, detail: &PhaseDetail, bases: Bases) -> TwoPort<Complex64> {
    use Winding::{Delta, GroundedWye, GroundedZigzag};
    let positive = branch.impedance.on_base(bases.kv[1], bases.mva);
    let given = detail.zero_impedance.map(|impedance| impedance.on_base(bases.kv[1], bases.mva));
    let charging = detail.zero_charging.unwrap_or(branch.charging).on_base(bases.kv[1], bases.mva);
    let scale = [1.0 / branch.ratio, 1.0];
    let grounding = |end: usize| {
        detail.grounding[end].on_base(bases.kv[end], bases.mva) * (3.0 * scale[end] * scale[end])
    };

    if detail.windings == [GroundedWye; 2] {
        // Clock numbers 2, 6 and 10 reverse the windings; 4 and 8 only rename the phases.
        let clock = (branch.shift_deg / 30.0).rem_euclid(4.0);
        let sign = if (clock - 2.0).abs() < 1e-9 { -1.0 } else { 1.0 };
        return TwoPort {
            ratio: [Complex64::from(sign * scale[0]), ONE],
            impedance: given.unwrap_or(positive) + grounding(0) + grounding(1),
            shunt: scale.map(|scale| charging * (0.5 * scale * scale)),
        };
    }

    // No current passes from side to side, but a side may have a path to ground. One such path, preferably
    // that of the `to` side, is carried by the series current, so that its impedance may be zero.
    let mut model = TwoPort { ratio: [ZERO; 2], impedance: ONE, shunt: [ZERO; 2] };
    for end in [1, 0] {
        let squared = scale[end] * scale[end];
        let path = match (detail.windings[end], detail.windings[1 - end]) {
            (GroundedWye, Delta) => {
                // The delta and the core are in parallel, and both currents pass the star point.
                let leakage = given.unwrap_or(positive);
                Some(leakage / (ONE + leakage * charging) + grounding(end))
            }
            (GroundedZigzag, _) => Some(given.unwrap_or(positive * 0.1) + grounding(end)),
            (GroundedWye, _) if charging != ZERO => Some(charging.inv() + grounding(end)),
            _ => None,
        };
        match path {
            Some(impedance) if model.ratio == [ZERO; 2] => {
                model.ratio[end] = Complex64::from(scale[end]);
                model.impedance = impedance;
            }
            Some(impedance) => model.shunt[end] += impedance.inv() * squared,
            None => {
                model.shunt[end] =
                    Complex64::new(0.0, STRAY_SUSCEPTANCE / positive.norm().max(1e-4))
            }
        }
    }
    model
}

/// The model over the three phases. A missing conductor has no ratio and a unit impedance, so no current.
pub(super) fn three_phase(branch: &Branch, bases: Bases) -> TwoPort<PhaseMatrix> {
    let detail = branch.detail.as_deref().unwrap_or(&PhaseDetail::DEFAULT);
    if let Some(wiring) = &detail.wiring {
        return wired(branch, detail, wiring, bases);
    }
    let zero = zero_sequence(branch, detail, bases);
    let impedance = branch.impedance.on_base(bases.kv[1], bases.mva);
    let half_charging = branch.charging.on_base(bases.kv[1], bases.mva) * 0.5;
    let turns = turns(branch);
    let symmetric = |zero, positive| matrix::from_sequences(zero, positive, positive);
    let mut model = TwoPort {
        ratio: [
            matrix::from_sequences(zero.ratio[0], turns, turns.conj()),
            symmetric(zero.ratio[1], ONE),
        ],
        impedance: symmetric(zero.impedance, impedance),
        shunt: [
            symmetric(zero.shunt[0], half_charging * turns.norm_sqr()),
            symmetric(zero.shunt[1], half_charging),
        ],
    };

    let (impedances, chargings) = given_matrices(detail, bases);
    model.impedance = impedances.unwrap_or(model.impedance);
    if let Some(given) = chargings {
        model.shunt =
            [given.map(|entry| entry * (0.5 * turns.norm_sqr())), given.map(|entry| entry * 0.5)];
    }
    if detail.phase_ratios != [1.0; 3] {
        let taps: PhaseMatrix = std::array::from_fn(|k| IDENTITY[k] / detail.phase_ratios[k / 3]);
        model.ratio[0] = matrix::product(&model.ratio[0], &taps);
        model.shunt[0] = matrix::product(&taps, &matrix::product(&model.shunt[0], &taps));
    }
    if detail.conductors != 0b111 {
        for part in model.ratio.iter_mut().chain(&mut model.shunt).chain([&mut model.impedance]) {
            matrix::restrict(part, detail.conductors);
        }
        for phase in (0..3).filter(|phase| detail.conductors >> phase & 1 == 0) {
            model.impedance[4 * phase] = ONE;
        }
    }
    model
}

/// The model of a branch that says itself how its conductors meet the nodes.
fn wired(
    branch: &Branch,
    detail: &PhaseDetail,
    wiring: &Wiring,
    bases: Bases,
) -> TwoPort<PhaseMatrix> {
    let mut ratio = [0, 1].map(|end| wiring.matrix(end));
    for (k, entry) in ratio[0].iter_mut().enumerate() {
        *entry /= branch.ratio * detail.phase_ratios[k / 3];
    }
    let (impedance, charging) = given_matrices(detail, bases);
    let each = branch.charging.on_base(bases.kv[1], bases.mva);
    let charging = charging.unwrap_or(IDENTITY.map(|entry| entry * each));
    let shunt = [0, 1].map(|end| {
        let seen = if charging == [ZERO; 9] {
            charging
        } else {
            matrix::product(&matrix::adjoint(&ratio[end]), &matrix::product(&charging, &ratio[end]))
        };
        std::array::from_fn(|k| {
            seen[k] * 0.5 + wiring.shunts[end][k / 3][k % 3].on_base(bases.kv[end], bases.mva)
        })
    });
    TwoPort { ratio, impedance: impedance.unwrap_or([ZERO; 9]), shunt }
}

/// Says what is wrong with a branch's own figures, if anything.
#[inline]
pub(super) fn fault(branch: &Branch, bases: Bases, three_phase: bool) -> Option<String> {
    if !(branch.ratio.is_finite() && branch.ratio > 0.0) {
        return Some(format!("its ratio is {}, and must be positive", branch.ratio));
    }
    if !branch.shift_deg.is_finite() {
        return Some(format!("its phase shift is {}, and must be finite", branch.shift_deg));
    }
    let finite = |value: Complex64| value.is_finite();
    if !finite(branch.impedance.on_base(bases.kv[1], bases.mva))
        || !finite(branch.charging.on_base(bases.kv[1], bases.mva))
    {
        return Some(not_finite(bases));
    }
    let [from_kv, to_kv] = bases.kv;
    if branch.kind == BranchKind::Line
        && branch.impedance.in_ohms()
        && (from_kv - to_kv).abs() > 1e-6 * to_kv
    {
        return Some(format!(
            "it joins buses of {from_kv} kV and {to_kv} kV, which takes a transformer"
        ));
    }
    let detail = branch.detail.as_deref()?;
    if detail.conductors == 0 {
        return Some("it has no phase".into());
    }
    if let Some(ratio) =
        detail.phase_ratios.iter().find(|ratio| !(ratio.is_finite() && **ratio > 0.0))
    {
        return Some(format!("the ratio of one phase is {ratio}, and must be positive"));
    }
    if let Some(wiring) = &detail.wiring {
        let model = wired(branch, detail, wiring, bases);
        let mut figures =
            model.ratio.into_iter().chain(model.shunt).chain([model.impedance]).flatten();
        return (!figures.all(finite)).then(|| not_finite(bases));
    }
    let mixes_phases = detail.windings != [Winding::GroundedWye; 2] || branch.shift_deg != 0.0;
    if three_phase && detail.conductors != 0b111 && mixes_phases {
        return Some(
            "with fewer than three phases it must be wound YNyn and have no phase shift".into(),
        );
    }
    let (impedances, chargings) = given_matrices(detail, bases);
    let zero = zero_sequence(branch, detail, bases);
    let mut figures = impedances.into_iter().chain(chargings).flatten();
    let zero_is_finite = finite(zero.impedance) && zero.shunt.into_iter().all(finite);
    (!figures.all(finite) || (three_phase && !zero_is_finite)).then(|| not_finite(bases))
}

fn not_finite(bases: Bases) -> String {
    if bases.kv.iter().any(|kv| kv.is_nan()) {
        "its impedance and charging must be finite, and in per unit where a bus has no nominal voltage".into()
    } else {
        "its impedance and charging must be finite".into()
    }
}
