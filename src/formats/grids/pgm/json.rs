//! Streams a JSON dataset into tables, in the keyed or the compact layout.

use std::{
    borrow::Cow,
    collections::{BTreeMap, BTreeSet},
    fmt,
};

use serde::de::{self, DeserializeSeed, Deserializer, IgnoredAny, MapAccess, SeqAccess, Visitor};

use super::{
    FORMAT,
    table::{Attribute, COMPONENTS, Component, Table},
};
use crate::{
    error::{Error, Result},
    formats::grids::json::{fault, standardise},
};

/// The most values in one file, those that a component leaves out included: 2 GB of memory.
const MOST_CELLS: usize = 250_000_000;

/// The content of one file.
#[derive(Default)]
pub(super) struct Dataset {
    /// `input`, `update`, `sym_output` and so on, where the file says.
    pub kind: Option<String>,
    /// The tables of each entry. A file that is no batch has one entry.
    pub entries: Vec<Vec<Table>>,
    /// Each attribute that was not read, as `component.attribute`.
    pub unknown: BTreeSet<String>,
    /// The columns of the compact layout, by component.
    columns: BTreeMap<String, Vec<String>>,
    has_data_key: bool,
    unmodelled: Option<String>,
    cells: usize,
}

pub(super) fn parse(text: &str) -> Result<Dataset> {
    let text = standardise(text, FORMAT)?;
    let mut dataset = Dataset::default();
    // The header may follow the data, so it takes a pass of its own.
    run(&text, Header(&mut dataset))?;
    if dataset.kind.as_ref().is_some_and(|kind| kind.ends_with("output")) {
        return Err(Error::parse(FORMAT, None, "the file holds results, and no grid or update"));
    }
    if dataset.has_data_key {
        run(&text, Document(&mut dataset))?;
    } else {
        run(&text, Data { dataset: &mut dataset, in_batch: false })?;
    }
    match dataset.unmodelled {
        None => Ok(dataset),
        Some(name) if !dataset.has_data_key && dataset.entries.iter().all(Vec::is_empty) => {
            let cause = format!(
                "it has the key {name:?}, and is neither a pandapower net nor a power-grid-model dataset"
            );
            Err(Error::parse("JSON file", None, cause))
        }
        Some(name) => Err(Error::unsupported(
            format!("the power-grid-model component {name:?}"),
            "it is not modelled; remove it from the file to calculate without it",
        )),
    }
}

fn run<'de>(text: &'de str, visitor: impl Visitor<'de, Value = ()>) -> Result<()> {
    let mut json = serde_json::Deserializer::from_str(text);
    json.deserialize_any(visitor).and_then(|()| json.end()).map_err(|error| fault(FORMAT, &error))
}

/// Lets a visitor read the next value, whatever its type.
struct Any<V>(V);

impl<'de, V: Visitor<'de>> DeserializeSeed<'de> for Any<V> {
    type Value = V::Value;
    fn deserialize<D: Deserializer<'de>>(self, json: D) -> Result<V::Value, D::Error> {
        json.deserialize_any(self.0)
    }
}

/// The part of a visitor that says what it returns and what it expects.
macro_rules! expects {
    ($value:ty, $text:literal) => {
        type Value = $value;
        fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            f.write_str($text)
        }
    };
}

/// A name in the form in which the schema has it.
fn normal(name: &str) -> String {
    name.trim().to_ascii_lowercase()
}

struct Key;

impl<'de> Visitor<'de> for Key {
    expects!(Cow<'de, str>, "a name");
    fn visit_borrowed_str<E>(self, name: &'de str) -> Result<Self::Value, E> {
        let is_normal = !name.bytes().any(|b| b.is_ascii_uppercase() || b == b' ');
        Ok(if is_normal { name.into() } else { normal(name).into() })
    }
    fn visit_str<E>(self, name: &str) -> Result<Self::Value, E> {
        Ok(normal(name).into())
    }
}

/// Reads all of a file but its data.
struct Header<'a>(&'a mut Dataset);

impl<'de> Visitor<'de> for Header<'_> {
    expects!((), "a power-grid-model dataset");
    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<(), A::Error> {
        while let Some(key) = map.next_key_seed(Any(Key))? {
            match &*key {
                "type" => self.0.kind = map.next_value::<Option<String>>()?.as_deref().map(normal),
                "attributes" => {
                    let columns: Option<BTreeMap<String, Vec<String>>> = map.next_value()?;
                    let columns = columns.into_iter().flatten();
                    self.0.columns = columns.map(|(name, list)| (normal(&name), list)).collect();
                }
                "data" if self.0.has_data_key => return Err(de::Error::duplicate_field("data")),
                _ => _ = map.next_value::<IgnoredAny>()?,
            }
            self.0.has_data_key |= key == "data";
        }
        Ok(())
    }
    fn visit_seq<A: SeqAccess<'de>>(self, entries: A) -> Result<(), A::Error> {
        IgnoredAny.visit_seq(entries).map(drop)
    }
}

/// Reads the data of a file that has a header.
struct Document<'a>(&'a mut Dataset);

impl<'de> Visitor<'de> for Document<'_> {
    expects!((), "a power-grid-model dataset");
    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<(), A::Error> {
        while let Some(key) = map.next_key_seed(Any(Key))? {
            if key == "data" {
                map.next_value_seed(Any(Data { dataset: self.0, in_batch: false }))?;
            } else {
                map.next_value::<IgnoredAny>()?;
            }
        }
        Ok(())
    }
}

/// Reads one entry, or a batch of them.
struct Data<'a> {
    dataset: &'a mut Dataset,
    in_batch: bool,
}

impl<'de> Visitor<'de> for Data<'_> {
    expects!((), "an object with a list for each type of component");
    fn visit_seq<A: SeqAccess<'de>>(self, mut entries: A) -> Result<(), A::Error> {
        if self.in_batch {
            return Err(de::Error::invalid_type(de::Unexpected::Seq, &self));
        }
        let dataset = self.dataset;
        while entries.next_element_seed(Any(Data { dataset, in_batch: true }))?.is_some() {}
        Ok(())
    }
    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<(), A::Error> {
        let mut tables = Vec::<Table>::new();
        while let Some(name) = map.next_key_seed(Any(Key))? {
            let Some(component) = COMPONENTS.iter().find(|component| component.name == name) else {
                let value: serde_json::Value = map.next_value()?;
                if !value.is_null() && !value.as_array().is_some_and(Vec::is_empty) {
                    self.dataset.unmodelled.get_or_insert(name.chars().take(60).collect());
                }
                continue;
            };
            if tables.iter().any(|table| table.component.name == name) {
                return Err(de::Error::duplicate_field(component.name));
            }
            let cells = map.next_value_seed(Any(Rows { dataset: self.dataset, component }))?;
            tables.push(Table { component, cells });
        }
        self.dataset.cells += size_of::<Vec<Table>>();
        self.dataset.check_size()?;
        self.dataset.entries.push(tables);
        Ok(())
    }
}

impl Dataset {
    fn check_size<E: de::Error>(&self) -> Result<(), E> {
        match self.cells {
            ..=MOST_CELLS => Ok(()),
            _ => Err(E::custom(format!("the file holds more than {MOST_CELLS} values"))),
        }
    }

    /// Finds an attribute, and notes it if it is unknown.
    #[inline]
    fn attribute(&mut self, component: &Component, name: &str) -> Option<Attribute> {
        let found = component.attribute(name);
        if found.is_none() {
            self.unknown.insert(format!("{}.{}", component.name, name.escape_debug()));
        }
        found
    }
}

/// Reads the list of one type of component.
struct Rows<'a> {
    dataset: &'a mut Dataset,
    component: &'static Component,
}

impl<'de> Visitor<'de> for Rows<'_> {
    expects!(Vec<f64>, "a list of components");
    fn visit_unit<E>(self) -> Result<Vec<f64>, E> {
        Ok(Vec::new())
    }
    fn visit_seq<A: SeqAccess<'de>>(self, mut rows: A) -> Result<Vec<f64>, A::Error> {
        let Self { dataset, component } = self;
        let names = dataset.columns.get(component.name).cloned().unwrap_or_default();
        dataset.cells += names.len();
        let columns: Vec<_> =
            names.iter().map(|name| dataset.attribute(component, &normal(name))).collect();
        let mut cells = Vec::new();
        loop {
            let start = cells.len();
            cells.resize(start + component.width, f64::NAN);
            let row = OneRow { dataset, component, columns: &columns, cells: &mut cells[start..] };
            if rows.next_element_seed(Any(row))?.is_none() {
                cells.truncate(start);
                cells.shrink_to_fit();
                return Ok(cells);
            }
            dataset.cells += component.width;
            dataset.check_size()?;
        }
    }
}

/// Reads one component: an object in the keyed layout, a list in the compact one.
struct OneRow<'a> {
    dataset: &'a mut Dataset,
    component: &'static Component,
    columns: &'a [Option<Attribute>],
    cells: &'a mut [f64],
}

impl OneRow<'_> {
    fn value(&mut self, attribute: Attribute) -> Any<Value<'_>> {
        let cells = &mut self.cells[attribute.offset..][..attribute.width];
        Any(Value { name: attribute.name, cells })
    }
}

impl<'de> Visitor<'de> for OneRow<'_> {
    expects!((), "a component, as an object or a list");
    fn visit_map<A: MapAccess<'de>>(mut self, mut map: A) -> Result<(), A::Error> {
        while let Some(name) = map.next_key_seed(Any(Key))? {
            match self.dataset.attribute(self.component, &name) {
                Some(attribute) => map.next_value_seed(self.value(attribute))?,
                None => _ = map.next_value::<IgnoredAny>()?,
            }
        }
        Ok(())
    }
    fn visit_seq<A: SeqAccess<'de>>(mut self, mut values: A) -> Result<(), A::Error> {
        let mut count = 0;
        while match self.columns.get(count).copied().flatten() {
            Some(attribute) => values.next_element_seed(self.value(attribute))?.is_some(),
            None => values.next_element::<IgnoredAny>()?.is_some(),
        } {
            count += 1;
        }
        let (name, listed) = (self.component.name, self.columns.len());
        if count == listed {
            return Ok(());
        }
        Err(de::Error::custom(format!(
            "this {name} has {count} values, and \"attributes\" lists {listed} for it"
        )))
    }
}

/// Reads an attribute's value, or its three.
struct Value<'a> {
    name: &'static str,
    cells: &'a mut [f64],
}

impl<'de> Visitor<'de> for Value<'_> {
    type Value = ();
    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let count = if self.cells.len() == 3 { "a list of three numbers" } else { "a number" };
        write!(f, "{count} for {}", self.name)
    }
    fn visit_unit<E>(self) -> Result<(), E> {
        Ok(())
    }
    fn visit_f64<E: de::Error>(self, value: f64) -> Result<(), E> {
        match self.cells {
            _ if value.is_nan() => {}
            [cell] if cell.is_nan() => *cell = value,
            [_] => return Err(E::duplicate_field(self.name)),
            _ => return Err(E::invalid_type(de::Unexpected::Float(value), &self)),
        }
        Ok(())
    }
    fn visit_i64<E: de::Error>(self, value: i64) -> Result<(), E> {
        // The lowest integer of its type is power-grid-model's mark for a missing id, status, tap or code.
        let is_named = |parts: &[&str]| parts.iter().any(|part| self.name.contains(part));
        let is_missing = match value {
            -128 => {
                is_named(&["status", "tap_", "type", "winding", "clock", "_side", "_phase"])
                    && self.name != "tap_size"
            }
            _ => value == i64::from(i32::MIN) && is_named(&["id", "node", "object"]),
        };
        self.visit_f64(if is_missing { f64::NAN } else { value as f64 })
    }
    fn visit_u64<E: de::Error>(self, value: u64) -> Result<(), E> {
        self.visit_f64(value as f64)
    }
    fn visit_bool<E: de::Error>(self, value: bool) -> Result<(), E> {
        if !self.name.contains("status") {
            return Err(E::invalid_type(de::Unexpected::Bool(value), &self));
        }
        self.visit_f64(value.into())
    }
    fn visit_str<E: de::Error>(self, text: &str) -> Result<(), E> {
        match text.trim().parse() {
            Ok(value) => self.visit_f64(value),
            Err(_) if text.trim().is_empty() => Ok(()),
            Err(_) => {
                let start: String = text.chars().take(40).collect();
                Err(E::invalid_value(de::Unexpected::Str(&start), &self))
            }
        }
    }
    fn visit_seq<A: SeqAccess<'de>>(self, mut phases: A) -> Result<(), A::Error> {
        if self.cells.len() != 3 {
            return Err(de::Error::invalid_type(de::Unexpected::Seq, &self));
        }
        let mut count = 0;
        while match self.cells.get_mut(count..=count) {
            Some(cells) => {
                phases.next_element_seed(Any(Value { name: self.name, cells }))?.is_some()
            }
            None => phases.next_element::<IgnoredAny>()?.is_some(),
        } {
            count += 1;
        }
        if count == 3 { Ok(()) } else { Err(de::Error::invalid_length(count, &self)) }
    }
}
