//! From the nameplates of two- and three-winding transformers to branches.

use super::table::{Input, Row};
use crate::{
    error::Result,
    grid::{Admittance, Branch, Bus, End, Impedance, TapChanger, Winding},
    id::Id,
};

/// In the order of power-grid-model's codes.
const WINDINGS: [Winding; 5] =
    [Winding::Wye, Winding::GroundedWye, Winding::Delta, Winding::Zigzag, Winding::GroundedZigzag];

/// A tap changer. Positions are counted from the nominal one.
#[derive(Default)]
struct Tap {
    side: usize,
    position: f64,
    /// The positions that give the lowest and the highest voltage.
    limits: [f64; 2],
    volts_per_step: f64,
}

impl Tap {
    fn read(row: Row, sides: &[usize]) -> Result<Self> {
        let nominal = row.or("tap_nom", 0.0)?;
        let position = row.or("tap_pos", nominal)? - nominal;
        if position == 0.0 && row.optional("tap_min").is_none() {
            return Ok(Self::default());
        }
        let [min, max] = [row.number("tap_min")? - nominal, row.number("tap_max")? - nominal];
        Ok(Self {
            side: row.choice("tap_side", sides)?,
            position: position.max(min.min(max)).min(min.max(max)),
            limits: [min, max],
            volts_per_step: row.number("tap_size")? * if max > min { 1.0 } else { -1.0 },
        })
    }

    /// The rated voltage of a side's winding at this position.
    fn volts(&self, row: Row, side: usize) -> Result<f64> {
        let added = if side == self.side { self.position * self.volts_per_step } else { 0.0 };
        match row.positive(["u1", "u2", "u3"][side])? + added {
            volts if volts > 0.0 => Ok(volts),
            volts => Err(row.error(format_args!("its tap position leaves a winding {volts} V"))),
        }
    }

    /// Gives a branch the steps of this tap, which is on the winding at `end`.
    fn fit(&self, row: Row, branch: Branch, end: End) -> Result<Branch> {
        let step = self.volts_per_step / row.positive(["u1", "u2", "u3"][self.side])?;
        let changer = TapChanger { end, step, filed: [self.position; 3] };
        Ok(if step == 0.0 { branch } else { branch.with_tap_changer(changer) })
    }

    /// A figure that goes linearly from its nominal value to `name_min` and `name_max` at the limits.
    fn figure(&self, row: Row, name: &str) -> Result<f64> {
        let nominal = row.number(name)?;
        // The nominal position may lie outside the limits, and then both are on one side of it.
        let toward_max = self.position * (self.limits[1] - self.position) >= 0.0;
        let limit = self.limits[usize::from(toward_max)];
        let extreme =
            row.or(&format!("{name}_{}", if toward_max { "max" } else { "min" }), nominal)?;
        Ok(if limit == 0.0 {
            nominal
        } else {
            nominal + (extreme - nominal) * self.position / limit
        })
    }
}

/// The figures of a pair of windings, in power-grid-model's units.
struct Nameplate {
    /// Of the windings, with the tap.
    volts: [f64; 2],
    /// Of the nodes.
    rated_volts: [f64; 2],
    rated_va: f64,
    /// The relative short-circuit voltage and the copper loss in W. A star's leg may have negative ones.
    short_circuit: (f64, f64),
    /// The relative no-load current and the iron loss in W, in the positive and the zero sequence.
    no_load: [(f64, f64); 2],
    windings: [Winding; 2],
    clock: i64,
}

impl Nameplate {
    fn branch(&self, from: impl Into<Id>, to: impl Into<Id>) -> Branch {
        let base_ohms = self.volts[1] * self.volts[1] / self.rated_va;
        // The real and the imaginary part of a relative figure, from its magnitude and its loss.
        let split = |(magnitude, watts): (f64, f64)| {
            let real = watts / self.rated_va;
            (real, (magnitude * magnitude - real * real).max(0.0).sqrt().copysign(magnitude))
        };
        let (r, x) = split(self.short_circuit);
        let [magnetising, zero_sequence] = (self.no_load.map(split))
            .map(|(g, b)| Admittance::siemens(g / base_ohms, -b.abs() / base_ohms));
        Branch::transformer(from, to, Impedance::ohms(r * base_ohms, x * base_ohms))
            .rating_kva(self.rated_va / 1e3)
            .charging(magnetising)
            .zero_sequence_charging(zero_sequence)
            .ratio((self.volts[0] / self.rated_volts[0]) / (self.volts[1] / self.rated_volts[1]))
            .shift_deg(30.0 * self.clock.rem_euclid(12) as f64)
            .windings(self.windings[0], self.windings[1])
    }
}

/// A clock number, which is odd exactly if one of the two windings is a wye.
fn clock(row: Row, name: &str, windings: [Winding; 2]) -> Result<i64> {
    let clock = row.integer(name)?;
    let [first, second] = windings.map(|side| matches!(side, Winding::Wye | Winding::GroundedWye));
    if (clock % 2 == 0) != (first == second) {
        let parity = if first == second { "even" } else { "odd" };
        return Err(
            row.error(format_args!("{name} is {clock}, and its windings need an {parity} one"))
        );
    }
    Ok(clock)
}

fn grounding(row: Row, side: &str) -> Result<Impedance> {
    let ohms = |part: char| row.or(&format!("{part}_grounding_{side}"), 0.0);
    Ok(Impedance::ohms(ohms('r')?, ohms('x')?))
}

pub(super) fn two_winding(row: Row, [from, to]: [Row; 2]) -> Result<Branch> {
    let tap = Tap::read(row, &[0, 1])?;
    let windings = [row.choice("winding_from", &WINDINGS)?, row.choice("winding_to", &WINDINGS)?];
    let (rated_va, i0, p0) = (row.positive("sn")?, row.number("i0")?, row.number("p0")?);
    let short_circuit = (tap.figure(row, "uk")?, tap.figure(row, "pk")?);
    // The zero-sequence test also heats the copper, by the square of its larger current.
    let i0_zero = row.or("i0_zero_sequence", i0)?;
    let p0_zero =
        row.or("p0_zero_sequence", p0 + row.number("pk")? * (i0_zero * i0_zero - i0 * i0))?;
    let nameplate = Nameplate {
        volts: [tap.volts(row, 0)?, tap.volts(row, 1)?],
        rated_volts: [from.positive("u_rated")?, to.positive("u_rated")?],
        rated_va,
        short_circuit,
        no_load: [(i0, p0), (i0_zero, p0_zero)],
        windings,
        clock: clock(row, "clock", windings)?,
    };
    let branch = nameplate.branch(from.id(), to.id());
    Ok((tap.fit(row, branch, [End::From, End::To][tap.side])?)
        .grounding(End::From, grounding(row, "from")?)
        .grounding(End::To, grounding(row, "to")?))
}

/// The id of the branch from a three-winding transformer's side, counted from 0, to its star bus.
pub(super) fn leg_id(transformer: Row, side: usize) -> Id {
    format!("{}/{}", transformer.id(), side + 1).into()
}

/// The star equivalent: an inner bus at the voltage of side 1, and a branch from each side to it.
pub(super) fn three_winding(
    input: &Input,
    row: Row,
    is_regulated: bool,
) -> Result<(Bus, Vec<Branch>)> {
    let tap = Tap::read(row, &[0, 1, 2])?;
    let rated_va = [row.positive("sn_1")?, row.positive("sn_2")?, row.positive("sn_3")?];
    // Each pair's figures refer to its smaller rating. Per VA, and per VA², they add up along the star.
    let mut pairs = [(0.0, 0.0); 3];
    for (opposite, (name, i, j)) in
        [("23", 1, 2), ("13", 0, 2), ("12", 0, 1)].into_iter().enumerate()
    {
        let va = rated_va[i].min(rated_va[j]);
        let (uk, pk) =
            (tap.figure(row, &format!("uk_{name}"))?, tap.figure(row, &format!("pk_{name}"))?);
        pairs[opposite] = (uk / va, pk / (va * va));
    }
    let half =
        pairs.iter().fold((0.0, 0.0), |sum, pair| (sum.0 + pair.0 / 2.0, sum.1 + pair.1 / 2.0));

    let star_volts = input.node(row, "node_1")?.positive("u_rated")?;
    let star = Bus::new(format!("{}/star", row.id()), star_volts / 1e3);
    let first_winding = row.choice("winding_1", &WINDINGS)?;
    let mut legs = Vec::new();
    for (side, (va, opposite)) in rated_va.into_iter().zip(pairs).enumerate() {
        let number = side + 1;
        let node = input.node(row, &format!("node_{number}"))?;
        let (windings, clock, no_load) = if side == 0 {
            ([Winding::GroundedWye; 2], 0, (row.number("i0")?, row.number("p0")?))
        } else {
            let windings = [row.choice(&format!("winding_{number}"), &WINDINGS)?, first_winding];
            (windings, -clock(row, &format!("clock_1{number}"), windings)?, (0.0, 0.0))
        };
        let nameplate = Nameplate {
            volts: [tap.volts(row, side)?, tap.volts(row, 0)?],
            rated_volts: [node.positive("u_rated")?, star_volts],
            rated_va: va,
            short_circuit: ((half.0 - opposite.0) * va, (half.1 - opposite.1) * va * va),
            no_load: [no_load; 2],
            windings,
            clock,
        };
        let leg = (nameplate.branch(node.id(), &star.id).id(leg_id(row, side)))
            .grounding(End::From, grounding(row, &number.to_string())?);
        let leg = if side == tap.side {
            tap.fit(row, leg, End::From)?.regulated(is_regulated)
        } else {
            leg
        };
        legs.push(if row.is_on(&format!("status_{number}"))? {
            leg
        } else {
            leg.open_at(End::From)
        });
    }
    Ok((star, legs))
}
