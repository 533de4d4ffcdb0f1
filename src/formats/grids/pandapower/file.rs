//! From the JSON that any version of pandapower writes to tables in today's names and units.

use std::collections::BTreeMap;

use serde::de::IgnoredAny;
use serde_json::{Map, Value};

use super::{
    FORMAT,
    table::{Row, Table, number},
};
use crate::{
    error::{Error, Result},
    formats::grids::json::{fault, standardise},
};

/// The tables that are read. The others hold results, costs, types and the user's own data.
const TABLES: &str = "bus bus_geodata line trafo trafo3w impedance switch load sgen gen motor \
    storage asymmetric_load asymmetric_sgen shunt ward xward ext_grid dcline svc tcsc ssc vsc \
    vsc_stacked vsc_bipolar b2b_vsc measurement controller characteristic \
    trafo_characteristic_table shunt_characteristic_table res_bus";

/// How many times a value may be wrapped in a signature or a string. Files go to three.
const MOST_WRAPPINGS: usize = 8;

/// The most cells of one table, those that a column leaves out included: some 600 MB.
const MOST_CELLS: usize = 20_000_000;

/// The content of a file.
#[derive(Debug)]
pub(super) struct Net {
    tables: BTreeMap<&'static str, Table>,
    /// `f_hz`, `sn_mva` and the like, with the `user_pf_options`.
    settings: Map<String, Value>,
    /// The first two parts of the format's version.
    pub version: (u32, u32),
}

/// Whether a JSON text is a net: it says so, or it has pandapower's table of buses.
pub(crate) fn is_net(text: &str) -> bool {
    if !(text.contains("pandapowerNet") || text.contains("vn_kv")) {
        return false;
    }
    let keys = standardise(text, FORMAT)
        .ok()
        .and_then(|text| serde_json::from_str::<BTreeMap<String, IgnoredAny>>(&text).ok());
    // A damaged file goes to the reader that it looks meant for, which says where the damage is.
    keys.map_or(!text.contains("u_rated"), |keys| {
        keys.contains_key("_object") || keys.contains_key("bus")
    })
}

/// A value without pandapower's signatures (`_module`, `_class`, `_object`) and JSON within strings.
pub(super) fn unwrap(mut value: Value) -> Result<Value> {
    for _ in 0..MOST_WRAPPINGS {
        value = match value {
            Value::Object(mut signed) if signed.contains_key("_object") => {
                signed.remove("_object").unwrap_or_default()
            }
            Value::String(text) if text.trim_start().starts_with(['{', '[']) => parse_json(&text)?,
            plain => return Ok(plain),
        };
    }
    Err(refuse(format!("a value is wrapped more than {MOST_WRAPPINGS} times")))
}

fn parse_json(text: &str) -> Result<Value> {
    serde_json::from_str(&standardise(text, FORMAT)?).map_err(|error| fault(FORMAT, &error))
}

fn refuse(cause: impl ToString) -> Error {
    Error::parse(FORMAT, None, cause)
}

impl Net {
    pub fn parse(text: &str) -> Result<Self> {
        let Value::Object(mut settings) = unwrap(parse_json(text)?)? else {
            return Err(refuse("expected a net, as `pandapower.to_json` writes it"));
        };
        let mut tables = BTreeMap::new();
        for name in TABLES.split_whitespace() {
            if let Some(value) = settings.remove(name) {
                let table = frame(name, value)
                    .map_err(|cause| refuse(format!("the table {name} is damaged: {cause}")))?;
                tables.insert(name, table);
            }
        }
        // Version 1.5 keeps the settings in a table of their own.
        let parameters = settings.get_mut("parameters").and_then(|p| p.get_mut("parameter"));
        let parameters = parameters.map(Value::take);
        for more in [parameters, settings.remove("user_pf_options")].into_iter().flatten() {
            if let Value::Object(more) = unwrap(more)? {
                settings.extend(more);
            }
        }
        settings.retain(|_, value| value.get("orient").is_none());

        let mut net = Self { tables, settings, version: (0, 0) };
        if net.rows("bus").next().is_none() {
            return Err(refuse("the file has no bus"));
        }
        let versions =
            ["format_version", "version"].map(|name| net.setting(name).and_then(version));
        let is_in_kilowatts = net.tables.values().any(|table| table.has("p_kw"));
        let unnamed = if is_in_kilowatts { (1, 6) } else { (3, 0) };
        net.version = versions.into_iter().flatten().min().unwrap_or(unnamed);
        net.upgrade(is_in_kilowatts && net.version < (2, 0));
        Ok(net)
    }

    /// The rows of a table, which need not be in the file.
    pub fn rows(&self, table: &str) -> impl Iterator<Item = Row<'_>> + use<'_> {
        self.tables.get(table).into_iter().flat_map(Table::rows)
    }

    pub fn find(&self, table: &str, index: i64) -> Option<Row<'_>> {
        self.tables.get(table)?.find(index)
    }

    /// The row of another table whose index is in a column of `row`.
    pub fn referred(&self, row: Row<'_>, column: &str, table: &str) -> Result<Row<'_>> {
        let index = row.integer(column)?;
        self.find(table, index).ok_or_else(|| {
            row.error(format_args!("{column} is {index}, and there is no such {table}"))
        })
    }

    fn setting(&self, name: &str) -> Option<&Value> {
        let value = self.settings.get(name)?;
        Some(value.get("_object").unwrap_or(value)).filter(|value| !value.is_null())
    }

    pub fn text_setting(&self, name: &str) -> Option<&str> {
        self.setting(name)?.as_str()
    }

    pub fn flag_setting(&self, name: &str) -> Option<bool> {
        number(self.setting(name)?).map(|number| number != 0.0)
    }

    pub fn positive_setting(&self, name: &str, default: f64) -> Result<f64> {
        self.setting(name).map_or(Ok(default), |value| {
            number(value)
                .filter(|number| number.is_finite() && *number > 0.0)
                .ok_or_else(|| refuse(format!("{name} must be a positive number")))
        })
    }

    /// Gives the columns of older versions today's names. Version 1 also counts in kW, and counts what
    /// generators produce as negative.
    fn upgrade(&mut self, is_first_version: bool) {
        for (&name, table) in &mut self.tables {
            let is_transformer = name.starts_with("trafo");
            let sign = if matches!(name, "gen" | "sgen") { -1.0 } else { 1.0 };
            table.convert(|column| {
                let in_mega = [("_kw", "_mw"), ("_kvar", "_mvar"), ("_kva", "_mva")]
                    .iter()
                    .filter(|_| is_first_version && column != "pfe_kw")
                    .find_map(|(old, new)| Some(format!("{}{new}", column.strip_suffix(old)?)));
                let renamed = match column {
                    "imax_ka" => "max_i_ka".into(),
                    "type" if name == "measurement" => "measurement_type".into(),
                    "controller" if name == "controller" => "object".into(),
                    _ if is_transformer
                        && (column.starts_with("tp_") || column.starts_with("vsc")) =>
                    {
                        (column.replace("tp_", "tap_").replace("_st_", "_step_"))
                            .replace("_mid", "_neutral")
                            .replace("vsc", "vk")
                    }
                    "sn_kva" | "sn_hv_kva" | "sn_mv_kva" | "sn_lv_kva" => {
                        return Some((in_mega?, 1e-3));
                    }
                    _ => return Some((in_mega?, sign * 1e-3)),
                };
                Some((renamed, 1.0))
            });
        }
        if let Some(kva) = self.setting("sn_kva").and_then(number) {
            self.settings.insert("sn_mva".into(), (kva / 1e3).into());
        }
    }
}

fn version(value: &Value) -> Option<(u32, u32)> {
    let text = value.as_str().map_or_else(|| value.to_string(), str::to_owned);
    let mut parts = text.split('.').map(|part| part.parse().ok());
    Some((parts.next()??, parts.next().flatten().unwrap_or(0)))
}

/// A data frame in pandas' `split` layout, or as an object of columns. The error is the cause.
fn frame(name: &'static str, value: Value) -> Result<Table, String> {
    let mut frame = match unwrap(value) {
        Ok(Value::Object(frame)) => frame,
        Ok(Value::Null) => Map::new(),
        Err(Error::Parse { cause, .. }) => return Err(cause),
        _ => return Err("expected a data frame".into()),
    };
    let label = |value: Value| value.as_str().map_or_else(|| value.to_string(), str::to_owned);
    let whole = |value: &Value| {
        let index = number(value).filter(|index| index.fract() == 0.0 && index.abs() < 9e15);
        index.map(|index| index as i64).ok_or("its index must be whole numbers")
    };
    if frame.get("data").is_some_and(Value::is_array) {
        let mut list = |key: &str| match frame.remove(key) {
            Some(Value::Array(list)) => Ok(list),
            _ => Err(format!("it has no list of its {key}")),
        };
        let (columns, index, data) = (list("columns")?, list("index")?, list("data")?);
        if index.len() != data.len() {
            return Err(format!("it has {} rows and {} indices", data.len(), index.len()));
        }
        let rows = index.iter().zip(data).map(|(index, cells)| match cells {
            Value::Array(cells) if cells.len() == columns.len() => Ok((whole(index)?, cells)),
            _ => Err(format!("row {index} does not have {} cells", columns.len())),
        });
        let rows = rows.collect::<Result<_, _>>()?;
        return Table::new(name, columns.into_iter().map(label), rows);
    }
    let (columns, mut rows) = (frame.keys().cloned().collect::<Vec<_>>(), BTreeMap::new());
    for (position, cells) in frame.into_values().enumerate() {
        let Value::Object(cells) = cells else { return Err("expected a data frame".into()) };
        for (index, cell) in cells {
            let row = rows.entry(whole(&index.into())?);
            row.or_insert_with(|| vec![Value::Null; columns.len()])[position] = cell;
            if rows.len() * columns.len() > MOST_CELLS {
                return Err(format!("it has more than {MOST_CELLS} cells"));
            }
        }
    }
    Table::new(name, columns, rows.into_iter().collect())
}
