//! Numbers as people and spreadsheets write them.

use super::{
    DecimalMark,
    cell::{is_missing, quote},
};

/// What a number's spelling shows of the file's decimal mark.
#[derive(Debug, PartialEq)]
pub(super) enum Evidence {
    Shows(DecimalMark),
    /// It has this mark once, where a thousands separator could stand too, as in `1,234`.
    Either(DecimalMark),
    Nothing,
}

pub(super) fn evidence(cell: &str) -> Evidence {
    let is_number = |mark| parse(cell, mark).is_ok_and(f64::is_finite);
    match (is_number(DecimalMark::Point), is_number(DecimalMark::Comma)) {
        (true, false) => Evidence::Shows(DecimalMark::Point),
        (false, true) => Evidence::Shows(DecimalMark::Comma),
        (true, true) if cell.contains(['.', '．']) => Evidence::Either(DecimalMark::Point),
        (true, true) if cell.contains([',', '，']) => Evidence::Either(DecimalMark::Comma),
        _ => Evidence::Nothing,
    }
}

/// A cell's number, which is NaN if the cell is empty or says that the value is missing.
#[inline]
pub(super) fn read(cell: &str, mark: DecimalMark) -> Result<f64, String> {
    parse(cell, mark).map_err(|()| {
        let (other, name) = match mark {
            DecimalMark::Point => (DecimalMark::Comma, "point"),
            DecimalMark::Comma => (DecimalMark::Point, "comma"),
        };
        match parse(cell, other) {
            Ok(_) => format!(
                "expected a number with a decimal {name}, like the others, and found {}",
                quote(cell)
            ),
            Err(()) => format!("expected a number, and found {}", quote(cell)),
        }
    })
}

#[inline]
fn parse(cell: &str, mark: DecimalMark) -> Result<f64, ()> {
    if (mark == DecimalMark::Point || !cell.contains('.'))
        && let Ok(number) = cell.parse()
    {
        return Ok(number);
    }
    if mark == DecimalMark::Comma
        && let Some(number) = with_plain_comma(cell)
    {
        return Ok(number);
    }
    if is_missing(cell) {
        return Ok(f64::NAN);
    }
    respell(cell, mark).and_then(|plain| plain.parse().ok()).ok_or(())
}

/// The common case of a decimal comma and nothing else unusual, without an allocation.
fn with_plain_comma(cell: &str) -> Option<f64> {
    let mut buffer = [0; 32];
    let plain = buffer.get_mut(..cell.len())?;
    plain.copy_from_slice(cell.as_bytes());
    plain[cell.bytes().position(|byte| byte == b',')?] = b'.';
    str::from_utf8(plain).ok()?.parse().ok()
}

/// The plain spelling of a number with unusual signs, digits or marks.
fn respell(cell: &str, mark: DecimalMark) -> Option<String> {
    let ascii: String = cell
        .chars()
        .map(|c| match c {
            '−' | '–' => '-',
            '\u{a0}' | '\u{202f}' | '\u{2009}' | '\'' | '’' => ' ',
            // The full-width forms of East Asian keyboards.
            '\u{ff01}'..='\u{ff5e}' => char::from((u32::from(c) - 0xfee0) as u8),
            _ => c,
        })
        .collect();
    let negated = (ascii.strip_prefix('-').or_else(|| ascii.strip_suffix('-')))
        .or_else(|| ascii.strip_prefix('(')?.strip_suffix(')'));
    let digits = negated.or_else(|| ascii.strip_prefix('+')).unwrap_or(&ascii);
    let sign = if negated.is_some() { "-" } else { "" };
    if digits == "∞" {
        return Some(format!("{sign}inf"));
    }
    let (decimal, thousands) = match mark {
        DecimalMark::Point => ('.', ','),
        DecimalMark::Comma => (',', '.'),
    };
    let (whole, fraction) =
        digits.split_once(decimal).map_or((digits, None), |(w, f)| (w, Some(f)));
    let mut groups = whole.split([thousands, ' ']);
    let first = groups.next()?;
    let may_lead = (1..=3).contains(&first.len()) && !first.starts_with('0');
    let mut plain = format!("{sign}{first}");
    for group in groups {
        if !(may_lead && group.len() == 3 && group.bytes().all(|byte| byte.is_ascii_digit())) {
            return None;
        }
        plain.push_str(group);
    }
    if let Some(fraction) = fraction {
        plain.push('.');
        plain.push_str(fraction);
    }
    Some(plain)
}
