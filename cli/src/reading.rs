//! The options that say how files of readings are written.

use clap::{Arg, Command};
use feederscope::{
    formats::{DateOrder, DecimalMark, Dialect, Sign, VoltageBasis},
    study::ReadOptions,
};

use crate::{
    Result,
    arguments::{Arguments, choice, flag, option, usage},
    files,
};

const SIGNS: [(&str, Sign); 2] =
    [("consumption", Sign::Consumption), ("generation", Sign::Generation)];
const VOLTS: [(&str, VoltageBasis); 2] =
    [("line-to-line", VoltageBasis::LineToLine), ("line-to-neutral", VoltageBasis::LineToNeutral)];
const DATE_ORDERS: [(&str, DateOrder); 2] =
    [("day-first", DateOrder::DayFirst), ("month-first", DateOrder::MonthFirst)];
const DECIMAL_MARKS: [(&str, DecimalMark); 2] =
    [("point", DecimalMark::Point), ("comma", DecimalMark::Comma)];

/// Adds the options, with `more` among those for meter exports.
#[rustfmt::skip]
pub fn declare(command: Command, more: impl IntoIterator<Item = Arg>) -> Command {
    command
        .next_help_heading("Meter exports")
        .args([
            option("meter-table", "FILE", "Where each meter is: meter,bus[,phase][,to_bus][,multiplier][,nominal_v]"),
            flag("skip-unknown-meters", "Leave out the meters that the meter table lacks, and count them"),
            option("meter", "ID", "Whose a file without a column of meters is [default: by its title or name]"),
            choice("sign", "SIGN", "What is positive where a column's name does not say", &SIGNS),
            choice("volts", "BASIS", "The same for volts", &VOLTS),
            option("interval-seconds", "S", "The time that energy is counted over [default: that between a meter's rows]"),
            option("column", "NAME=AS", "Read a column under another name, such as 'Bezug=import kWh'; may be repeated"),
        ])
        .args(more)
        .next_help_heading("Tables, where their content does not show it")
        .args([
            option("time-zone", "ZONE", "Of times without an offset, such as Europe/Berlin or +01:00"),
            choice("date-order", "ORDER", "Of dates such as 01/06/2026", &DATE_ORDERS),
            choice("decimal-mark", "MARK", "Of numbers such as 1.234", &DECIMAL_MARKS),
            option("encoding", "NAME", "Such as windows-1251 [default: windows-1252, unless it is Unicode]"),
            option("sheet", "NAME", "Of a workbook [default: each one that has readings]"),
            option("align-seconds", "S", "How far apart the times of one snapshot may be [default: under 60]"),
        ])
}

pub fn options(arguments: &Arguments) -> Result<ReadOptions> {
    let text = |name| arguments.value::<String>(name);
    let mut dialect = Dialect::new();
    dialect = text("time-zone")?.into_iter().fold(dialect, Dialect::time_zone);
    dialect = text("encoding")?.into_iter().fold(dialect, Dialect::encoding);
    dialect = text("sheet")?.into_iter().fold(dialect, Dialect::sheet);
    dialect = arguments.value("align-seconds")?.into_iter().fold(dialect, Dialect::align_s);
    let order = arguments.choice("date-order", &DATE_ORDERS)?;
    dialect = order.into_iter().fold(dialect, Dialect::date_order);
    let mark = arguments.choice("decimal-mark", &DECIMAL_MARKS)?;

    let mut options = ReadOptions::default();
    options.dialect = mark.into_iter().fold(dialect, Dialect::decimal_mark);
    options.three_phase = arguments.flag("three-phase");
    options.skip_unknown_meters = arguments.flag("skip-unknown-meters");
    options.meter = text("meter")?.map(Into::into);
    options.sign = arguments.choice("sign", &SIGNS)?;
    options.volts = arguments.choice("volts", &VOLTS)?;
    options.interval_s = arguments.value("interval-seconds")?;
    for text in arguments.values::<String>("column")? {
        let wrong = || usage(format!("--column takes NAME=AS, not {text:?}"));
        let (name, read_as) = text.rsplit_once('=').ok_or_else(wrong)?;
        options.columns.push((name.into(), read_as.into()));
    }
    options.meter_table = arguments.path("meter-table").map(files::read).transpose()?;
    Ok(options)
}
