//! From the nameplates of two- and three-winding transformers to branches.

use num_complex::Complex64;

use super::{
    network::{Parts, admittance, impedance},
    table::Row,
    taps::{self, Tap, Taps},
};
use crate::{
    error::Result,
    grid::{Branch, Bus, End, Shunt, TapChanger, Winding},
    id::Id,
};

/// The sides of a three-winding transformer. Each names the pair of windings that starts with it, too.
pub(super) const SIDES: [&str; 3] = ["hv", "mv", "lv"];

/// A tap whose step changes the ratio by less only turns the angle.
const LEAST_STEP: f64 = 1e-9;

/// A pair of windings, from the high-voltage side to the low-voltage one.
struct Pair {
    /// Of the windings, with the taps.
    rated_kv: [f64; 2],
    /// Of the buses.
    nominal_kv: [f64; 2],
    /// Of all parallel units.
    rated_mva: f64,
    /// The short-circuit impedance and the no-load admittance, in per unit of the rating.
    leakage: Complex64,
    magnetising: Complex64,
    shift_deg: f64,
}

impl Pair {
    fn apply(&mut self, end: End, factor: Complex64) {
        self.rated_kv[end as usize] *= factor.norm();
        self.shift_deg += factor.arg().to_degrees() * if end == End::From { 1.0 } else { -1.0 };
    }

    /// The factor from an impedance in per unit of the rating to one on the grid's base.
    fn rebase(&self, base_mva: f64) -> f64 {
        (self.rated_kv[1] / self.nominal_kv[1]).powi(2) * base_mva / self.rated_mva
    }

    /// The ideal transformer with a series impedance, given in per unit of the rating.
    fn ideal(&self, [from, to]: [Id; 2], series: Complex64, base_mva: f64) -> Branch {
        let [high, low] = [0, 1].map(|end| self.rated_kv[end] / self.nominal_kv[end]);
        Branch::transformer(from, to, impedance(series * self.rebase(base_mva)))
            .ratio(high / low)
            .shift_deg(self.shift_deg)
    }

    /// The π section. For the T model, it is the one that equals a T with the core in its middle.
    fn branch(&self, buses: [Id; 2], parts: &Parts<'_>) -> Branch {
        let correction = if parts.has_t_model {
            1.0 + self.leakage * self.magnetising / 4.0
        } else {
            1.0.into()
        };
        self.ideal(buses, self.leakage * correction, parts.base_mva)
            .charging(admittance(self.magnetising / correction / self.rebase(parts.base_mva)))
    }
}

/// The impedance with the given magnitude and real part in percent. A star's leg may have a negative one.
fn leakage(row: Row<'_>, total: f64, real: f64) -> Result<Complex64> {
    if real.abs() > total.abs() {
        return Err(row.error(format_args!(
            "the real part of its short-circuit voltage is {real} %, and exceeds the whole, {total} %"
        )));
    }
    Ok(Complex64::new(real, (total * total - real * real).sqrt().copysign(total)) / 100.0)
}

fn magnetising(row: Row<'_>, rated_mva: f64) -> Result<Complex64> {
    let (loss, current) =
        (row.or("pfe_kw", 0.0)? / 1e3 / rated_mva, row.or("i0_percent", 0.0)? / 100.0);
    Ok(Complex64::new(loss, -(current * current - loss * loss).max(0.0).sqrt()))
}

/// The windings that a vector group such as `Dyn5` names. Its clock number is that of the shift.
fn windings<const N: usize>(row: Row<'_>) -> Option<[Winding; N]> {
    let names = [
        ("yn", Winding::GroundedWye),
        ("zn", Winding::GroundedZigzag),
        ("y", Winding::Wye),
        ("z", Winding::Zigzag),
        ("d", Winding::Delta),
    ];
    let group = row.text("vector_group")?.to_lowercase().replace(|c: char| !c.is_alphabetic(), "");
    let (mut rest, mut found) = (group.as_str(), Vec::new());
    while !rest.is_empty() {
        let (name, winding) = names.iter().find(|(name, _)| rest.starts_with(name))?;
        rest = &rest[name.len()..];
        found.push(*winding);
    }
    found.try_into().ok()
}

impl<'a> Parts<'a> {
    pub(super) fn add_transformers(&mut self) -> Result<()> {
        let (net, taps) = (self.net, Taps::new(self.net)?);
        net.rows("trafo").try_for_each(|row| self.two_winding(row, &taps))?;
        net.rows("trafo3w").try_for_each(|row| self.three_winding(row, &taps))
    }

    fn tap(&mut self, row: Row<'a>, name: &str, taps: &Taps<'a>) -> Result<Option<Tap<'a>>> {
        let tap = taps.tap(row, name)?;
        if tap.is_none() && taps::position(row, name)?.is_some_and(|steps| steps != 0.0) {
            self.note("taps that have no effect, as their side or type is not given", row);
        }
        Ok(tap)
    }

    /// Gives a branch the steps of a tap on the winding at `end`, and marks it if a controller moves it.
    fn regulated(
        &mut self,
        mut branch: Branch,
        row: Row<'_>,
        end: End,
        taps: &Taps<'_>,
    ) -> Result<Branch> {
        let is_controlled = taps.is_controlled(row)?;
        if is_controlled {
            self.note("controlled taps, which stay as filed", row);
        }
        let in_phase = row.or("tap_step_degree", 0.0)?.to_radians().cos();
        let step = row.or("tap_step_percent", 0.0)? / 100.0 * in_phase;
        let is_ratio = row.text("tap_changer_type").is_none_or(|kind| kind == "Ratio");
        if let Some(position) =
            taps::position(row, "tap")?.filter(|_| is_ratio && step.abs() > LEAST_STEP)
        {
            branch = branch.with_tap_changer(TapChanger { end, step, filed: [position; 3] });
        }
        Ok(branch.regulated(is_controlled))
    }

    fn two_winding(&mut self, row: Row<'a>, taps: &Taps<'a>) -> Result<()> {
        let buses = [self.bus(row, "hv_bus")?, self.bus(row, "lv_bus")?];
        let percent = |column| taps.short_circuit_percent(row, column);
        let mut pair = Pair {
            rated_kv: [row.positive("vn_hv_kv")?, row.positive("vn_lv_kv")?],
            nominal_kv: [buses[0].positive("vn_kv")?, buses[1].positive("vn_kv")?],
            rated_mva: row.positive("sn_mva")? * row.parallel()?,
            leakage: leakage(row, percent("vk_percent")?, percent("vkr_percent")?)?,
            magnetising: magnetising(row, row.positive("sn_mva")?)?,
            shift_deg: row.or("shift_degree", 0.0)?,
        };
        for name in ["tap", "tap2"] {
            if let Some(Tap { side, factor }) = self.tap(row, name, taps)? {
                pair.apply(if side == "hv" { End::From } else { End::To }, factor);
            }
        }
        let [high, low] = buses.map(|bus| Id::from(bus.index));
        let rating_kva = 1e3 * pair.rated_mva * row.if_positive("df").unwrap_or(1.0);
        let tapped = if row.text("tap_side") == Some("lv") { End::To } else { End::From };
        let shares = ["resistance", "reactance"].map(|part| format!("leakage_{part}_ratio_hv"));
        let shares = [row.or(&shares[0], 0.5)?, row.or(&shares[1], 0.5)?];
        let is_even = shares == [0.5; 2] || pair.magnetising == Complex64::ZERO;
        if is_even || !self.has_t_model || self.is_three_phase {
            let branch = self.wound(pair.branch([high, low], self), row, &pair)?;
            let branch =
                self.regulated(branch.id(row.id()).rating_kva(rating_kva), row, tapped, taps)?;
            return self.connect(branch, row, buses.map(Some));
        }

        // A T with unequal arms equals no symmetric π section, so its core gets a bus.
        let core = row.part_id("core");
        let arm = Complex64::new(pair.leakage.re * shares[0], pair.leakage.im * shares[1]);
        let rebase = pair.rebase(self.base_mva);
        self.buses.push(Bus::new(&core, pair.nominal_kv[1]));
        self.shunts.push(Shunt::new(&core, admittance(pair.magnetising / rebase)));
        let first = pair.ideal([high, core.clone()], arm, self.base_mva).id(row.id());
        let first = self.regulated(first.rating_kva(rating_kva), row, tapped, taps)?;
        self.connect(first, row, [Some(buses[0]), None])?;
        let second = Branch::line(core, low, impedance((pair.leakage - arm) * rebase));
        self.connect(second.id(row.part_id("lv")), row, [None, Some(buses[1])])
    }

    /// Gives a two-winding transformer its windings and its zero sequence, which pandapower draws as a T.
    fn wound(&mut self, branch: Branch, row: Row<'_>, pair: &Pair) -> Result<Branch> {
        use Winding::{Delta, GroundedWye};
        if !self.is_three_phase {
            return Ok(branch);
        }
        let is_odd = (row.or("shift_degree", 0.0)? / 30.0).round().rem_euclid(2.0) == 1.0;
        let [high, low] = windings(row).unwrap_or_else(|| {
            self.note(
                "transformers without a vector group, taken as Dyn or YNyn by their shift",
                row,
            );
            [if is_odd { Delta } else { GroundedWye }, GroundedWye]
        });
        let branch = branch.windings(high, low);
        let Some(total) = row.if_positive("vk0_percent") else { return Ok(branch) };
        let real = row.if_positive("vkr0_percent").map_or_else(|| row.number("vkr_percent"), Ok)?;
        let series = leakage(row, total, real)? * pair.rebase(self.base_mva);
        let core = row.if_positive("mag0_percent").map_or(Ok(Complex64::ZERO), |percent| {
            let angle = 1.0_f64.atan2(row.or("mag0_rx", 0.0)?);
            Result::Ok(Complex64::from_polar(series.norm() * percent / 100.0, angle).inv())
        })?;
        let high_arm = series * row.or("si0_hv_partial", 0.5)?;
        let (own, other) = if low == GroundedWye {
            (series - high_arm, high_arm)
        } else {
            (high_arm, series - high_arm)
        };
        let (series, core) = match (high, low) {
            // The π section that is exact at the low-voltage side, as the other is usually stiff.
            (GroundedWye, GroundedWye) => {
                let across = series + own * other * core;
                (across, 2.0 * core * other / across)
            }
            (GroundedWye, Delta) | (Delta, GroundedWye) => {
                (own + other / (1.0 + other * core), 0.0.into())
            }
            _ => (series, core / (1.0 + own * core)),
        };
        Ok(branch
            .zero_sequence_impedance(impedance(series))
            .zero_sequence_charging(admittance(core)))
    }

    /// The star equivalent: an inner bus at the high voltage, a branch to it, and two from it.
    fn three_winding(&mut self, row: Row<'a>, taps: &Taps<'a>) -> Result<()> {
        let mut rated_mva = [0.0; 3];
        for (rating, side) in rated_mva.iter_mut().zip(SIDES) {
            *rating = row.positive(&format!("sn_{side}_mva"))?;
        }
        // Each pair's figures refer to its smaller rating. Per MVA they add up along the star.
        let mut pairs = [Complex64::ZERO; 3];
        for (first, side) in SIDES.into_iter().enumerate() {
            let percent = |name| taps.short_circuit_percent(row, &format!("{name}_{side}_percent"));
            pairs[first] = leakage(row, percent("vk")?, percent("vkr")?)?
                / rated_mva[first].min(rated_mva[(first + 1) % 3]);
        }
        let half = pairs.iter().sum::<Complex64>() / 2.0;

        let (star, high_kv) = (row.part_id("star"), row.positive("vn_hv_kv")?);
        let star_kv = self.bus(row, "hv_bus")?.positive("vn_kv")?;
        self.buses.push(Bus::new(&star, star_kv));
        let loss_side = row.text("loss_side").or(self.net.text_setting("trafo3w_losses"));
        let loss_side = loss_side.unwrap_or("hv").to_lowercase();
        if loss_side == "star" {
            let rebase = rated_mva[0] / self.base_mva * (star_kv / high_kv).powi(2);
            self.shunts
                .push(Shunt::new(&star, admittance(magnetising(row, rated_mva[0])? * rebase)));
        }
        let mut tap = self.tap(row, "tap", taps)?;
        let is_at_star = row.flag("tap_at_star_point", false)?;
        let lacks_angle = row.optional("tap_step_degree")?.is_none()
            && !row.flag("tap_dependency_table", false)?;
        if is_at_star && lacks_angle && self.net.version >= (3, 0) && tap.take().is_some() {
            self.note("taps at a star point that have no effect, as in pandapower, for lack of a tap_step_degree", row);
        }
        let windings = windings::<3>(row).unwrap_or_else(|| {
            if self.is_three_phase {
                self.note(
                    "three-winding transformers without a vector group, taken as YNynyn",
                    row,
                );
            }
            [Winding::GroundedWye; 3]
        });

        for (index, side) in SIDES.into_iter().enumerate() {
            let bus = self.bus(row, &format!("{side}_bus"))?;
            let has_losses = loss_side == side;
            let mut pair = Pair {
                rated_kv: [high_kv, row.positive(&format!("vn_{side}_kv"))?],
                nominal_kv: [star_kv, bus.positive("vn_kv")?],
                rated_mva: rated_mva[index],
                leakage: (half - pairs[(index + 1) % 3]) * rated_mva[index],
                magnetising: magnetising(row, rated_mva[index])? * f64::from(has_losses),
                shift_deg: row.or(&format!("shift_{side}_degree"), 0.0)?,
            };
            let (outer, inner) =
                if index == 0 { (End::From, End::To) } else { (End::To, End::From) };
            match &tap {
                Some(tap) if tap.side == side && is_at_star => pair.apply(inner, tap.factor.inv()),
                Some(tap) if tap.side == side => pair.apply(outer, tap.factor),
                _ => {}
            }
            let (mut ids, mut ends) = ([star.clone(), star.clone()], [None; 2]);
            (ids[outer as usize], ends[outer as usize]) = (bus.index.into(), Some(bus));
            let mut leg =
                pair.branch(ids, self).id(row.part_id(side)).rating_kva(1e3 * pair.rated_mva);
            if self.is_three_phase {
                let mut wound = [Winding::GroundedWye; 2];
                wound[outer as usize] = windings[index];
                leg = leg.windings(wound[0], wound[1]);
            }
            if row.text("tap_side") == Some(side) {
                leg = self.regulated(leg, row, outer, taps)?;
            }
            self.connect(leg, row, ends)?;
        }
        Ok(())
    }
}
