//! The paths that scripts name. They were written on Windows, and often on another computer.

/// The most parts of a path on a drive that are looked for beside the including file.
const LONGEST_TAIL: usize = 8;

/// Whether a path starts at a drive or at a server's share.
fn is_on_drive(path: &str) -> bool {
    path.starts_with("//") || path.as_bytes().get(1) == Some(&b':')
}

/// The folder of a file: empty, or with a `/` at its end.
pub(super) fn folder_of(path: &str) -> &str {
    &path[..path.rfind('/').map_or(0, |slash| slash + 1)]
}

/// A path from a folder, with `/` for `\` and without `.`, or `..` where a name comes before it.
pub(super) fn join(folder: &str, path: &str) -> String {
    let path = path.replace('\\', "/");
    let whole =
        if path.starts_with('/') || is_on_drive(&path) { path } else { [folder, &path].concat() };
    let root = whole.len() - whole.trim_start_matches('/').len();
    let mut parts: Vec<&str> = Vec::new();
    for part in whole.split('/').filter(|part| !matches!(*part, "" | ".")) {
        if part == ".." && parts.last().is_some_and(|last| *last != "..") {
            parts.pop();
        } else {
            parts.push(part);
        }
    }
    [&whole[..root], &parts.join("/")].concat()
}

/// Where a file on a drive lies if its folders were copied to `folder`: each tail of its path, the longest first.
pub(super) fn copies(path: &str, folder: &str) -> Vec<String> {
    let slashes = path.rmatch_indices('/').take(if is_on_drive(path) { LONGEST_TAIL } else { 0 });
    let tails = slashes.map(|(slash, _)| &path[slash + 1..]).filter(|tail| !tail.starts_with('/'));
    let mut copies: Vec<String> = tails.map(|tail| [folder, tail].concat()).collect();
    copies.reverse();
    copies
}

/// A path, and then the same with the extension that OpenDSS adds to a name that has none.
pub(super) fn spellings(path: &str) -> impl Iterator<Item = String> {
    let is_bare = !path[folder_of(path).len()..].contains('.');
    [path.into()].into_iter().chain(is_bare.then(|| format!("{path}.dss")))
}
