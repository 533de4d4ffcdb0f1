//! From files, which are text or workbooks, to the text of their tables.

use std::borrow::Cow;

use super::{
    Dialect,
    cell::quote,
    table::{Table, is_named},
    workbook,
};
use crate::{
    error::{Error, Result},
    id::list,
};

/// Where a table comes from.
pub(super) struct Origin<'a> {
    /// What it is called in messages: its format, with its file and sheet if there are several.
    pub format: String,
    /// The names of its file and of its sheet. Either may be empty.
    pub names: [&'a str; 2],
    /// Whether no other table is read with it.
    pub is_alone: bool,
}

impl Dialect {
    /// Hands the text of each file to `read`, and of a workbook that of each sheet that `has_table`. Returns
    /// notes on the other sheets.
    pub(super) fn each_table(
        &self,
        files: &[(&str, &[u8])],
        format: &str,
        has_table: impl Fn(&str) -> bool,
        mut read: impl FnMut(&Origin<'_>, &str) -> Result<()>,
    ) -> Result<Vec<String>> {
        if files.is_empty() {
            return Err(Error::parse(format, None, "no file is given"));
        }
        let mut unused = Vec::new();
        for &(name, bytes) in files {
            let format =
                if files.len() > 1 { format!("{format} {name:?}") } else { format.to_owned() };
            let Some(mut sheets) = workbook::sheets(bytes, &format)? else {
                let text = self.decode(bytes, &format)?;
                read(&Origin { format, names: [name, ""], is_alone: files.len() == 1 }, &text)?;
                continue;
            };
            let (count, all) = (sheets.len(), list(sheets.iter().map(|sheet| quote(&sheet.0))));
            if let Some(wanted) = &self.sheet {
                sheets.retain(|sheet| sheet.0.trim().eq_ignore_ascii_case(wanted.trim()));
                if sheets.is_empty() {
                    let cause =
                        format!("it has no sheet {} with content, only {all}", quote(wanted));
                    return Err(Error::parse(format, None, cause));
                }
            }
            // Where no sheet has a table, reading the first one says what it lacks.
            let (tables, others): (Vec<_>, Vec<_>) =
                sheets.iter().partition(|sheet| has_table(&sheet.1));
            unused.extend(others.iter().map(|sheet| quote(&sheet.0)));
            for (sheet, text) in if tables.is_empty() { &others[..1] } else { &tables } {
                let format = if count > 1 {
                    format!("{format}, sheet {}", quote(sheet))
                } else {
                    format.clone()
                };
                read(
                    &Origin {
                        format,
                        names: [name, sheet],
                        is_alone: files.len() == 1 && tables.len() <= 1,
                    },
                    text,
                )?;
            }
        }
        let note = format!("sheets that hold no readings, and are not used: {}", list(&unused));
        Ok(if unused.is_empty() { Vec::new() } else { vec![note] })
    }

    /// The text of a file with one table. In a workbook that is the sheet with a column of each of some `kinds`.
    pub(super) fn only_table<'a>(
        &self,
        bytes: &'a [u8],
        format: &str,
        kinds: &[&[&str]],
    ) -> Result<Cow<'a, str>> {
        let Some(mut sheets) = workbook::sheets(bytes, format)? else {
            return self.decode(bytes, format);
        };
        let has_table = |text: &str| {
            Table::find(text, format, "", |name| kinds.iter().any(|names| is_named(name, names)))
                .is_ok_and(|table| kinds.iter().all(|names| table.column(names) != Ok(None)))
        };
        let found: Vec<_> =
            (0..sheets.len()).filter(|&index| has_table(&sheets[index].1)).collect();
        if found.len() > 1 {
            let names = list(found.iter().map(|&index| quote(&sheets[index].0)));
            return Err(Error::parse(
                format,
                None,
                format!("the sheets {names} all have its columns; keep one"),
            ));
        }
        Ok(sheets.swap_remove(found.first().copied().unwrap_or(0)).1.into())
    }
}
