//! The components of power-grid-model, their attributes, and tables of their values.

use std::{fmt, sync::LazyLock};

use rustc_hash::FxHashMap;

use super::FORMAT;
use crate::error::{Error, Result};

/// A family of components. The asymmetric members are told by [`Component::is_asymmetric`].
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Kind {
    Node,
    Line,
    AsymLine,
    Link,
    GenericBranch,
    Transformer,
    ThreeWinding,
    Shunt,
    Source,
    Load,
    Generator,
    VoltageSensor,
    PowerSensor,
    CurrentSensor,
    TapRegulator,
    VoltageRegulator,
    Fault,
}

impl Kind {
    pub fn is_sensor(self) -> bool {
        matches!(self, Self::VoltageSensor | Self::PowerSensor | Self::CurrentSensor)
    }

    /// Whether it has a `from` and a `to` end.
    pub fn is_branch(self) -> bool {
        use Kind::{AsymLine, GenericBranch, Line, Link, Transformer};
        matches!(self, Line | AsymLine | Link | GenericBranch | Transformer)
    }
}

const BRANCH: &str = "from_node to_node from_status to_status";
const APPLIANCE: &str = "node status";
const SENSOR: &str = "measured_object";
const REGULATOR: &str = "regulated_object status";
const TAP_REGULATOR: &str =
    "control_side u_set u_band line_drop_compensation_r line_drop_compensation_x";
const LOAD: &str = "type p_specified* q_specified*";
const VOLTAGE: &str = "u_sigma u_measured* u_angle_measured*";
const POWER: &str = "measured_terminal_type power_sigma p_measured* q_measured* p_sigma* q_sigma*";
const CURRENT: &str = "measured_terminal_type angle_measurement_type i_sigma i_angle_sigma \
    i_measured* i_angle_measured*";
const ASYM_LINE: &str = "r_aa r_ba r_bb r_ca r_cb r_cc r_na r_nb r_nc r_nn \
    x_aa x_ba x_bb x_ca x_cb x_cc x_na x_nb x_nc x_nn c_aa c_ba c_bb c_ca c_cb c_cc c0 c1 i_n";
const TRANSFORMER: &str = "u1 u2 sn uk pk i0 p0 i0_zero_sequence p0_zero_sequence \
    winding_from winding_to clock tap_side tap_pos tap_min tap_max tap_nom tap_size \
    uk_min uk_max pk_min pk_max r_grounding_from x_grounding_from r_grounding_to x_grounding_to";
const THREE_WINDING: &str = "node_1 node_2 node_3 status_1 status_2 status_3 u1 u2 u3 \
    sn_1 sn_2 sn_3 uk_12 uk_13 uk_23 pk_12 pk_13 pk_23 i0 p0 winding_1 winding_2 winding_3 \
    clock_12 clock_13 tap_side tap_pos tap_min tap_max tap_nom tap_size \
    uk_12_min uk_12_max uk_13_min uk_13_max uk_23_min uk_23_max \
    pk_12_min pk_12_max pk_13_min pk_13_max pk_23_min pk_23_max \
    r_grounding_1 x_grounding_1 r_grounding_2 x_grounding_2 r_grounding_3 x_grounding_3";

/// Each component with its attributes after `id`. A star marks those that are per phase in an `asym_` one.
const SCHEMA: [(&str, Kind, &str, &str); 22] = [
    ("node", Kind::Node, "", "u_rated"),
    ("line", Kind::Line, BRANCH, "r1 x1 c1 tan1 r0 x0 c0 tan0 i_n"),
    ("asym_line", Kind::AsymLine, BRANCH, ASYM_LINE),
    ("link", Kind::Link, BRANCH, ""),
    ("generic_branch", Kind::GenericBranch, BRANCH, "r1 x1 g1 b1 k theta sn"),
    ("transformer", Kind::Transformer, BRANCH, TRANSFORMER),
    ("three_winding_transformer", Kind::ThreeWinding, "", THREE_WINDING),
    ("shunt", Kind::Shunt, APPLIANCE, "g1 b1 g0 b0"),
    ("source", Kind::Source, APPLIANCE, "u_ref u_ref_angle sk rx_ratio z01_ratio"),
    ("sym_load", Kind::Load, APPLIANCE, LOAD),
    ("asym_load", Kind::Load, APPLIANCE, LOAD),
    ("sym_gen", Kind::Generator, APPLIANCE, LOAD),
    ("asym_gen", Kind::Generator, APPLIANCE, LOAD),
    ("sym_voltage_sensor", Kind::VoltageSensor, SENSOR, VOLTAGE),
    ("asym_voltage_sensor", Kind::VoltageSensor, SENSOR, VOLTAGE),
    ("sym_power_sensor", Kind::PowerSensor, SENSOR, POWER),
    ("asym_power_sensor", Kind::PowerSensor, SENSOR, POWER),
    ("sym_current_sensor", Kind::CurrentSensor, SENSOR, CURRENT),
    ("asym_current_sensor", Kind::CurrentSensor, SENSOR, CURRENT),
    ("transformer_tap_regulator", Kind::TapRegulator, REGULATOR, TAP_REGULATOR),
    ("voltage_regulator", Kind::VoltageRegulator, REGULATOR, "u_ref q_min q_max"),
    ("fault", Kind::Fault, "", "status fault_type fault_phase fault_object r_f x_f"),
];

/// Where an attribute lies in a row.
#[derive(Debug, Clone, Copy)]
pub(super) struct Attribute {
    pub name: &'static str,
    pub offset: usize,
    /// 3 if it has a value for each phase, else 1.
    pub width: usize,
}

/// A type of component, such as `sym_load`.
#[derive(Debug)]
pub(super) struct Component {
    pub name: &'static str,
    pub kind: Kind,
    /// Its place in [`COMPONENTS`].
    pub position: usize,
    pub is_asymmetric: bool,
    pub attributes: Vec<Attribute>,
    /// The cells of one row.
    pub width: usize,
}

pub(super) static COMPONENTS: LazyLock<Vec<Component>> = LazyLock::new(|| {
    let component = |(position, (name, kind, shared, own)): (
        _,
        (&'static str, _, &'static str, &'static str),
    )| {
        let is_asymmetric = name.starts_with("asym_");
        let (mut attributes, mut offset) = (Vec::new(), 0);
        for word in ["id", shared, own].into_iter().flat_map(str::split_whitespace) {
            let width = if is_asymmetric && word.ends_with('*') { 3 } else { 1 };
            attributes.push(Attribute { name: word.trim_end_matches('*'), offset, width });
            offset += width;
        }
        Component { name, kind, position, is_asymmetric, attributes, width: offset }
    };
    SCHEMA.into_iter().enumerate().map(component).collect()
});

impl Component {
    #[inline]
    pub fn attribute(&self, name: &str) -> Option<Attribute> {
        self.attributes.iter().find(|attribute| attribute.name == name).copied()
    }
}

/// The components of one type, by rows. What the file does not give is NaN.
#[derive(Debug, Clone)]
pub(super) struct Table {
    pub component: &'static Component,
    pub cells: Vec<f64>,
}

impl Table {
    pub fn len(&self) -> usize {
        self.cells.len() / self.component.width
    }

    #[inline]
    pub fn row(&self, index: usize) -> Row<'_> {
        let width = self.component.width;
        Row { component: self.component, index, cells: &self.cells[index * width..][..width] }
    }

    pub fn rows(&self) -> impl Iterator<Item = Row<'_>> {
        (0..self.len()).map(|index| self.row(index))
    }
}

/// One component, for reading attributes with errors that name it.
#[derive(Clone, Copy)]
pub(super) struct Row<'a> {
    pub component: &'static Component,
    pub index: usize,
    pub cells: &'a [f64],
}

impl fmt::Display for Row<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.cells[0] {
            id if id.is_nan() => {
                write!(f, "item {} of \"{}\"", self.index + 1, self.component.name)
            }
            id => write!(f, "the {} with id {id}", self.component.name),
        }
    }
}

impl<'a> Row<'a> {
    pub fn kind(self) -> Kind {
        self.component.kind
    }

    /// Its id, which [`Input::new`] has checked.
    pub fn id(self) -> i64 {
        self.cells[0] as i64
    }

    pub fn error(self, cause: impl fmt::Display) -> Error {
        Error::parse(FORMAT, None, format!("{self}: {cause}"))
    }

    /// An attribute's one value, or three.
    #[inline]
    pub fn values(self, name: &str) -> &'a [f64] {
        let attribute = self.component.attribute(name);
        debug_assert!(attribute.is_some(), "{} has no {name}", self.component.name);
        attribute.map_or(&[f64::NAN], |found| &self.cells[found.offset..][..found.width])
    }

    /// An attribute on one phase; one that is not per phase is the same on all.
    #[inline]
    pub fn on_phase(self, name: &str, phase: usize) -> f64 {
        let values = self.values(name);
        values[phase.min(values.len() - 1)]
    }

    #[inline]
    pub fn optional(self, name: &str) -> Option<f64> {
        Some(self.values(name)[0]).filter(|value| !value.is_nan())
    }

    /// A finite attribute that has a default.
    pub fn or(self, name: &str, default: f64) -> Result<f64> {
        self.optional(name).map_or(Ok(default), |_| self.number(name))
    }

    /// A finite attribute that must be given.
    #[inline]
    pub fn number(self, name: &str) -> Result<f64> {
        match self.optional(name) {
            Some(value) if value.is_finite() => Ok(value),
            Some(value) => Err(self.error(format_args!("{name} is {value}, and must be finite"))),
            None => Err(self.error(format_args!("{name} is missing"))),
        }
    }

    pub fn positive(self, name: &str) -> Result<f64> {
        match self.number(name)? {
            value if value > 0.0 => Ok(value),
            value => Err(self.error(format_args!("{name} is {value}, and must be positive"))),
        }
    }

    #[inline]
    pub fn integer(self, name: &str) -> Result<i64> {
        /// Above it, a double no longer holds each integer.
        const LARGEST: f64 = 9e15;
        match self.number(name)? {
            value if value.fract() == 0.0 && value.abs() <= LARGEST => Ok(value as i64),
            value => Err(self.error(format_args!(
                "{name} is {value}, and must be a whole number of at most 15 digits"
            ))),
        }
    }

    /// The option that an enumerated attribute stands for, counted from 0.
    #[inline]
    pub fn choice<T: Copy>(self, name: &str, options: &[T]) -> Result<T> {
        let code = self.integer(name)?;
        usize::try_from(code).ok().and_then(|code| options.get(code).copied()).ok_or_else(|| {
            self.error(format_args!("{name} is {code}, and must be 0 to {}", options.len() - 1))
        })
    }

    #[inline]
    pub fn is_on(self, name: &str) -> Result<bool> {
        self.choice(name, &[false, true])
    }
}

/// All the components of a grid, and their index by id.
#[derive(Debug, Clone)]
pub(super) struct Input {
    /// One for each of [`COMPONENTS`].
    pub tables: Vec<Table>,
    index: FxHashMap<i64, (u32, u32)>,
}

impl Input {
    pub fn new(given: Vec<Table>) -> Result<Self> {
        let mut tables: Vec<_> =
            COMPONENTS.iter().map(|component| Table { component, cells: Vec::new() }).collect();
        for table in given {
            let position = table.component.position;
            tables[position] = table;
        }
        let mut index = FxHashMap::default();
        index.reserve(tables.iter().map(Table::len).sum());
        for row in tables.iter().flat_map(Table::rows) {
            let place = (row.component.position as u32, row.index as u32);
            if let Some((table, _)) = index.insert(row.integer("id")?, place) {
                let other = COMPONENTS[table as usize].name;
                return Err(row.error(format_args!("that id is already taken by a {other}")));
            }
        }
        Ok(Self { tables, index })
    }

    /// The components of the kinds that `wanted` accepts.
    pub fn rows(&self, wanted: impl Fn(Kind) -> bool) -> impl Iterator<Item = Row<'_>> {
        self.tables.iter().filter(move |table| wanted(table.component.kind)).flat_map(Table::rows)
    }

    #[inline]
    pub fn find(&self, id: i64) -> Option<Row<'_>> {
        self.index.get(&id).map(|&(table, row)| self.tables[table as usize].row(row as usize))
    }

    /// The component that an attribute of `row` refers to.
    #[inline]
    pub fn referred(&self, row: Row, name: &str) -> Result<Row<'_>> {
        let id = row.integer(name)?;
        self.find(id)
            .ok_or_else(|| row.error(format_args!("{name} is {id}, and nothing has that id")))
    }

    /// The same, where it must be a node.
    #[inline]
    pub fn node(&self, row: Row, name: &str) -> Result<Row<'_>> {
        match self.referred(row, name)? {
            node if node.kind() == Kind::Node => Ok(node),
            other => Err(row.error(format_args!("{name} must be a node, and is {other}"))),
        }
    }
}
