//! Runs the commands of a script, and of the files that it includes.

use std::{borrow::Cow, rc::Rc};

use rustc_hash::FxHashMap;

use super::{
    circuit::{Circuit, Origin},
    classes::{CLASSES, class},
    names, options, paths,
    syntax::{MOST_CONDUCTORS, Said, Value, Word, Words, lookup},
    transformers::MOST_WINDINGS,
};
use crate::{
    error::{Error, Result},
    formats::tables::text::decode,
};

/// The deepest nesting of files. Real circuits have three or four levels.
const DEEPEST: usize = 32;
/// The most times that files are opened, which ends a script whose includes multiply.
const MOST_FILES: usize = 100_000;
/// The most text that is run, counting a file each time it is included, and a `BatchEdit` for each object.
const MOST_BYTES: usize = 1 << 30;
/// The longest value of a variable.
const LONGEST_VARIABLE: usize = 4096;

pub(super) type Open<'a> = &'a mut dyn FnMut(&str) -> Result<Vec<u8>, String>;

pub(super) struct Script<'a> {
    open: Open<'a>,
    circuit: Circuit,
    /// The frequency that outlasts a `Clear`.
    default_hz: f64,
    /// The folder that paths start from: empty, or with a `/` at its end.
    folder: String,
    /// The files that are being run, outermost first.
    running: Vec<Rc<str>>,
    /// The first file that was found elsewhere than on the drive that the script names.
    moved: Option<String>,
    files: usize,
    bytes: usize,
    /// The object that `~` goes on with.
    active: Option<usize>,
    variables: FxHashMap<String, String>,
}

fn next_value<'a>(words: &mut impl Iterator<Item = Word<'a>>, what: &str) -> Said<Value<'a>> {
    let value = words.next().map(|word| word.value);
    value.filter(|value| !value.text.is_empty()).ok_or_else(|| format!("expected {what}"))
}

/// The values of a command's parameters, which come by name or in order.
fn parameters<'a, const N: usize>(words: Words<'a>, names: [&str; N]) -> [Option<Value<'a>>; N] {
    let (mut values, mut next) = ([None; N], 0);
    for word in words {
        let position = word.name.and_then(|name| lookup(&names, name)).unwrap_or(next);
        values.iter_mut().skip(position).take(1).for_each(|value| *value = Some(word.value));
        next = position + 1;
    }
    values
}

impl<'a> Script<'a> {
    /// The circuit as it stands at the end of `master`.
    pub fn run(master: &str, open: Open<'a>) -> Result<Circuit> {
        let mut script = Self {
            open,
            circuit: Circuit::new(60.0),
            default_hz: 60.0,
            folder: String::new(),
            running: Vec::new(),
            moved: None,
            files: 0,
            bytes: 0,
            active: None,
            variables: FxHashMap::default(),
        };
        let path = master.replace('\\', "/");
        let bytes = (script.open)(&path)
            .map_err(|cause| Error::parse(format!("OpenDSS file {path}"), None, cause))?;
        script.run_file(path.into(), &bytes)?;
        if let Some(moved) = script.moved {
            script.circuit.note(format!(
                "files that are not on the drive that the script names are read from beside it, such as {moved}"
            ));
        }
        Ok(script.circuit)
    }

    fn spend(&mut self, bytes: usize) -> Said<()> {
        self.bytes = self.bytes.saturating_add(bytes);
        if self.bytes > MOST_BYTES {
            Err("the script runs more than 1 GiB of commands".into())
        } else {
            Ok(())
        }
    }

    fn load(&mut self, name: &str) -> Said<(String, Vec<u8>)> {
        self.files += 1;
        if self.files > MOST_FILES {
            return Err(format!("the script opens more than {MOST_FILES} files"));
        }
        let named = paths::join(&self.folder, name);
        let beside = self.running.last().map_or("", |file| paths::folder_of(file));
        let places = [vec![named.clone()], paths::copies(&named, beside)].concat();
        let mut first_cause = None;
        for (k, place) in places.iter().enumerate() {
            for path in paths::spellings(place) {
                match (self.open)(&path) {
                    Ok(bytes) => {
                        if k > 0 {
                            self.moved.get_or_insert_with(|| format!("{path} for {named}"));
                        }
                        return self.spend(bytes.len()).map(|()| (path, bytes));
                    }
                    Err(cause) => _ = first_cause.get_or_insert(cause),
                }
            }
        }
        Err(format!("cannot open {named}: {}", first_cause.unwrap_or_default()))
    }

    fn run_file(&mut self, path: Rc<str>, bytes: &[u8]) -> Result<()> {
        let text = decode(bytes, &format!("OpenDSS file {path}"))?;
        self.folder = paths::folder_of(&path).into();
        self.running.push(path.clone());
        let mut origin = Origin { file: path, line: 0 };
        let mut in_comment = false;
        for line in text.lines() {
            origin.line += 1;
            // Files that were joined keep their marks, and old ones end in a DOS end-of-file character.
            let line = line
                .trim_matches(|c: char| c.is_whitespace() || matches!(c, '\u{feff}' | '\u{1a}'));
            if in_comment || line.starts_with("/*") {
                in_comment = !line.contains("*/");
                continue;
            }
            let line = self.substitute(line).map_err(|cause| origin.error(cause))?;
            if let Some((name, keeps_folder)) =
                self.command(&line, &origin).map_err(|cause| origin.error(cause))?
            {
                self.include(name, keeps_folder, &origin)?;
            }
        }
        self.running.pop();
        Ok(())
    }

    fn include(&mut self, name: &str, keeps_folder: bool, origin: &Origin) -> Result<()> {
        let (path, bytes) = self.load(name).map_err(|cause| origin.error(cause))?;
        if let Some(first) = self.running.iter().position(|file| file.eq_ignore_ascii_case(&path)) {
            let circle = self.running[first..].join(" → ");
            return Err(origin.error(format!("the files include each other: {circle} → {path}")));
        }
        if self.running.len() >= DEEPEST {
            return Err(origin.error(format!("files are nested more than {DEEPEST} deep")));
        }
        let folder = self.folder.clone();
        self.run_file(path.into(), &bytes)?;
        if !keeps_folder {
            self.folder = folder;
        }
        Ok(())
    }

    /// Puts in the values of the variables that `Var` has defined.
    fn substitute<'t>(&mut self, line: &'t str) -> Said<Cow<'t, str>> {
        if self.variables.is_empty() || !line.contains('@') {
            return Ok(line.into());
        }
        let defines =
            Words::new(line).next().is_some_and(|word| word.value.text.eq_ignore_ascii_case("var"));
        let mut pieces = line.split('@');
        let mut out = String::from(pieces.next().unwrap_or_default());
        for piece in pieces {
            let end =
                piece.find(|c: char| !(c.is_alphanumeric() || c == '_')).unwrap_or(piece.len());
            let (name, rest) = piece.split_at(end);
            let is_defined_here = defines && rest.trim_start().starts_with('=');
            match self.variables.get(&name.to_lowercase()).filter(|_| !is_defined_here) {
                Some(value) => out.extend([value, rest]),
                None => out.extend(["@", piece]),
            }
            if out.len() > line.len() + 64 * LONGEST_VARIABLE {
                return Err("its variables make the line too long".into());
            }
        }
        self.spend(out.len())?;
        Ok(out.into())
    }

    /// `class.name`, or a name in the class of the active object.
    fn class_and_name<'t>(&self, label: &'t str) -> Said<(usize, &'t str)> {
        match (label.split_once('.'), self.active) {
            (Some((class_name, name)), _)
                if class_name.eq_ignore_ascii_case("circuit") && !name.is_empty() =>
            {
                Ok((class("vsource")?, "source"))
            }
            (Some((class_name, name)), _) if !name.is_empty() => Ok((class(class_name)?, name)),
            (None, Some(active)) => Ok((self.circuit.objects[active].class, label)),
            _ => Err(format!(
                "expected class.name, and found {}",
                Value { text: label, quoted: false }
            )),
        }
    }

    fn select(&mut self, label: &str) -> Said<usize> {
        let (class, name) = self.class_and_name(label)?;
        Ok(*self.active.insert(self.circuit.find(CLASSES[class].name, name)?))
    }

    fn active(&self) -> Said<usize> {
        self.active.ok_or_else(|| "there is no object for it to go on with".into())
    }

    /// Runs one line. For an include it returns the file, and whether paths start from that file's folder afterwards.
    fn command<'t>(&mut self, line: &'t str, origin: &Origin) -> Said<Option<(&'t str, bool)>> {
        if let Some(rest) = line.strip_prefix('~') {
            return self.circuit.edit(self.active()?, Words::new(rest)).map(|()| None);
        }
        let mut words = Words::new(line);
        let Some(first) = words.next() else { return Ok(None) };
        if let Some(path) = first.name {
            // `class.name.property=value`, of which the first parts may be left out.
            let (object, property) = match path.rsplit_once('.') {
                Some((label, property)) => (self.select(label)?, property),
                None => (self.active()?, path),
            };
            let first = Word { name: Some(property), ..first };
            return self.circuit.edit(object, [first].into_iter().chain(words)).map(|()| None);
        }
        let command = lookup(&names::COMMANDS, first.value.text)
            .ok_or_else(|| format!("OpenDSS has no command {}", first.value))?;
        match names::COMMANDS[command] {
            "new" => self.define(words, origin)?,
            "edit" => {
                let object = self.select(next_value(&mut words, "an object")?.text)?;
                self.circuit.edit(object, words)?;
            }
            "more" | "m" => self.circuit.edit(self.active()?, words)?,
            "select" => _ = self.select(next_value(&mut words, "an object")?.text)?,
            "batchedit" => self.batch_edit(words, line.len())?,
            command @ ("enable" | "disable") => {
                let label = next_value(&mut words, "an object")?.text;
                let objects = match self.class_and_name(label)? {
                    (class, "*") => self.circuit.of_class(class),
                    _ => vec![self.select(label)?],
                };
                self.spend(objects.len() * line.len())?;
                objects
                    .into_iter()
                    .for_each(|k| self.circuit.objects[k].enabled = command == "enable");
            }
            command @ ("open" | "close") => {
                let [object, terminal, conductor] = parameters(words, ["object", "term", "cond"]);
                let object = self.select(object.ok_or("expected an object")?.text)?;
                let terminal =
                    terminal.map_or(Ok(1), |terminal| terminal.count(1, MOST_WINDINGS))?;
                let conductor =
                    conductor.map_or(Ok(0), |conductor| conductor.count(0, MOST_CONDUCTORS))?;
                self.circuit.objects[object].switch(
                    terminal - 1,
                    conductor.checked_sub(1),
                    command == "open",
                );
            }
            command @ ("redirect" | "compile") => {
                return Ok(Some((next_value(&mut words, "a file")?.text, command == "compile")));
            }
            "cd" => self.change_folder(next_value(&mut words, "a folder")?.text),
            "set" | "solve" => self.set(words)?,
            "clear" | "clearall" => {
                (self.circuit, self.active) = (Circuit::new(self.default_hz), None)
            }
            "var" => self.define_variables(words)?,
            "calcvoltagebases" => {
                self.spend(self.circuit.buses.len())?;
                self.circuit.buses.iter_mut().for_each(|bus| bus.base_kv = None);
            }
            "setkvbase" => {
                let [bus, between, to_neutral] = parameters(words, ["bus", "kvll", "kvln"]);
                let kv = match to_neutral {
                    Some(kv) => kv.positive()? * 3.0_f64.sqrt(),
                    None => between.ok_or("expected kVLL or kVLN")?.positive()?,
                };
                let name = bus.ok_or("expected a bus")?.text.split('.').next().unwrap_or_default();
                self.circuit.known_bus(name).into_iter().for_each(|bus| bus.base_kv = Some(kv));
            }
            "setbusxy" => {
                let [Some(bus), Some(x), Some(y)] = parameters(words, ["bus", "x", "y"]) else {
                    return Err("expected a bus, x and y".into());
                };
                let place = Some((x.number()?, y.number()?));
                self.circuit
                    .known_bus(bus.text)
                    .into_iter()
                    .for_each(|bus| bus.coordinates = place);
            }
            command @ ("buscoords" | "latlongcoords") => {
                self.coordinates(
                    next_value(&mut words, "a file")?.text,
                    command == "latlongcoords",
                )?;
            }
            command @ ("allocateloads" | "estimate" | "makeposseq" | "reduce" | "distribute"
            | "reconductor" | "setloadandgenkv" | "rephase" | "remove") => {
                return Err(format!(
                    "the command `{command}` changes the circuit, and is not run here; run it in OpenDSS, and read what `Save Circuit` then writes"
                ));
            }
            _ => {}
        }
        Ok(None)
    }

    fn define(&mut self, mut words: Words, origin: &Origin) -> Said<()> {
        let label = next_value(&mut words, "class.name")?.text;
        let (class, name) = self.class_and_name(label)?;
        let is_circuit = label.get(..8).is_some_and(|start| start.eq_ignore_ascii_case("circuit."));
        if is_circuit && self.circuit.get(class, name).is_some() {
            return Err("a circuit is defined already; `Clear` must come before another".into());
        }
        let object = *self.active.insert(self.circuit.create(class, name, origin)?);
        if is_circuit {
            self.circuit.edit(object, Words::new("bus1=sourcebus"))?;
            // A value without a name goes on from the bus.
            let skip = Word { name: Some("bus1"), value: Value { text: "", quoted: false } };
            return self.circuit.edit(object, [skip].into_iter().chain(words));
        }
        self.circuit.edit(object, words)
    }

    fn batch_edit(&mut self, mut words: Words, length: usize) -> Said<()> {
        let label = next_value(&mut words, "class.pattern")?;
        let (class, pattern) = self.class_and_name(label.text)?;
        // Scripts write `class.*` for all as well, which is no regular expression.
        let pattern = regex_lite::RegexBuilder::new(if pattern == "*" { "" } else { pattern })
            .case_insensitive(true)
            .size_limit(1 << 16)
            .build()
            .map_err(|error| format!("{label} has no valid regular expression: {error}"))?;
        for object in self.circuit.of_class(class) {
            self.spend(length + self.circuit.objects[object].name.len())?;
            if pattern.is_match(&self.circuit.objects[object].name) {
                self.circuit.edit(*self.active.insert(object), words.clone())?;
            }
        }
        Ok(())
    }

    fn change_folder(&mut self, path: &str) {
        self.folder = paths::join(&self.folder, path);
        if !(self.folder.is_empty() || self.folder.ends_with('/')) {
            self.folder.push('/');
        }
    }

    fn set(&mut self, words: Words) -> Said<()> {
        for word in words.filter(|word| !word.value.text.is_empty()) {
            // The many options that are not listed concern plots, reports and the solver.
            let Some(option) = word.name.and_then(|name| lookup(&names::OPTIONS, name)) else {
                continue;
            };
            let (option, value) = (names::OPTIONS[option], word.value);
            if matches!(option, "allocationfactors" | "cfactors") {
                self.spend(self.circuit.objects.len())?;
            }
            match option {
                "datapath" => self.change_folder(value.text),
                "element" | "object" => _ = self.select(value.text)?,
                _ => options::set(&mut self.circuit, option, value)
                    .map_err(|cause| format!("{option}: {cause}"))?,
            }
            if option == "defaultbasefrequency" {
                self.default_hz = self.circuit.settings.frequency_hz;
            }
        }
        Ok(())
    }

    fn define_variables(&mut self, words: Words) -> Said<()> {
        for Word { name, value } in words {
            let Some(name) = name.and_then(|name| name.strip_prefix('@')) else { continue };
            if value.text.len() > LONGEST_VARIABLE {
                return Err(format!(
                    "the variable's value is longer than {LONGEST_VARIABLE} bytes"
                ));
            }
            let text = if value.quoted { format!("({})", value.text) } else { value.text.into() };
            self.variables.insert(name.to_lowercase(), text);
        }
        Ok(())
    }

    /// Reads rows of `bus, x, y`. They only serve pictures, so what is wrong with them is a note.
    fn coordinates(&mut self, name: &str, swapped: bool) -> Said<()> {
        let (path, bytes) = match self.load(name) {
            Err(cause) if self.files <= MOST_FILES && self.bytes <= MOST_BYTES => {
                self.circuit.note(format!("some buses have no coordinates: {cause}"));
                return Ok(());
            }
            other => other?,
        };
        let text = decode(&bytes, &path).map_err(|error| error.to_string())?;
        let mut unread = Vec::new();
        for (number, line) in (1..).zip(text.lines()) {
            let mut cells = Words::new(line).map(|word| word.value);
            let Some(bus) = cells.next().and_then(|name| self.circuit.known_bus(name.text)) else {
                continue;
            };
            match [cells.next(), cells.next()].map(|cell| cell?.number().ok()) {
                [Some(x), Some(y)] => bus.coordinates = Some(if swapped { (y, x) } else { (x, y) }),
                _ => unread.push(number),
            }
        }
        if !unread.is_empty() {
            let lines = crate::id::list(unread);
            self.circuit
                .note(format!("{path} has no two numbers for the bus on these lines: {lines}"));
        }
        Ok(())
    }
}
