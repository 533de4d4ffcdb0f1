//! Reading and writing files.

use std::{
    fmt::Display,
    fs::File,
    io::{self, Read},
    path::{Component, Path, PathBuf},
};

use feederscope::study::GridFile;

use crate::{
    Result,
    arguments::{Arguments, usage},
};

/// The most bytes read from one file, so that an endless stream is refused and does not fill the memory.
const MOST_BYTES: u64 = 2 << 30;

/// Puts a file's path before an error: `.map_err(in_file(path))`.
pub fn in_file<E: Display>(path: &Path) -> impl Fn(E) -> Box<dyn std::error::Error> {
    move |error| format!("{}: {error}", path.display()).into()
}

/// A file's content. The error does not name it.
pub fn content(path: &Path) -> io::Result<Vec<u8>> {
    let file = File::open(path)?;
    let size = file.metadata().map_or(0, |metadata| metadata.len());
    let mut bytes = Vec::new();
    if size <= MOST_BYTES {
        bytes.reserve(size as usize);
        file.take(MOST_BYTES + 1).read_to_end(&mut bytes)?;
    }
    if size.max(bytes.len() as u64) > MOST_BYTES {
        return Err(io::Error::other(format!("it is larger than {} GiB", MOST_BYTES >> 30)));
    }
    Ok(bytes)
}

/// A file's content.
pub fn read(path: &Path) -> Result<Vec<u8>> {
    content(path).map_err(in_file(path))
}

/// Some files' names and contents.
pub fn read_all(paths: &[PathBuf]) -> Result<Vec<(String, Vec<u8>)>> {
    paths.iter().map(|path| Ok((path.display().to_string(), read(path)?))).collect()
}

/// Writes a file.
pub fn write(path: impl AsRef<Path>, content: impl AsRef<[u8]>) -> Result {
    std::fs::write(&path, content).map_err(in_file(path.as_ref()))
}

/// Refuses, before the work is done, to write into a folder that is not there or over a file that is read.
pub(crate) fn check_outputs(arguments: &Arguments, outputs: &[&str], inputs: &[&str]) -> Result {
    let real = |path: &Path| path.canonicalize().ok().filter(|path| path.is_file());
    let read: Vec<_> = inputs
        .iter()
        .flat_map(|name| arguments.paths(name))
        .filter_map(|path| real(&path))
        .collect();
    for (name, path) in outputs.iter().filter_map(|name| Some((name, arguments.path(name)?))) {
        if real(path).is_some_and(|path| read.contains(&path)) {
            return Err(usage(format!("--{name} would overwrite the input {}", path.display())));
        }
        if path.parent().is_some_and(|folder| !Path::new(".").join(folder).is_dir()) {
            return Err(in_file(path)("its folder does not exist"));
        }
    }
    Ok(())
}

/// The content of a file that another includes. Such names are written on Windows, so a backslash separates
/// folders, and a name that is not there as it is written may be there in another letter case.
pub fn included(name: &str) -> io::Result<Vec<u8>> {
    let path = in_any_case(Path::new(&name.replace('\\', "/")))?;
    // A pipe or a device would never end.
    if !path.metadata()?.is_file() {
        return Err(io::Error::other("it is not a file"));
    }
    content(&path)
}

fn in_any_case(path: &Path) -> io::Result<PathBuf> {
    let mut found = PathBuf::new();
    for part in path.components() {
        let exact = found.join(part);
        if !matches!(part, Component::Normal(_)) || exact.exists() {
            found = exact;
            continue;
        }
        let folded = |name: &std::ffi::OsStr| name.to_string_lossy().to_lowercase();
        let entries = Path::new(".").join(&found).read_dir()?;
        let names = entries.filter_map(|entry| Some(entry.ok()?.file_name()));
        let mut alike: Vec<_> =
            names.filter(|name| folded(name) == folded(part.as_os_str())).collect();
        alike.sort();
        found = match &alike[..] {
            [] => exact,
            [only] => found.join(only),
            [first, second, ..] => {
                return Err(io::Error::other(format!(
                    "it may be {first:?} or {second:?}, which differ only in letter case"
                )));
            }
        };
    }
    Ok(found)
}

/// Opens a grid file of any format, with those that it includes.
pub(crate) fn grid_file(path: &Path, frequency_hz: Option<f64>) -> Result<GridFile> {
    let name = path.display().to_string();
    let open = |asked: &str| if asked == name { content(path) } else { included(asked) };
    let file = GridFile::open(&name, |asked| open(asked).map_err(|error| error.to_string()))?;
    Ok(frequency_hz.into_iter().try_fold(file, GridFile::frequency_hz)?)
}
