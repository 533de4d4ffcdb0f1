//! The classes of object, and what an object of each holds.

use super::{
    circuit::Circuit,
    conductors::{Geometry, Spacing, Wire},
    controls::{Protection, TapControl},
    inverters::{Curve, Inverter},
    lines::{Line, LineCode},
    loads::{Consumer, Machine},
    names::{self, Names},
    reactors::{Capacitor, Reactor},
    sources::VoltageSource,
    syntax::{Said, Value},
    transformers::Transformer,
};

/// What an object holds besides its name, buses and state.
#[derive(Debug, Clone)]
pub(super) enum Data {
    Source(Box<VoltageSource>),
    Line(Box<Line>),
    LineCode(Box<LineCode>),
    Wire(Box<Wire>),
    Spacing(Box<Spacing>),
    Geometry(Box<Geometry>),
    Transformer(Box<Transformer>),
    TransformerCode(Box<Transformer>),
    Capacitor(Box<Capacitor>),
    Reactor(Box<Reactor>),
    Load(Box<Consumer>),
    Generator(Box<Machine>),
    Inverter(Box<Inverter>),
    Curve(Box<Curve>),
    TapControl(Box<TapControl>),
    Protection(Box<Protection>),
    /// A control that has no effect until it is run.
    Control,
    /// Something that only records, or that only other kinds of study use.
    Inert,
    /// A part of the circuit that has no model here.
    Unmodelled,
}

pub(super) struct Class {
    pub name: &'static str,
    pub properties: &'static Names,
    /// Whether `properties` has them all, so that any other is a mistake.
    pub is_complete: bool,
    pub new: fn(&Circuit) -> Data,
}

const fn whole(name: &'static str, properties: &'static Names, new: fn(&Circuit) -> Data) -> Class {
    Class { name, properties, is_complete: true, new }
}

const fn protection(name: &'static str) -> Class {
    let new = |_: &Circuit| Data::Protection(Box::default());
    Class { name, properties: &names::PROTECTION, is_complete: false, new }
}

const fn unread(name: &'static str, new: fn(&Circuit) -> Data) -> Class {
    Class { name, properties: &names::OTHER, is_complete: false, new }
}

macro_rules! classes {
    ($($read:expr,)* ; $($data:ident: $($name:literal)*;)*) => {
        &[$($read,)* $($(unread($name, |_| Data::$data),)*)*]
    };
}

pub(super) static CLASSES: &[Class] = classes! {
    whole("line", &names::LINE, |circuit| Data::Line(Box::new(Line::new(&circuit.settings)))),
    whole("load", &names::LOAD, |_| Data::Load(Box::default())),
    whole("transformer", &names::TRANSFORMER, |_| Data::Transformer(Box::default())),
    whole("linecode", &names::LINE_CODE, |circuit| Data::LineCode(Box::new(LineCode::new(&circuit.settings)))),
    whole("xfmrcode", &names::TRANSFORMER_CODE, |_| Data::TransformerCode(Box::default())),
    whole("linegeometry", &names::GEOMETRY, |_| Data::Geometry(Box::default())),
    whole("linespacing", &names::SPACING, |_| Data::Spacing(Box::default())),
    whole("wiredata", &names::WIRE, |_| Data::Wire(Box::new(Wire::bare()))),
    whole("cndata", &names::CONCENTRIC, |_| Data::Wire(Box::new(Wire::concentric()))),
    whole("tsdata", &names::TAPE, |_| Data::Wire(Box::new(Wire::taped()))),
    whole("vsource", &names::SOURCE, |_| Data::Source(Box::default())),
    whole("capacitor", &names::CAPACITOR, |_| Data::Capacitor(Box::default())),
    whole("reactor", &names::REACTOR, |_| Data::Reactor(Box::default())),
    whole("generator", &names::GENERATOR, |_| Data::Generator(Box::default())),
    whole("pvsystem", &names::SOLAR, |_| Data::Inverter(Box::new(Inverter::solar()))),
    whole("storage", &names::STORAGE, |_| Data::Inverter(Box::new(Inverter::storage()))),
    whole("xycurve", &names::CURVE, |_| Data::Curve(Box::default())),
    whole("regcontrol", &names::TAP_CONTROL, |_| Data::TapControl(Box::default())),
    whole("swtcontrol", &names::SWITCH_CONTROL, |_| Data::Protection(Box::new(Protection::switch()))),
    protection("fuse"),
    protection("recloser"),
    protection("relay"),
    ;
    Control: "capcontrol" "invcontrol" "expcontrol" "storagecontroller" "gendispatcher" "espvlcontrol" "upfccontrol";
    Inert: "loadshape" "tshape" "priceshape" "growthshape" "tcc_curve" "spectrum" "monitor" "energymeter"
        "sensor" "fmonitor" "dynamicexp";
    Unmodelled: "isource" "vccs" "fault" "upfc" "indmach012" "gicsource" "autotrans" "gicline"
        "gictransformer" "vsconverter" "windgen" "generic5" "equivalent";
};

/// The position of a class in [`CLASSES`].
pub(super) fn class(name: &str) -> Said<usize> {
    (CLASSES.iter().position(|class| class.name.eq_ignore_ascii_case(name)))
        .ok_or_else(|| format!("OpenDSS has no class {}", Value { text: name, quoted: false }))
}

impl Data {
    /// Sets a property by its full name. Those that do not bear on a power flow are passed over.
    pub fn set(&mut self, name: &str, value: Value, circuit: &mut Circuit) -> Said<()> {
        match self {
            Self::Source(own) => own.set(name, value),
            Self::Line(own) => own.set(name, value, circuit),
            Self::LineCode(own) => own.set(name, value),
            Self::Wire(own) => own.set(name, value),
            Self::Spacing(own) => own.set(name, value),
            Self::Geometry(own) => own.set(name, value, circuit),
            Self::Transformer(own) | Self::TransformerCode(own) => own.set(name, value, circuit),
            Self::Capacitor(own) => own.set(name, value),
            Self::Reactor(own) => own.set(name, value),
            Self::Load(own) => own.set(name, value),
            Self::Generator(own) => own.set(name, value),
            Self::Inverter(own) => own.set(name, value, circuit),
            Self::Curve(own) => own.set(name, value),
            Self::TapControl(own) => own.set(name, value, circuit),
            Self::Protection(own) => own.set(name, value, circuit),
            Self::Control | Self::Inert | Self::Unmodelled => Ok(()),
        }
    }

    /// Works out what follows from the properties, as OpenDSS does at the end of each command.
    pub fn settle(&mut self) {
        match self {
            Self::Source(own) => own.settle(),
            Self::Load(own) => own.settle(),
            Self::Wire(own) => own.settle(),
            _ => {}
        }
    }
}
