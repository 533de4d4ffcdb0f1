//! Green Button's CSV in sections: one for each day and direction, each with a caption and a header such as
//! `Energy consumption time period,Usage(Real energy in kilowatt-hours),Reading quality`.

use crate::formats::tables::cell::{self, key};

/// The first header is among this many lines.
const MOST_TITLE_LINES: usize = 100;

/// Words in a header for energy that the grid receives.
const EXPORT: [&str; 3] = ["received", "generat", "export"];

/// The separator of a section's header, and the direction of its energy.
fn header(line: &str) -> Option<(char, &'static str)> {
    let (period, rest) = line.split_at(line.find([',', ';', '\t'])?);
    let is_one = key(period).ends_with("timeperiod") && key(rest).contains("kilowatthours");
    let words = is_one.then(|| key(line))?;
    let is_export = EXPORT.iter().any(|word| words.contains(word));
    Some((rest.chars().next()?, if is_export { "export" } else { "import" }))
}

pub(super) fn recognises(text: &str) -> bool {
    text.lines().take(MOST_TITLE_LINES).any(|line| header(line).is_some())
}

/// The sections as one table with a row for each register, in which each row keeps its line.
pub(super) fn join_sections(text: &str) -> Option<String> {
    let mut table = recognises(text).then(String::new)?;
    let mut section = None;
    for line in text.lines() {
        let is_row =
            cell::trim(line).trim_start_matches('"').starts_with(|c: char| c.is_ascii_digit());
        match (section, if is_row { None } else { header(line) }) {
            (None, None) => table.push_str(line),
            (None, Some(first)) => {
                table +=
                    &["Direction", "Period", "kWh", "Reading quality"].join(&first.0.to_string());
                section = Some(first);
            }
            (Some((separator, direction)), None) if is_row => {
                table += &format!("{direction}{separator}{}", line.replace('\u{a0}', " "));
            }
            (_, next) => section = next.or(section),
        }
        table.push('\n');
    }
    Some(table)
}
