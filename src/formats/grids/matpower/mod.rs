//! MATPOWER cases. A case is a MATLAB program, so it is run, and the tables that it leaves become a grid.

mod builtins;
mod expression;
mod matrix;
mod scanner;
mod script;

use std::collections::HashMap;

use self::{expression::Value, matrix::Matrix, script::Workspace};
use super::{check_size, decode};
use crate::{
    error::{Error, Result},
    grid::{Admittance, Branch, Bus, Generator, Grid, GridBuilder, Impedance, Load, Shunt, Source},
    id::list,
};

const FORMAT: &str = "MATPOWER case";

/// The largest bus number: above it, a double no longer holds each integer.
const LARGEST_BUS: f64 = 9_007_199_254_740_992.0;

/// Reads a MATPOWER case (a `.m` file), with the unit conversions and other arithmetic that it contains.
///
/// Buses keep their numbers, and a branch's id is its row, counted from 1. A bus whose `PD` and `QD` are
/// both zero has no load.
///
/// # Errors
/// Gives the line of a statement that cannot be interpreted, or of a row with an unknown bus or a figure
/// out of range. No statement that could change the case is skipped. A script is read up to where it calls
/// a solver such as `runpf`.
///
/// # Example
/// ```
/// let grid = feederscope::formats::read_matpower(
///     "mpc.baseMVA = 10;
///      mpc.bus = [1 3 0 0 0 0 1 1 0 11;  2 1 300 90 0 0 1 1 0 11];
///      mpc.gen = [1 0 0 10 -10 1.02 10 1];
///      mpc.branch = [1 2 0.1 0.07 0 0 0 0 0 0 1];
///      mpc.bus(:, [3 4]) = mpc.bus(:, [3 4]) / 1e3;  % kW to MW",
/// )?;
/// assert_eq!(grid.loads()[0].p_kw, 300.0);
/// # Ok::<(), feederscope::Error>(())
/// ```
pub fn read_matpower(bytes: impl AsRef<[u8]>) -> Result<Grid> {
    check_size(bytes.as_ref(), FORMAT)?;
    parts(&decode(bytes.as_ref(), FORMAT)?)?.build()
}

/// One row of a table, for reading cells with errors that say where they are.
#[derive(Clone, Copy)]
struct Row<'a> {
    table: &'static str,
    matrix: &'a Matrix,
    index: usize,
}

impl Row<'_> {
    fn error(self, cause: impl std::fmt::Display) -> Error {
        let cause = format!("row {} of mpc.{}: {cause}", self.index + 1, self.table);
        Error::parse(FORMAT, self.matrix.lines.get(self.index).copied(), cause)
    }

    /// The cell in a column, counted from 1 as in MATPOWER's manual.
    #[inline]
    fn get(self, column: usize, name: &str) -> Result<f64> {
        match self.matrix.at(self.index, column - 1) {
            value if value.is_finite() => Ok(value),
            value => {
                Err(self.error(format_args!("{name} is {value}, and must be a finite number")))
            }
        }
    }

    /// A figure that a case may leave out, or give as 0 or infinite for none.
    #[inline]
    fn if_positive(self, column: usize) -> Option<f64> {
        let value = (column <= self.matrix.columns).then(|| self.matrix.at(self.index, column - 1));
        value.filter(|value| value.is_finite() && *value > 0.0)
    }

    #[inline]
    fn bus_number(self, column: usize, name: &str) -> Result<i64> {
        match self.get(column, name)? {
            value if value.fract() == 0.0 && value.abs() <= LARGEST_BUS => Ok(value as i64),
            value => Err(self.error(format_args!("{name} is {value}, which is no bus number"))),
        }
    }
}

fn numbers<'a>(case: &'a Workspace, name: &str) -> Result<&'a Matrix> {
    match case.field(name) {
        Some(Value::Numbers(matrix)) => Ok(matrix),
        Some(Value::Label) => Err(Error::parse(FORMAT, None, format!("mpc.{name} is not numeric"))),
        None => Err(Error::parse(FORMAT, None, format!("the file does not set mpc.{name}"))),
    }
}

/// The rows of a table, of which the first `columns` columns are needed.
fn rows<'a>(
    case: &'a Workspace,
    table: &'static str,
    columns: usize,
) -> Result<impl ExactSizeIterator<Item = Row<'a>>> {
    let matrix = numbers(case, table)?;
    if matrix.rows > 0 && matrix.columns < columns {
        let cause = format!("it has {} columns, and needs at least {columns}", matrix.columns);
        return Err(Row { table, matrix, index: 0 }.error(cause));
    }
    Ok((0..matrix.rows).map(move |index| Row { table, matrix, index }))
}

#[derive(Clone, Copy, PartialEq)]
enum BusType {
    Load,
    VoltageControlled,
    Reference,
    Isolated,
}

struct CaseBus<'a> {
    row: Row<'a>,
    number: i64,
    kind: BusType,
    base_kv: f64,
    /// The total output in kW and the set point of its generators in service, if they control its voltage.
    control: Option<(f64, f64)>,
}

/// The bus table, and each number's place in it.
struct Buses<'a> {
    list: Vec<CaseBus<'a>>,
    index: HashMap<i64, usize>,
}

impl Buses<'_> {
    #[inline]
    fn find(&self, row: Row, column: usize, name: &str) -> Result<usize> {
        let number = row.bus_number(column, name)?;
        let found = self.index.get(&number).copied();
        found.ok_or_else(|| row.error(format_args!("bus {number} is not in mpc.bus")))
    }
}

/// Runs a case and collects the parts of its grid.
pub(super) fn parts(text: &str) -> Result<GridBuilder> {
    let case = Workspace::run(text)?;
    refuse_three_phase_tables(&case)?;
    let bus_rows = rows(&case, "bus", 10)?;
    let base_mva = (numbers(&case, "baseMVA")?.as_scalar())
        .filter(|base| base.is_finite() && *base > 0.0)
        .ok_or_else(|| Error::parse(FORMAT, None, "mpc.baseMVA must be one positive number"))?;
    refuse_dc_lines(&case)?;

    let mut grid = Grid::builder().base_mva(base_mva);
    if let Some(line) = case.stopped_at {
        grid = grid.note(format!(
            "the case is read as it is solved on line {line}, without the statements below"
        ));
    }
    let count = bus_rows.len();
    let mut buses = Buses { list: Vec::with_capacity(count), index: HashMap::with_capacity(count) };
    for row in bus_rows {
        let bus = read_bus(row)?;
        let (number, kv) = (bus.number, bus.base_kv);
        if buses.index.insert(number, row.index).is_some() {
            return Err(row.error(format_args!("bus {number} is listed twice")));
        }
        buses.list.push(bus);
        let mut bus = if kv == 0.0 { Bus::per_unit(number) } else { Bus::new(number, kv) };
        // Equal limits pin a voltage for the optimal power flow, and are no limits of operation.
        bus.limits_pu = row.if_positive(13).zip(row.if_positive(12)).filter(|(min, max)| min < max);
        let stored = row.if_positive(8).map(|vm| (number, vm, row.matrix.at(row.index, 8)));
        grid = grid.bus(bus).stored_voltages(stored);
        let (p_mw, q_mvar) = (row.get(3, "PD")?, row.get(4, "QD")?);
        if (p_mw, q_mvar) != (0.0, 0.0) {
            grid = grid.load(Load::new(number, 1e3 * p_mw, 1e3 * q_mvar));
        }
        let (g, b) = (row.get(5, "GS")? / base_mva, row.get(6, "BS")? / base_mva);
        if (g, b) != (0.0, 0.0) {
            grid = grid.shunt(Shunt::new(number, Admittance::per_unit(g, b)));
        }
    }

    for row in rows(&case, "gen", 8)? {
        let position = buses.find(row, 1, "GEN_BUS")?;
        let bus = &mut buses.list[position];
        if row.get(8, "GEN_STATUS")? <= 0.0 {
            continue;
        }
        let output_kw = 1e3 * row.get(2, "PG")?;
        if matches!(bus.kind, BusType::Load | BusType::Isolated) {
            grid = grid.load(Load::new(bus.number, -output_kw, -1e3 * row.get(3, "QG")?));
        } else {
            // As in MATPOWER, the last generator's set point holds.
            let others_kw = bus.control.map_or(0.0, |(total_kw, _)| total_kw);
            bus.control = Some((others_kw + output_kw, row.get(6, "VG")?));
        }
    }
    for row in rows(&case, "branch", 11)? {
        grid = grid.branch(read_branch(row, &buses)?);
    }
    add_voltage_control(grid, &mut buses.list)
}

fn read_bus(row: Row<'_>) -> Result<CaseBus<'_>> {
    let kind = match row.get(2, "BUS_TYPE")? {
        1.0 => BusType::Load,
        2.0 => BusType::VoltageControlled,
        3.0 => BusType::Reference,
        4.0 => BusType::Isolated,
        other => return Err(row.error(format_args!("BUS_TYPE is {other}, and must be 1 to 4"))),
    };
    let (number, base_kv) = (row.bus_number(1, "BUS_I")?, row.get(10, "BASE_KV")?);
    Ok(CaseBus { row, number, kind, base_kv, control: None })
}

fn read_branch(row: Row, buses: &Buses) -> Result<Branch> {
    let from = &buses.list[buses.find(row, 1, "F_BUS")?];
    let to = &buses.list[buses.find(row, 2, "T_BUS")?];
    let impedance = Impedance::per_unit(row.get(3, "BR_R")?, row.get(4, "BR_X")?);
    let (tap, shift_deg) = (row.get(9, "TAP")?, row.get(10, "SHIFT")?);
    let branch = if tap == 0.0 && shift_deg == 0.0 && from.base_kv == to.base_kv {
        Branch::line(from.number, to.number, impedance)
    } else {
        Branch::transformer(from.number, to.number, impedance)
            .ratio(if tap == 0.0 { 1.0 } else { tap })
            .shift_deg(shift_deg)
    };
    let branch = branch.id(row.index + 1).charging(Admittance::per_unit(0.0, row.get(5, "BR_B")?));
    let rating_kva = row.if_positive(6).map(|mva| 1e3 * mva).filter(|kva| kva.is_finite());
    let branch = rating_kva.into_iter().fold(branch, Branch::rating_kva);
    let is_isolated = from.kind == BusType::Isolated || to.kind == BusType::Isolated;
    Ok(if row.get(11, "BR_STATUS")? == 0.0 || is_isolated { branch.open() } else { branch })
}

/// Adds sources and generators by MATPOWER's rules: a bus controls its voltage only with a generator in
/// service, and if no reference bus has one, the first bus that does becomes the reference.
fn add_voltage_control(mut grid: GridBuilder, buses: &mut [CaseBus]) -> Result<GridBuilder> {
    if !buses.iter().any(|bus| bus.kind == BusType::Reference && bus.control.is_some()) {
        if let Some(first) = buses.iter_mut().find(|bus| bus.control.is_some()) {
            first.kind = BusType::Reference;
        } else if buses.iter().all(|bus| bus.kind != BusType::Reference) {
            return Err(Error::parse(FORMAT, None, "mpc.bus has no reference bus (BUS_TYPE 3)"));
        } else {
            // A feeder that was written without any generator is still fed from its reference bus.
            for bus in buses.iter_mut().filter(|bus| bus.kind == BusType::Reference) {
                bus.control = Some((0.0, bus.row.get(8, "VM")?));
            }
        }
    }
    for bus in buses {
        let Some((output_kw, voltage_pu)) = bus.control else { continue };
        grid = if bus.kind == BusType::Reference {
            let angle_deg = bus.row.get(9, "VA")?;
            grid.source(Source::new(bus.number).voltage_pu(voltage_pu).angle_deg(angle_deg))
        } else {
            grid.generator(Generator::new(bus.number, output_kw, voltage_pu))
        };
    }
    Ok(grid)
}

/// The tables of MATPOWER's unbalanced extension hold loads and lines of their own.
fn refuse_three_phase_tables(case: &Workspace) -> Result<()> {
    let tables = ["bus3p", "buslink", "line3p", "xfmr3p", "shunt3p", "load3p", "gen3p"];
    let filled = tables.into_iter().filter_map(|table| match case.field(table) {
        Some(Value::Numbers(matrix)) if matrix.rows > 0 => {
            Some((table, matrix.lines.first().copied()))
        }
        _ => None,
    });
    let filled: Vec<_> = filled.collect();
    filled.first().map_or(Ok(()), |&(_, line)| {
        let names = list(filled.iter().map(|(table, _)| format!("mpc.{table}")));
        let cause = format!("the three-phase tables {names} are not read; enter their loads in mpc.bus, or use an OpenDSS file");
        Err(Error::parse(FORMAT, line, cause))
    })
}

/// A DC line that carries power would change the flows, so it cannot be left out.
fn refuse_dc_lines(case: &Workspace) -> Result<()> {
    if case.field("dcline").is_some() {
        for row in rows(case, "dcline", 4)? {
            if row.get(3, "BR_STATUS")? != 0.0 && row.get(4, "PF")? != 0.0 {
                return Err(row.error("DC lines are not modelled; enter its two ends as loads"));
            }
        }
    }
    Ok(())
}
