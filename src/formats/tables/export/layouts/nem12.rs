//! NEM12, the interval data of Australia's National Electricity Market.
//!
//! A record 200 names a meter's register, each 300 below it holds a day's values, and each 400 below that
//! gives the quality of some of them.

use std::rc::Rc;

use jiff::{SignedDuration, civil::Date};

use crate::{
    error::{Error, Result},
    formats::tables::{
        DecimalMark,
        cell::{self, quote},
        clock::{DAY_S, Edge},
        export::{
            collect::{Collector, Register, Registers, When},
            header::{self, Column, Meaning, Part},
        },
        number,
    },
};

/// The market keeps Australian Eastern Standard Time all year.
const MARKET_OFFSET_S: i32 = 10 * 3600;

fn fields(line: &str) -> Vec<&str> {
    let separator = line.chars().find(|c| ",;\t".contains(*c)).unwrap_or(',');
    line.split(separator).map(cell::trim).collect()
}

/// Whether a text starts with the header record, or as some retailers give it, with a register and its day.
pub(super) fn recognises(text: &str) -> bool {
    let mut records = text.lines().filter(|line| !line.trim().is_empty()).take(2).map(fields);
    match (records.next().as_deref(), records.next().as_deref()) {
        (Some(["100", version, ..]), _) => version.to_ascii_uppercase().starts_with("NEM1"),
        (Some(["200", _, _, _, _, _, _, _, _, ..]), Some(["300", ..])) => true,
        _ => false,
    }
}

/// What a suffix such as `E1` says: the words for its register, and its circuit. `E` is what the grid exports
/// to the customer.
pub(super) fn suffix(text: &str) -> Option<(&'static str, Part)> {
    // Retailers put the meter's number before it, as in `700123#E1`.
    let text = text.rsplit_once('#').map_or(text, |parts| parts.1);
    let [letter, circuit @ b'1'..=b'9'] = *text.as_bytes() else { return None };
    let words = match letter {
        b'E' => "active import",
        b'B' => "active export",
        b'Q' => "reactive import",
        b'K' => "reactive export",
        _ => return None,
    };
    Some((words, Part::Concurrent(circuit.into())))
}

/// The register that the days below a record 200 are of.
struct Stream {
    meter: (usize, f64),
    registers: Rc<Registers>,
    intervals: usize,
}

/// A day's values, which wait for the records on their quality.
struct Day {
    date: Date,
    line: u32,
    values: Vec<f64>,
}

struct Reader<'a, 'b> {
    collector: &'a mut Collector<'b>,
    format: &'a str,
    /// `Some(None)` below the record of a meter or a register that is not read.
    stream: Option<Option<Stream>>,
    day: Option<Day>,
    /// How many values are not measured.
    substitutes: usize,
}

pub(super) fn read(collector: &mut Collector<'_>, format: &str, text: &str) -> Result<()> {
    collector.open(format, None);
    let mut reader = Reader { collector, format, stream: None, day: None, substitutes: 0 };
    let mut is_ended = false;
    for (line, text) in (1..).zip(text.lines()) {
        let record = fields(text);
        let refuse = |cause: String| Error::parse(format, Some(line as usize), cause);
        if !matches!(record[0], "400" | "") {
            reader.add_day()?;
            is_ended = record[0] == "900";
        }
        match record[0] {
            "100"
                if record.get(1).is_some_and(|version| !version.eq_ignore_ascii_case("NEM12")) =>
            {
                return Err(refuse(format!(
                    "it is {}, and only NEM12 has interval data",
                    quote(record[1])
                )));
            }
            "200" => reader.stream = Some(reader.stream(&record, line)?),
            "300" => reader.read_day(&record, line).map_err(refuse)?,
            "400" => reader.read_quality(&record).map_err(refuse)?,
            "100" | "500" | "900" => {}
            "" if record.iter().all(|field| field.is_empty()) => {}
            other => {
                return Err(refuse(format!(
                    "expected a NEM12 record from 100 to 900, and found {}",
                    quote(other)
                )));
            }
        }
    }
    reader.add_day()?;
    let Reader { collector, substitutes, .. } = reader;
    if substitutes > 0 {
        collector.notes.add(
            "values that the meter's reader substituted or estimated, and that are used",
            substitutes,
        );
    }
    if !is_ended {
        collector
            .notes
            .add("NEM12 files that lack their last record, and may be cut short", format);
    }
    Ok(())
}

impl Reader<'_, '_> {
    fn stream(&mut self, record: &[&str], line: u32) -> Result<Option<Stream>> {
        let refuse = |cause: String| Error::parse(self.format, Some(line as usize), cause);
        let [_, point, _, _, name, _, serial, unit, minutes, ..] = *record else {
            return Err(refuse(format!(
                "a record 200 has 9 fields or more, and this has {}",
                record.len()
            )));
        };
        let minutes =
            minutes.parse::<usize>().ok().filter(|minutes| *minutes > 0 && 60 % minutes == 0);
        let minutes = minutes.ok_or_else(|| refuse("its interval must divide an hour".into()))?;
        let roster = &mut self.collector.roster;
        let [point, serial] = [point, serial].map(|id| roster.ids.read(id));
        let id = if !roster.knows(&point) && roster.knows(&serial) { serial } else { point };
        let Some(meter) = roster.find(id).map_err(refuse)? else { return Ok(None) };

        let (words, part) = match (self.collector.renamed(name), suffix(name)) {
            (Some(words), _) => (words, None),
            (None, known) => known.map_or(("", None), |(words, part)| (words, Some(part))),
        };
        let name = format!("{name} {unit}");
        let column = match header::meaning_of_cells(&[unit, words], "interval").0 {
            Meaning::Reads(column) if !words.is_empty() => {
                Column { part: column.part.or(part), ..column }
            }
            _ => {
                self.collector.notes.add("registers that are not used", quote(&name));
                return Ok(None);
            }
        };
        let registers = self.collector.registers(vec![Register { name, column }], Edge::End)?;
        Ok(Some(Stream {
            meter: self.collector.roster.enrol(meter, self.format, line)?,
            registers: Rc::new(Registers { is_revised: true, ..registers }),
            intervals: 24 * 60 / minutes,
        }))
    }

    /// The error is the cause.
    fn read_day(&mut self, record: &[&str], line: u32) -> Result<(), String> {
        let Some(stream) =
            self.stream.as_ref().ok_or("a record 300 needs a record 200 above it")?
        else {
            return Ok(());
        };
        let count = stream.intervals;
        let quality =
            record.get(2 + count).filter(|quality| quality.starts_with(char::is_alphabetic));
        let quality =
            quality.ok_or_else(|| format!("expected a date, {count} values and their quality"))?;
        let date = Date::strptime("%Y%m%d", record[1]);
        let date = date.map_err(|_| {
            format!("expected a date such as 20260601, and found {}", quote(record[1]))
        })?;
        let mark = if record[2..2 + count].iter().any(|value| value.contains(',')) {
            DecimalMark::Comma
        } else {
            DecimalMark::Point
        };
        let values = record[2..2 + count]
            .iter()
            .map(|value| number::read(value, mark))
            .collect::<Result<_, _>>()?;
        self.day = Some(Day { date, line, values });
        self.mark(0..count, quality);
        Ok(())
    }

    fn read_quality(&mut self, record: &[&str]) -> Result<(), String> {
        let Some(day) = &self.day else { return Ok(()) };
        let [first, last] =
            [1, 2].map(|field| record.get(field).and_then(|number| number.parse::<usize>().ok()));
        match (first, last, record.get(3)) {
            (Some(first @ 1..), Some(last), Some(quality))
                if first <= last && last <= day.values.len() =>
            {
                self.mark(first - 1..last, quality);
                Ok(())
            }
            _ => Err(format!(
                "expected two intervals from 1 to {}, and their quality",
                day.values.len()
            )),
        }
    }

    /// `N` says that there is no value; `S`, `F` and `E` that it is a substitute or an estimate.
    fn mark(&mut self, intervals: std::ops::Range<usize>, quality: &str) {
        match (&mut self.day, quality.as_bytes().first()) {
            (Some(day), Some(b'N')) => day.values[intervals].fill(f64::NAN),
            (_, Some(b'S' | b'F' | b'E')) => self.substitutes += intervals.len(),
            _ => {}
        }
    }

    fn add_day(&mut self) -> Result<()> {
        let (Some(Day { date, line, values }), Some(Some(stream))) =
            (self.day.take(), &self.stream)
        else {
            return Ok(());
        };
        let refuse = |cause: String| Error::parse(self.format, Some(line as usize), cause);
        let length_s = DAY_S / values.len() as f64;
        for (number, value) in (1..).zip(values) {
            let end = date
                .at(0, 0, 0, 0)
                .checked_add(SignedDuration::from_secs(number * length_s as i64));
            let text = end
                .map_err(|error| refuse(error.to_string()))?
                .strftime("%Y-%m-%d %H:%M")
                .to_string();
            let time = self
                .collector
                .clock
                .enter(&text, line, false, Some(MARKET_OFFSET_S))
                .map_err(refuse)?;
            self.collector.add(
                stream.meter,
                &stream.registers,
                When { times: (time, None), length_s, line },
                &[value],
            )?;
        }
        Ok(())
    }
}
