//! Where the estimates go, window by window.

use std::io::Write;

use feederscope::{Estimate, Snapshot, formats::ResultTable, study::Summary};

use crate::{Result, arguments::Arguments, files};

pub struct Output<'a> {
    arguments: &'a Arguments,
    out: &'a mut dyn Write,
    table: ResultTable,
}

impl<'a> Output<'a> {
    pub fn new(arguments: &'a Arguments, out: &'a mut dyn Write) -> Result<Self> {
        Ok(Self { arguments, out, table: ResultTable::new() })
    }

    /// Whether standard output gets a report to read, and not a table.
    pub fn is_text(&self) -> bool {
        !self.arguments.flag("csv") && !self.arguments.flag("json")
    }

    pub fn add(&mut self, _window: &[Snapshot], estimate: &Estimate) -> Result {
        if !self.is_text() || self.arguments.has("plot") {
            self.table.push(estimate)?;
        }
        if self.is_text() && self.arguments.flag("full") {
            writeln!(self.out, "{estimate}\n")?;
        }
        Ok(())
    }

    pub fn write_files(&mut self, summary: &Summary) -> Result {
        if let Some(path) = self.arguments.path("plot") {
            files::write(path, self.table.to_svg(summary.unmetered())?)?;
        }
        Ok(())
    }

    pub fn finish(self) -> Result {
        if self.arguments.flag("csv") {
            self.out.write_all(self.table.to_csv().as_bytes())?;
        } else if self.arguments.flag("json") {
            self.out.write_all(self.table.to_json().as_bytes())?;
        }
        Ok(())
    }
}
