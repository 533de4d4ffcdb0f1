//! Tap changers: their ratio and angle, the impedances that depend on them, and their controllers.

use num_complex::Complex64;
use rustc_hash::{FxHashMap, FxHashSet};
use serde_json::Value;

use super::{
    file::{Net, unwrap},
    table::{Row, number},
};
use crate::{error::Result, formats::tables::cell::quote};

/// A tap changer at its position.
pub(super) struct Tap<'a> {
    /// `hv`, `mv` or `lv`.
    pub side: &'a str,
    /// The factor on the rated voltage of that side.
    pub factor: Complex64,
}

/// The rows of a table of characteristics, by their id and the bits of their step.
pub(super) struct Steps<'a>(FxHashMap<(i64, u64), Row<'a>>);

impl<'a> Steps<'a> {
    pub fn new(net: &'a Net, table: &str) -> Result<Self> {
        let key = |row: Row<'a>| {
            Ok(((row.integer("id_characteristic")?, (row.number("step")? + 0.0).to_bits()), row))
        };
        net.rows(table).map(key).collect::<Result<_>>().map(Self)
    }

    /// The row for the step in an element's `column`, if its `flag` says that it follows a characteristic.
    pub fn of(&self, row: Row<'_>, flag: &str, column: &str) -> Result<Option<Row<'a>>> {
        if !row.flag(flag, false)? {
            return Ok(None);
        }
        let (id, step) = (row.integer("id_characteristic_table")?, row.number(column)?);
        let found = self.0.get(&(id, (step + 0.0).to_bits())).copied();
        found.map(Some).ok_or_else(|| {
            row.error(format_args!("its characteristic {id} has no row for the step {step}"))
        })
    }
}

/// What a net says of its tap changers outside the transformers' own rows.
pub(super) struct Taps<'a> {
    net: &'a Net,
    steps: Steps<'a>,
    /// The transformers that a controller moves: whether each has three windings, and its index.
    controlled: FxHashSet<(bool, i64)>,
}

impl<'a> Taps<'a> {
    pub fn new(net: &'a Net) -> Result<Self> {
        let mut controlled = FxHashSet::default();
        for row in net.rows("controller") {
            let class = row.cell("object").get("_class").and_then(Value::as_str).unwrap_or("");
            if !(class.contains("TapControl") && row.is_in_service()?) {
                continue;
            }
            let object = unwrap(row.cell("object").clone())?;
            let field = |names: [&str; 3]| names.into_iter().find_map(|name| object.get(name));
            let table = field(["element", "trafotable", "trafotype"]).and_then(Value::as_str);
            let has_three = matches!(table, Some("trafo3w" | "3W"));
            let indices = field(["element_index", "transformer_index", "tid"]).cloned();
            let indices = numbers(indices.unwrap_or_default())?;
            controlled.extend(indices.into_iter().map(|index| (has_three, index as i64)));
        }
        Ok(Self { net, steps: Steps::new(net, "trafo_characteristic_table")?, controlled })
    }

    /// Whether a transformer's tap moves under load.
    pub fn is_controlled(&self, row: Row<'_>) -> Result<bool> {
        Ok(row.flag("oltc", false)?
            || self.controlled.contains(&(row.kind() == "trafo3w", row.index)))
    }

    /// The tap changer whose columns start with `name`, unless it has no effect.
    pub fn tap(&self, row: Row<'a>, name: &str) -> Result<Option<Tap<'a>>> {
        let column = |part: &str| format!("{name}_{part}");
        let Some(side) = row.text(&column("side")) else { return Ok(None) };
        if !(matches!(side, "hv" | "lv") || (side == "mv" && row.kind() == "trafo3w")) {
            let cause = format_args!("{name}_side is {}, which is none of its sides", quote(side));
            return Err(row.error(cause));
        }
        if let Some(step) = self.steps.of(row, &column("dependency_table"), &column("pos"))? {
            let (ratio, angle) = (step.positive("voltage_ratio")?, step.or("angle_deg", 0.0)?);
            return Ok(Some(Tap {
                side,
                factor: Complex64::from_polar(ratio, angle.to_radians()),
            }));
        }
        let Some(steps) = position(row, name)? else { return Ok(None) };
        let size = row.or(&column("step_percent"), 0.0)? / 100.0;
        let angle = row.or(&column("step_degree"), 0.0)?.to_radians();
        let is_ideal = if self.net.version >= (3, 0) && row.has(&column("changer_type")) {
            match row.text(&column("changer_type")) {
                None | Some("Tabular") => return Ok(None),
                Some("Ratio" | "Symmetrical") => false,
                Some("Ideal") => true,
                Some(other) => {
                    return Err(row.error(format_args!(
                        "{name}_changer_type is {}, and must be Ratio, Symmetrical, Ideal or Tabular",
                        quote(other)
                    )));
                }
            }
        } else {
            row.flag(&column("phase_shifter"), size == 0.0)?
        };
        let factor = match (is_ideal, size == 0.0, angle == 0.0) {
            (false, ..) => 1.0 + Complex64::from_polar(steps * size, angle),
            (true, true, _) => Complex64::cis(steps * angle),
            // The step is then the chord between two equal voltages.
            (true, _, true) => Complex64::cis(2.0 * (steps * size / 2.0).asin()),
            _ => {
                return Err(row.error(format_args!(
                    "an ideal phase shifter takes {name}_step_percent or {name}_step_degree, not both"
                )));
            }
        };
        Ok(Some(Tap { side, factor }))
    }

    /// A short-circuit voltage, such as `vk_percent`, at the tap's position.
    pub fn short_circuit_percent(&self, row: Row<'_>, column: &str) -> Result<f64> {
        if let Some(step) = self.steps.of(row, "tap_dependency_table", "tap_pos")? {
            return step.number(column);
        }
        let reference = format!("{column}_characteristic");
        if !row.flag("tap_dependent_impedance", false)? || row.optional(&reference)?.is_none() {
            return row.number(column);
        }
        // Before version 3, a characteristic is a spline, which passes through its points.
        let curve = self.net.referred(row, &reference, "characteristic")?;
        let object = unwrap(curve.cell("object").clone())?;
        let [positions, values] =
            ["x_vals", "y_vals"].map(|name| numbers(object.get(name).cloned().unwrap_or_default()));
        let position = row.number("tap_pos")?;
        let mut points = positions?.into_iter().zip(values?);
        points.find(|point| point.0 == position).map(|point| point.1).ok_or_else(|| {
            row.error(format_args!(
                "{curve} has no point at tap_pos {position}, and splines are not evaluated; add that point"
            ))
        })
    }
}

/// The steps by which a tap stands off its neutral position, if both are given.
pub(super) fn position(row: Row<'_>, name: &str) -> Result<Option<f64>> {
    let [position, neutral] =
        ["pos", "neutral"].map(|part| row.optional(&format!("{name}_{part}")));
    Ok(position?.zip(neutral?).map(|(position, neutral)| position - neutral))
}

/// The numbers of a list, an array or a single value.
fn numbers(value: Value) -> Result<Vec<f64>> {
    let list = match unwrap(value)? {
        Value::Array(list) => list,
        one => vec![one],
    };
    Ok(list.iter().filter_map(number).filter(|number| !number.is_nan()).collect())
}
