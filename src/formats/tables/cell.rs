//! The text of one cell: names, ids and phases.

use rustc_hash::FxHashMap;

use crate::{grid::Phase, id::Id};

/// A spreadsheet takes text that starts with one of these for a formula.
pub(super) const FORMULA_STARTS: [char; 6] = ['=', '+', '-', '@', '\t', '\r'];

/// What spreadsheets, databases and data frames write for a value that is not there.
const MISSING: [&str; 17] = [
    "-", "--", "–", "—", "nan", "-nan", "na", "n/a", "n.a.", "<na>", "null", "\\n", "none",
    "missing", "#n/a", "#div/0!", "#value!",
];

/// Drops padding, and the quotes that a space after the separator has left in place.
#[inline]
pub(super) fn trim(cell: &str) -> &str {
    let is_plain = |byte: &u8| byte.is_ascii_alphanumeric();
    if cell.as_bytes().first().is_none_or(is_plain) && cell.as_bytes().last().is_none_or(is_plain) {
        return cell;
    }
    let is_padding = |c: char| c.is_whitespace() || matches!(c, '\0' | '\u{feff}' | '\u{200b}');
    let cell = cell.trim_matches(is_padding);
    // `="0890"` is how exports keep a spreadsheet from dropping zeros.
    let quoted = cell.strip_prefix('"').or_else(|| cell.strip_prefix("=\""));
    quoted.and_then(|rest| rest.strip_suffix('"')).map_or(cell, str::trim)
}

pub(super) fn is_missing(cell: &str) -> bool {
    cell.is_empty() || MISSING.iter().any(|word| cell.eq_ignore_ascii_case(word))
}

/// A name without letter case, spaces and punctuation, so that `To Bus` is `to_bus`.
pub(super) fn key(name: &str) -> String {
    name.chars().filter(|c| c.is_alphanumeric()).flat_map(char::to_lowercase).collect()
}

/// A cell as a message shows it: in quotes, and cut short.
pub(crate) fn quote(cell: &str) -> String {
    const SHOWN: usize = 60;
    match cell.char_indices().nth(SHOWN) {
        Some((end, _)) => format!("{:?}…", &cell[..end]),
        None => format!("{cell:?}"),
    }
}

/// Reads ids, and keeps one copy of each name however many rows repeat it.
#[derive(Default)]
pub(super) struct Ids(FxHashMap<Box<str>, Id>);

impl Ids {
    pub fn read(&mut self, cell: &str) -> Id {
        // A data frame writes 802 as 802.0 in a column that has gaps.
        let whole = cell.strip_suffix(".0").or_else(|| cell.strip_suffix(",0")).unwrap_or(cell);
        if !whole.starts_with(['0', '+', '-'])
            && let Ok(number) = whole.parse::<i64>()
        {
            return number.into();
        }
        if let Some(id) = self.0.get(cell) {
            return id.clone();
        }
        let unescaped = cell.strip_prefix('\'').filter(|rest| rest.starts_with(FORMULA_STARTS));
        // An apostrophe keeps a spreadsheet from rounding a long number.
        let is_guarded =
            |digits: &&str| digits.len() > 1 && digits.bytes().all(|byte| byte.is_ascii_digit());
        let whole = whole.strip_prefix('\'').filter(is_guarded).unwrap_or(whole);
        let unescaped = unescaped.or(cell.strip_prefix('\'').filter(is_guarded));
        let id = Some(Id::from(whole))
            .filter(|id| id.as_number().is_some())
            .unwrap_or_else(|| unescaped.unwrap_or(cell).into());
        self.0.insert(cell.into(), id.clone());
        id
    }
}

/// The phase that a cell names, or `None` for all phases together.
pub(super) fn phase(cell: &str) -> Result<Option<Phase>, String> {
    match cell {
        "" => return Ok(None),
        "a" => return Ok(Some(Phase::A)),
        "b" => return Ok(Some(Phase::B)),
        "c" => return Ok(Some(Phase::C)),
        _ => {}
    }
    let key = key(cell.strip_suffix(".0").unwrap_or(cell));
    Ok(Some(match key.strip_prefix("phase").unwrap_or(&key) {
        "a" | "an" | "l1" | "l1n" | "1" => Phase::A,
        "b" | "bn" | "l2" | "l2n" | "2" => Phase::B,
        "c" | "cn" | "l3" | "l3n" | "3" => Phase::C,
        "ab" | "l1l2" | "l12" => Phase::AB,
        "bc" | "l2l3" | "l23" => Phase::BC,
        "ca" | "l3l1" | "l31" => Phase::CA,
        "abc" | "l1l2l3" | "all" | "total" => return Ok(None),
        _ if is_missing(cell) => return Ok(None),
        _ => {
            return Err(format!(
                "expected a phase (a, b, c, L1, L2, L3, ab, bc or ca), and found {}",
                quote(cell)
            ));
        }
    }))
}
