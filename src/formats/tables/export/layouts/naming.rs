//! The columns that say which register a row's value is of, and in which unit.

use std::rc::Rc;

use rustc_hash::FxHashMap;

use super::nem12;
use crate::{
    error::Result,
    formats::tables::{
        cell::{is_missing, quote},
        clock::Edge,
        export::{
            collect::{Collector, Register, Registers},
            header::{self, Meaning},
            meters::MeterColumns,
        },
        table::{Row, Table, is_named},
    },
};

pub(super) const VALUE: [&str; 17] = [
    "value",
    "read_value",
    "reading_value",
    "interval_value",
    "reading",
    "read",
    "volume",
    "quantity",
    "amount",
    "wert",
    "waarde",
    "valeur",
    "valor",
    "volum",
    "mængde",
    "määrä",
    "profile_read_value",
];
pub(super) const REGISTER: [&str; 27] = [
    "register",
    "register_id",
    "register_name",
    "register_code",
    "read_type",
    "reading_type",
    "channel",
    "obis",
    "obis_code",
    "obis_kennzahl",
    "direction",
    "flow_direction",
    "energy_direction",
    "measurement",
    "measurement_type",
    "quantity",
    "variable",
    "tariff",
    "consumption_type",
    "consumption_surplus_generation",
    "registre",
    "registro",
    "målenavn",
    "grandeur_métier",
    "nmi_suffix",
    "suffix",
    TYPE,
];
pub(super) const UNIT: [&str; 12] = [
    "unit",
    "units",
    "uom",
    "unit_of_measure",
    "eenheid",
    "einheit",
    "unité",
    "unidad",
    "enhet",
    "enhed",
    "måleenhed",
    "yksikkötyyppi",
];

/// The name of a column that as often holds a kind of customer as a register.
pub(super) const TYPE: &str = "type";

/// The most registers in one file. With more, the column holds something else.
const MOST_REGISTERS: usize = 10_000;

/// The most columns whose cells are searched for registers: a direction, a tariff, a unit and a code.
const MOST_CANDIDATES: usize = 4;

/// Finds the register of each value from the cells beside it.
pub(super) struct Naming {
    /// The columns of units, and then those of registers.
    pub columns: Vec<usize>,
    units: usize,
    edge: Edge,
    pub has_bare_lengths: bool,
    /// By the cells and the value's own name: its register, unless that is not read.
    known: FxHashMap<String, Option<Rc<Registers>>>,
    key: String,
}

impl Naming {
    /// Takes the columns of units and of registers among the `free` ones.
    pub fn new(
        table: &Table<'_>,
        free: &[usize],
        meters: &MeterColumns,
        edge: Edge,
    ) -> Result<Self> {
        let named = |names: &'static [&str]| {
            free.iter().copied().filter(|&column| is_named(&table.names[column], names))
        };
        let mut columns: Vec<_> = named(&UNIT).chain(named(&REGISTER)).collect();
        let others = free.iter().copied().filter(|column| !columns.contains(column)).collect();
        columns.extend(shown_by_cells(table, others, meters)?);
        let (known, key) = Default::default();
        Ok(Self { columns, units: named(&UNIT).count(), edge, has_bare_lengths: false, known, key })
    }

    /// Whether the table has a column of units.
    pub fn has_units(&self) -> bool {
        self.units > 0
    }

    /// The register of a value whose column has the given name, unless it is not read. If nothing has a unit,
    /// it is `usual_unit`.
    pub fn register(
        &mut self,
        collector: &mut Collector<'_>,
        row: &Row<'_>,
        name: &str,
        usual_unit: Option<&'static str>,
    ) -> Result<Option<Rc<Registers>>> {
        self.key.clear();
        self.key
            .extend(self.columns.iter().flat_map(|&column| [row.cell(column), "\n"]).chain([name]));
        if let Some(known) = self.known.get(&self.key) {
            return Ok(known.clone());
        }
        if self.known.len() == MOST_REGISTERS {
            return Err(row.error(format!("the file names more than {MOST_REGISTERS} registers")));
        }
        let found = self.interpret(collector, row, name, usual_unit)?.map(Rc::new);
        self.known.insert(self.key.clone(), found.clone());
        Ok(found)
    }

    fn interpret(
        &self,
        collector: &mut Collector<'_>,
        row: &Row<'_>,
        name: &str,
        usual_unit: Option<&'static str>,
    ) -> Result<Option<Registers>> {
        let written = self
            .columns
            .iter()
            .map(|&column| row.cell(column))
            .enumerate()
            .filter(|cell| !is_missing(cell.1));
        let written: Vec<_> = written.collect();
        let shown: Vec<_> = written.iter().rev().map(|cell| cell.1).collect();
        let shown = if shown.is_empty() { name.to_owned() } else { shown.join(" ") };
        let (mut cells, mut part) = (Vec::new(), None);
        for (index, cell) in written {
            match (collector.renamed(cell), nem12::suffix(cell)) {
                (Some(""), _) => return Ok(None),
                (Some(new), _) => cells.push(new),
                (None, Some((words, element))) => {
                    cells.push(words);
                    part = Some(element);
                }
                // A lone letter flags a value's quality, unless it is a unit or a symbol.
                _ if cell.len() == 1
                    && index >= self.units
                    && !"pqvui".contains(&cell.to_lowercase()) => {}
                _ => cells.push(cell),
            }
        }
        let (mut meaning, unknown) = header::meaning_of_cells(&cells, name);
        if let Some(unit) = usual_unit.filter(|_| !matches!(meaning, Meaning::Reads(_))) {
            let with_unit = header::meaning_of_cells(&cells, &format!("{name} {unit}")).0;
            if matches!(with_unit, Meaning::Reads(_)) {
                collector.notes.add("values have no unit, which the option `column` can give as *=UNIT, and are taken as", unit);
                meaning = with_unit;
            }
        }
        let column = match meaning {
            Meaning::Reads(column) => header::Column { part: column.part.or(part), ..column },
            Meaning::Other => {
                collector.notes.add("registers that are not used", quote(&shown));
                return Ok(None);
            }
            Meaning::Unclear(cause) => {
                return Err(row.error(format!(
                    "the register {} {cause}; with the option `column`, give its cell a name such as \
                    \"import kWh\", or an empty one to leave it out",
                    quote(&shown)
                )));
            }
        };
        if let Some(word) = unknown {
            collector
                .notes
                .add("words for registers that are not known, and are passed over", quote(&word));
        }
        let registers = collector.registers(vec![Register { name: shown, column }], self.edge)?;
        Ok(Some(Registers { has_bare_lengths: self.has_bare_lengths, ..registers }))
    }
}

/// The columns that hold registers whatever their names are: their first cell names one, and so does another
/// cell of the same meter. A kind of customer, such as `generation`, stays the same for a meter.
fn shown_by_cells(
    table: &Table<'_>,
    mut columns: Vec<usize>,
    meters: &MeterColumns,
) -> Result<Vec<usize>> {
    let mut rows = table.rows();
    let Some(first) = rows.next()? else { return Ok(Vec::new()) };
    columns.retain(|&column| header::names_register(first.cell(column)));
    columns.truncate(MOST_CANDIDATES);
    let (mut firsts, mut found) = (FxHashMap::default(), Vec::new());
    let mut rows = table.rows();
    while !columns.is_empty()
        && let Some(row) = rows.next()?
    {
        let meter: Vec<_> = meters.columns().map(|column| row.cell(column)).collect();
        let meter = meter.join("\n");
        found.extend(columns.extract_if(.., |column| {
            let cell = row.cell(*column);
            *firsts.entry((meter.clone(), *column)).or_insert_with(|| cell.to_owned()) != cell
                && header::names_register(cell)
        }));
    }
    Ok(found)
}
