//! A model as JSON. The names of these types' fields, and of those that they hold, are the format.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use serde::{Deserialize, Serialize};

use super::{Contents, Model, Outline};
use crate::{
    error::{Error, Result},
    grid::{Phase, Place},
    learning::{
        corrections::Corrections,
        dense::Matrix,
        loads::Loads,
        problem::{Belief, Key, MeterModel},
    },
    metering::Tolerances,
};

const FORMAT: &str = "feederscope model";
const VERSION: u32 = 1;
/// The most constants in a file, which bounds the memory of their covariance.
const MOST_CONSTANTS: usize = 30_000;

#[derive(Deserialize)]
struct Heading {
    format: Option<String>,
    version: Option<u32>,
}

#[derive(Serialize, Deserialize)]
struct File {
    format: String,
    version: u32,
    snapshots: usize,
    tolerances_percent: SavedTolerances,
    corrections: Corrections,
    branches_closed: BTreeMap<String, bool>,
    shunts_off: BTreeSet<String>,
    constants: Vec<Constant>,
    noise_over_stated: BTreeMap<String, f64>,
    class_noise_over_stated: [f64; MeterModel::CLASSES],
    loads: Loads,
    /// Each as its bus and its phase.
    customers: Vec<(String, Option<String>)>,
    metered_buses: BTreeSet<String>,
    grid: Outline,
    /// The rows of the upper triangular root of the constants' covariance, each from its diagonal on.
    covariance_root: Vec<Vec<f32>>,
}

#[derive(Serialize, Deserialize)]
struct Constant {
    what: String,
    of: String,
    value: f64,
    /// For the reader. The covariance's root is what counts.
    sigma: f32,
}

#[derive(Serialize, Deserialize)]
struct SavedTolerances {
    voltage_offset: Option<f64>,
    power_gain: Option<f64>,
    impedance: f64,
    common_impedance: f64,
    ratio: f64,
    no_load: f64,
}

fn refuse(cause: impl ToString) -> Error {
    Error::parse(FORMAT, None, cause)
}

impl Model {
    /// The model as JSON that names everything by your ids. Every later release reads it.
    pub fn to_json(&self) -> String {
        let (own, belief) = (&*self.0, &self.0.belief);
        let count = belief.keys.len();
        let covariance_root: Vec<Vec<f32>> = (0..count)
            .map(|row| (row..count).map(|k| belief.root[(row, k)] as f32).collect())
            .collect();
        let constant = |((key, &value), row): ((&Key, &f64), &Vec<f32>)| {
            let sigma =
                row.iter().map(|&entry| f64::from(entry).powi(2)).sum::<f64>().sqrt() as f32;
            Constant { what: key.what.clone(), of: key.of.clone(), value, sigma }
        };
        let file = File {
            format: FORMAT.into(),
            version: VERSION,
            snapshots: own.snapshots,
            tolerances_percent: SavedTolerances {
                voltage_offset: own.tolerances.voltage_offset_percent,
                power_gain: own.tolerances.power_gain_percent,
                impedance: own.tolerances.impedance_percent,
                common_impedance: own.tolerances.common_impedance_percent,
                ratio: own.tolerances.ratio_percent,
                no_load: own.tolerances.no_load_percent,
            },
            corrections: own.corrections.clone(),
            branches_closed: own.closed.clone(),
            shunts_off: own.shunts_off.clone(),
            constants: belief
                .keys
                .iter()
                .zip(&belief.values)
                .zip(&covariance_root)
                .map(constant)
                .collect(),
            noise_over_stated: own.noise.clone(),
            class_noise_over_stated: own.class_noise,
            loads: own.loads.clone(),
            customers: own
                .places
                .iter()
                .map(|place| (place.bus.to_string(), place.phase.map(|phase| phase.to_string())))
                .collect(),
            metered_buses: own.junctions.iter().map(ToString::to_string).collect(),
            grid: own.outline.clone(),
            covariance_root,
        };
        lay_out(&serde_json::to_string(&file).expect("its keys are text"))
    }

    /// Reads what [`to_json`](Self::to_json) wrote, in this release or an earlier one.
    ///
    /// # Errors
    /// [`Error::Parse`] if it is no model, is damaged, or is of a later release.
    pub fn from_json(bytes: impl AsRef<[u8]>) -> Result<Self> {
        let bytes = bytes.as_ref().strip_prefix("\u{feff}".as_bytes()).unwrap_or(bytes.as_ref());
        let damaged = |error: serde_json::Error| {
            let line = Some(error.line()).filter(|line| *line > 0);
            match bytes.trim_ascii() {
                [b'{', .., last] if *last != b'}' && !error.is_data() => {
                    Error::parse(FORMAT, line, "the file is cut short")
                }
                _ => Error::parse(FORMAT, line, error),
            }
        };
        let heading: Heading = serde_json::from_slice(bytes).map_err(damaged)?;
        match (heading.format.as_deref(), heading.version) {
            (Some(FORMAT), Some(VERSION)) => serde_json::from_slice::<File>(bytes)
                .map_err(damaged)?
                .contents()
                .map(Arc::new)
                .map(Self),
            (Some(FORMAT), Some(version)) => Err(refuse(format!(
                "its version is {version}, and this release reads version {VERSION}; upgrade feederscope"
            ))),
            _ => Err(refuse(format!(
                "expected \"format\": \"{FORMAT}\" and a version, so this is another kind of file"
            ))),
        }
    }
}

impl File {
    fn contents(self) -> Result<Contents> {
        let (count, rows) = (self.constants.len(), &self.covariance_root);
        let is_row = |(k, row): (usize, &Vec<f32>)| {
            row.len() == count - k
                && row[0].is_normal()
                && row.iter().all(|entry| entry.is_finite())
        };
        if count > MOST_CONSTANTS || rows.len() != count || !rows.iter().enumerate().all(is_row) {
            return Err(refuse(format!(
                "covariance_root is no triangle of {count} rows with a diagonal that is not zero"
            )));
        }
        if let Some(name) =
            self.noise_over_stated.iter().find(|(_, factor)| **factor <= 0.0).map(|found| found.0)
        {
            return Err(refuse(format!("the noise of the {name} is not positive")));
        }
        self.corrections.check().and(self.loads.check()).map_err(refuse)?;
        let place = |(bus, phase): &(String, Option<String>)| {
            let named = |name: &String| {
                Phase::WYE.into_iter().chain(Phase::DELTA).find(|phase| phase.to_string() == *name)
            };
            let phase = phase.as_ref().map(|name| {
                named(name).ok_or_else(|| {
                    refuse(format!("the customer at bus {bus} has the unknown phase {name}"))
                })
            });
            Ok(Place::new(bus, phase.transpose()?))
        };
        let saved = &self.tolerances_percent;
        let tolerances = Tolerances {
            voltage_offset_percent: saved.voltage_offset,
            power_gain_percent: saved.power_gain,
            impedance_percent: saved.impedance,
            common_impedance_percent: saved.common_impedance,
            ratio_percent: saved.ratio,
            no_load_percent: saved.no_load,
        };
        tolerances.check().map_err(refuse)?;
        Ok(Contents {
            snapshots: self.snapshots,
            tolerances,
            junctions: self.metered_buses.iter().map(Into::into).collect(),
            places: self.customers.iter().map(place).collect::<Result<_>>()?,
            belief: Belief {
                root: Matrix::from_fn(count, count, |row, k| {
                    k.checked_sub(row).map_or(0.0, |k| f64::from(rows[row][k]))
                }),
                values: self.constants.iter().map(|constant| constant.value).collect(),
                keys: self
                    .constants
                    .into_iter()
                    .map(|Constant { what, of, .. }| Key { what, of })
                    .collect(),
            },
            outline: self.grid,
            corrections: self.corrections,
            closed: self.branches_closed,
            shunts_off: self.shunts_off,
            loads: self.loads,
            class_noise: self.class_noise_over_stated,
            noise: self.noise_over_stated,
        })
    }
}

/// Breaks compact JSON into a line for each item. An item of a list, and a list inside an item, stay on one line.
fn lay_out(compact: &str) -> String {
    let (mut text, mut open) =
        (String::with_capacity(compact.len() + compact.len() / 8), Vec::new());
    let (mut is_quoted, mut is_escaped) = (false, false);
    let break_line = |text: &mut String, depth: usize| {
        text.extend(std::iter::once('\n').chain(std::iter::repeat_n(' ', 2 * depth)))
    };
    for symbol in compact.chars() {
        let is_broken = open.last().copied().unwrap_or(false);
        if matches!(symbol, '}' | ']') && !is_quoted && open.pop() == Some(true) {
            text.truncate(text.trim_end().len());
            if !text.ends_with(['{', '[']) {
                break_line(&mut text, open.len());
            }
        }
        text.push(symbol);
        match symbol {
            _ if is_escaped => is_escaped = false,
            '\\' => is_escaped = true,
            '"' => is_quoted = !is_quoted,
            _ if is_quoted => {}
            '{' | '[' => {
                let is_in_list = text[..text.len() - 1].ends_with([' ', '[', ','])
                    && !text[..text.len() - 1].ends_with(": ");
                open.push(open.len() < if symbol == '{' { 3 } else { 2 } && !is_in_list);
                if open.last() == Some(&true) {
                    break_line(&mut text, open.len());
                }
            }
            ',' if is_broken => break_line(&mut text, open.len()),
            ':' => text.push(' '),
            _ => {}
        }
    }
    text + "\n"
}
