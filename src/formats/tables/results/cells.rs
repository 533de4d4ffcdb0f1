//! Numbers and names as cells of CSV and members of JSON.

use std::{
    borrow::Cow,
    fmt::{Arguments, Write},
};

use crate::{formats::tables::cell::FORMULA_STARTS, id::Id};

pub(super) fn put(text: &mut String, arguments: Arguments<'_>) {
    // Writing to a string cannot fail.
    let _ = text.write_fmt(arguments);
}

fn unsigned_zero(number: f64) -> f64 {
    number + 0.0
}

/// Adds a comma and a number, or for NaN an empty cell.
pub(super) fn put_number(csv: &mut String, number: f64) {
    csv.push(',');
    if !number.is_nan() {
        put(csv, format_args!("{:?}", unsigned_zero(number)));
    }
}

/// Adds a comma and an id.
pub(super) fn put_id(csv: &mut String, id: Option<&Id>) {
    match id.map(|id| (id, id.as_number())) {
        None => csv.push(','),
        Some((_, Some(number))) => put(csv, format_args!(",{number}")),
        Some((id, None)) => put(csv, format_args!(",{}", csv_cell(&id.to_string()))),
    }
}

pub(super) fn put_member(json: &mut String, name: &str, number: f64) {
    if !json.ends_with('{') {
        json.push_str(", ");
    }
    if number.is_finite() {
        put(json, format_args!("\"{name}\": {:?}", unsigned_zero(number)));
    } else {
        put(json, format_args!("\"{name}\": null"));
    }
}

pub(super) fn json_string(text: &str) -> String {
    serde_json::Value::from(text).to_string()
}

pub(super) fn json_id(id: &Id) -> String {
    if id.as_number().is_some() { id.to_string() } else { json_string(&id.to_string()) }
}

/// Text as one cell that stays text. Any separator is quoted, as spreadsheets differ in which they split at.
pub(super) fn csv_cell(text: &str) -> Cow<'_, str> {
    let is_formula =
        text.starts_with(FORMULA_STARTS) || text.trim_start().starts_with(FORMULA_STARTS);
    let is_number = || text.parse::<f64>().is_ok_and(f64::is_finite);
    let text = if is_formula && !is_number() {
        Cow::Owned(format!("'{text}"))
    } else {
        Cow::Borrowed(text)
    };
    if text.contains([',', ';', '\t', '"', '\n', '\r']) {
        format!("\"{}\"", text.replace('"', "\"\"")).into()
    } else {
        text
    }
}
