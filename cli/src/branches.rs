//! The files of branch results, which `estimate` and `powerflow` share.

use std::{fs::File, io::Write, path::Path};

use clap::Arg;
use feederscope::formats::{ResultFormat, ResultTable, ResultWriter};

use crate::{
    Result,
    arguments::{Arguments, option},
    files::in_file,
};

#[rustfmt::skip]
pub fn options() -> [Arg; 2] {
    [
        option("branches", "FILE", "Write each branch's flows, currents, losses and loading, as CSV"),
        option("losses", "FILE", "Write the losses of the whole grid, as CSV"),
    ]
}

/// The files that are asked for, written as the results come.
pub struct BranchFiles<'a>(Vec<(&'a Path, File, ResultWriter)>);

impl<'a> BranchFiles<'a> {
    pub fn create(arguments: &'a Arguments) -> Result<Self> {
        let mut files = Vec::new();
        for (name, format) in
            [("branches", ResultFormat::BranchCsv), ("losses", ResultFormat::LossCsv)]
        {
            if let Some(path) = arguments.path(name) {
                let file = File::create(path).map_err(in_file(path))?;
                files.push((path, file, ResultWriter::new(format)));
            }
        }
        Ok(Self(files))
    }

    pub fn is_wanted(&self) -> bool {
        !self.0.is_empty()
    }

    pub fn write(&mut self, table: &ResultTable) -> Result {
        self.0.iter_mut().try_for_each(|(path, file, writer)| {
            file.write_all(writer.write(table).as_bytes()).map_err(in_file(path))
        })
    }
}
