//! What the readers of JSON share.

use std::{borrow::Cow, ops::Range};

use crate::error::{Error, Result};

/// How deep brackets may nest. A batch of three-phase values needs six levels.
const DEEPEST: usize = 64;

/// The error for malformed JSON, with its line and column.
pub(super) fn fault(format: &str, error: &serde_json::Error) -> Error {
    let message = error.to_string();
    let cause = message.rsplit_once(" at line ").map_or(&*message, |(cause, _)| cause);
    let cause = if error.is_eof() { "the file ends too early" } else { cause };
    Error::parse(format, Some(error.line()), format!("{cause} (column {})", error.column()))
}

/// Checks the nesting, and turns two habits into standard JSON without moving any line: the bare `NaN` and
/// `Infinity` of Python's `json` module, and the `//` comments and trailing commas of edited files.
pub(super) fn standardise<'a>(text: &'a str, format: &str) -> Result<Cow<'a, str>> {
    let bytes = text.as_bytes();
    let mut edits: Vec<(Range<usize>, &str)> = Vec::new();
    // `last` is the position of the last byte that was neither space nor comment.
    let (mut at, mut last, mut depth) = (0, 0, 0_usize);
    while let Some(&byte) = bytes.get(at) {
        match byte {
            b' ' | b'\t' | b'\r' | b'\n' => {
                at += 1;
                continue;
            }
            b'/' if text[at..].starts_with("//") => {
                let end = text[at..].find('\n').map_or(text.len(), |length| at + length);
                edits.push((at..end, ""));
                at = end;
                continue;
            }
            b'"' => {
                at += 1;
                while let Some(&inner) = bytes.get(at).filter(|&&inner| inner != b'"') {
                    at += 1 + usize::from(inner == b'\\');
                }
            }
            b'[' | b'{' if depth == DEEPEST => {
                let line = 1 + text[..at].matches('\n').count();
                let cause = format!("brackets nest more than {DEEPEST} deep");
                return Err(Error::parse(format, Some(line), cause));
            }
            b'[' | b'{' => depth += 1,
            b']' | b'}' => {
                depth = depth.saturating_sub(1);
                edits.extend((bytes[last] == b',').then_some((last..last + 1, " ")));
            }
            b'N' | b'I' | b'-' => {
                let words = [("NaN", "null"), ("Infinity", "\"inf\""), ("-Infinity", "\"-inf\"")];
                if let Some((word, new)) = words.iter().find(|word| text[at..].starts_with(word.0))
                {
                    edits.push((at..at + word.len(), new));
                    at += word.len() - 1;
                }
            }
            _ => {}
        }
        (last, at) = (at, at + 1);
    }
    if edits.is_empty() {
        return Ok(text.into());
    }
    edits.sort_by_key(|(range, _)| range.start);
    let (mut changed, mut copied) = (String::with_capacity(text.len()), 0);
    for (range, new) in edits {
        changed.extend([&text[copied..range.start], new]);
        copied = range.end;
    }
    Ok((changed + &text[copied..]).into())
}
