//! The objects that a script has defined so far, and how commands change them.

use std::rc::Rc;

use rustc_hash::FxHashMap;

use super::{
    classes::{CLASSES, Data, class},
    line_constants::Earth,
    syntax::{MOST_CONDUCTORS, Said, Value, Word, lookup},
    transformers::MOST_WINDINGS,
};
use crate::error::Error;

/// The most objects in one circuit, some hundred times those of the largest public feeders.
const MOST_OBJECTS: usize = 5_000_000;

/// The file and line of a command.
#[derive(Debug, Clone, Default)]
pub(super) struct Origin {
    pub file: Rc<str>,
    pub line: usize,
}

impl Origin {
    pub fn error(&self, cause: impl ToString) -> Error {
        Error::parse(format!("OpenDSS file {}", self.file), Some(self.line), cause)
    }
}

/// A bus, and the nodes that were written after its name.
#[derive(Debug, Clone)]
pub(super) struct Terminal {
    pub bus: usize,
    pub nodes: Vec<u32>,
}

impl Terminal {
    /// The node of a conductor. Where none was written, the phases are on 1, 2, 3 and the rest on ground.
    pub fn node(&self, conductor: usize, phases: usize) -> u32 {
        let default = if conductor < phases { conductor as u32 + 1 } else { 0 };
        self.nodes.get(conductor).copied().unwrap_or(default)
    }
}

#[derive(Debug, Clone)]
pub(super) struct Object {
    pub class: usize,
    /// In lower case.
    pub name: Rc<str>,
    pub origin: Origin,
    pub enabled: bool,
    pub terminals: [Option<Terminal>; MOST_WINDINGS],
    /// For each terminal, one bit per conductor that is open.
    pub open: [u32; MOST_WINDINGS],
    pub data: Data,
}

impl Object {
    /// `class.name`, as a script refers to it.
    pub fn label(&self) -> String {
        [CLASSES[self.class].name, ".", &self.name].concat()
    }

    pub fn error(&self, cause: impl std::fmt::Display) -> Error {
        self.origin.error(format_args!("{}: {cause}", self.label()))
    }

    /// Opens or closes one conductor of a terminal, or all of them.
    pub fn switch(&mut self, terminal: usize, conductor: Option<usize>, open: bool) {
        let mask = conductor.map_or(u32::MAX, |conductor| 1 << conductor);
        self.open[terminal] =
            if open { self.open[terminal] | mask } else { self.open[terminal] & !mask };
    }
}

/// What `Set` and its like have said.
#[derive(Debug, Clone)]
pub(super) struct Settings {
    pub frequency_hz: f64,
    pub earth: Earth,
    pub load_factor: f64,
    pub generator_factor: f64,
    pub voltage_bases_kv: Option<Vec<f64>>,
    pub limits_pu: Option<(f64, f64)>,
}

impl Settings {
    pub fn at(frequency_hz: f64) -> Self {
        let (load_factor, generator_factor) = (1.0, 1.0);
        Self {
            frequency_hz,
            earth: Earth::Deri,
            load_factor,
            generator_factor,
            voltage_bases_kv: None,
            limits_pu: None,
        }
    }
}

#[derive(Debug, Clone, Default)]
pub(super) struct BusData {
    /// In lower case.
    pub name: Rc<str>,
    pub coordinates: Option<(f64, f64)>,
    /// The line-to-line voltage that `SetkVBase` gave it.
    pub base_kv: Option<f64>,
}

pub(super) struct Circuit {
    pub settings: Settings,
    pub objects: Vec<Object>,
    pub buses: Vec<BusData>,
    pub notes: Vec<String>,
    /// For each class, its objects by name.
    by_name: Vec<FxHashMap<Rc<str>, usize>>,
    bus_by_name: FxHashMap<Rc<str>, usize>,
}

impl Circuit {
    pub fn new(frequency_hz: f64) -> Self {
        Self {
            settings: Settings::at(frequency_hz),
            objects: Vec::new(),
            buses: Vec::new(),
            notes: Vec::new(),
            by_name: vec![FxHashMap::default(); CLASSES.len()],
            bus_by_name: FxHashMap::default(),
        }
    }

    /// Keeps a remark, once.
    pub fn note(&mut self, text: String) {
        /// More than a reader would go through.
        const MOST_NOTES: usize = 100;
        if self.notes.len() < MOST_NOTES && !self.notes.contains(&text) {
            self.notes.push(text);
        }
    }

    pub fn get(&self, class: usize, name: &str) -> Option<usize> {
        self.by_name[class].get(name.to_lowercase().as_str()).copied()
    }

    pub fn find(&self, class_name: &str, name: &str) -> Said<usize> {
        (self.get(class(class_name)?, name)).ok_or_else(|| {
            format!(
                "{} is not defined",
                Value { text: &format!("{class_name}.{name}"), quoted: false }
            )
        })
    }

    /// The object that `class.name` names.
    pub fn find_labelled(&self, label: Value) -> Said<usize> {
        let (class, name) = label
            .text
            .split_once('.')
            .ok_or_else(|| format!("expected class.name, and found {label}"))?;
        self.find(class, name)
    }

    pub fn data(&self, class_name: &str, name: Value) -> Said<&Data> {
        Ok(&self.objects[self.find(class_name, name.text)?].data)
    }

    /// The objects of a class, in the order of their definition.
    pub fn of_class(&self, class: usize) -> Vec<usize> {
        let mut members: Vec<usize> = self.by_name[class].values().copied().collect();
        members.sort_unstable();
        members
    }

    pub fn create(&mut self, class: usize, name: &str, origin: &Origin) -> Said<usize> {
        if self.objects.len() >= MOST_OBJECTS {
            return Err(format!("the circuit has more than {MOST_OBJECTS} objects"));
        }
        let name: Rc<str> = name.to_lowercase().into();
        if let Some(&known) = self.by_name[class].get(&name) {
            let label = self.objects[known].label();
            self.note(format!(
                "{label} is defined twice; as in OpenDSS, the second definition edits the first"
            ));
            return Ok(known);
        }
        self.by_name[class].insert(name.clone(), self.objects.len());
        let data = (CLASSES[class].new)(self);
        let (terminals, open) = Default::default();
        self.objects.push(Object {
            class,
            name,
            origin: origin.clone(),
            enabled: true,
            terminals,
            open,
            data,
        });
        Ok(self.objects.len() - 1)
    }

    pub fn known_bus(&mut self, name: &str) -> Option<&mut BusData> {
        self.bus_by_name.get(name.to_lowercase().as_str()).map(|&bus| &mut self.buses[bus])
    }

    pub fn terminal(&mut self, value: Value) -> Said<Terminal> {
        let mut parts = value.text.split('.');
        let name = parts.next().unwrap_or_default().trim().to_lowercase();
        let nodes = parts.filter(|part| !part.is_empty()).map(|part| part.trim().parse().ok());
        let nodes: Option<Vec<u32>> = nodes.take(MOST_CONDUCTORS + 1).collect();
        let nodes = (nodes.filter(|_| !name.is_empty()))
            .ok_or_else(|| format!("expected a bus such as name.1.2.3, and found {value}"))?;
        if let Some(&bus) = self.bus_by_name.get(name.as_str()) {
            return Ok(Terminal { bus, nodes });
        }
        let (bus, name) = (self.buses.len(), Rc::<str>::from(name));
        self.bus_by_name.insert(name.clone(), bus);
        self.buses.push(BusData { name, ..BusData::default() });
        Ok(Terminal { bus, nodes })
    }

    /// Applies the words of one command to an object.
    pub fn edit<'a>(&mut self, index: usize, words: impl Iterator<Item = Word<'a>>) -> Said<()> {
        if matches!(self.objects[index].data, Data::Inert) {
            return Ok(());
        }
        // The data leaves the circuit for the while, so that it can look at other objects and change them.
        let mut data = std::mem::replace(&mut self.objects[index].data, Data::Inert);
        let class = &CLASSES[self.objects[index].class];
        let names = &class.properties[..];
        let mut next = 0;
        for Word { name, value } in words {
            let position = match name {
                Some(name) if class.is_complete => lookup(names, name),
                Some(name) => lookup(names, name).filter(|_| name.len() > 1),
                // Of an incomplete list, only those up to `action` are in their places.
                None if class.is_complete || names[next.min(names.len())..].contains(&"action") => {
                    Some(next).filter(|&next| {
                        next < names.len() && (class.is_complete || names[next] != "action")
                    })
                }
                None => None,
            };
            next = position.map_or(names.len(), |position| position + 1);
            let outcome = match position {
                _ if value.text.is_empty() => Ok(()),
                Some(position) => (self.set(index, &mut data, names[position], value))
                    .map_err(|cause| format!("{}: {cause}", names[position])),
                None if !class.is_complete => Ok(()),
                None => Err(match name {
                    Some(text) => format!("it has no property {}", Value { text, quoted: false }),
                    None => format!("no property is left for the value {value}"),
                }),
            };
            outcome.map_err(|cause| format!("{}: {cause}", self.objects[index].label()))?;
        }
        data.settle();
        self.objects[index].data = data;
        Ok(())
    }

    fn set(&mut self, index: usize, data: &mut Data, name: &str, value: Value) -> Said<()> {
        match (name, &mut *data) {
            ("bus1" | "bus2", _) => {
                self.objects[index].terminals[usize::from(name == "bus2")] =
                    Some(self.terminal(value)?);
            }
            ("bus", Data::Transformer(own)) => {
                self.objects[index].terminals[own.active] = Some(self.terminal(value)?)
            }
            ("buses", Data::Transformer(own)) => {
                for (winding, bus) in value.items().enumerate().take(own.windings.len()) {
                    self.objects[index].terminals[winding] = Some(self.terminal(bus)?);
                }
                own.active = own.windings.len() - 1;
            }
            ("enabled", _) => self.objects[index].enabled = value.yes(),
            ("like", _) => {
                let other = self.find(CLASSES[self.objects[index].class].name, value.text)?;
                if other != index {
                    *data = self.objects[other].data.clone();
                    self.objects[index].enabled = true;
                }
            }
            _ => data.set(name, value, self)?,
        }
        Ok(())
    }
}
