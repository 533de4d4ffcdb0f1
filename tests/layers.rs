//! Imports point down the layers.

use std::{fs, path::Path};

/// From the bottom up.
const LAYERS: [&str; 13] = [
    "grid",
    "metering",
    "jacobian",
    "sdp",
    "solvers",
    "observability",
    "estimator",
    "learning",
    "feeders",
    "simulate",
    "planning",
    "formats",
    "study",
];

/// The first segment of each path that starts at `crate::` in some code, also within braces.
fn roots(code: &str) -> Vec<String> {
    let word = |text: &str| {
        text.trim_start()
            .chars()
            .take_while(|c| c.is_alphanumeric() || *c == '_')
            .collect::<String>()
    };
    let mut found = Vec::new();
    for rest in code.split("crate::").skip(1) {
        if !rest.starts_with('{') {
            found.push(word(rest));
            continue;
        }
        let mut depth = 0;
        for (at, symbol) in rest.char_indices() {
            depth += i32::from(symbol == '{') - i32::from(symbol == '}');
            match (depth, symbol) {
                (0, _) => break,
                (1, '{' | ',') => found.push(word(&rest[at + 1..])),
                _ => {}
            }
        }
    }
    found.retain(|root| !root.is_empty());
    found
}

fn check(path: &Path, layer: usize) -> usize {
    if path.is_dir() {
        return fs::read_dir(path).unwrap().map(|entry| check(&entry.unwrap().path(), layer)).sum();
    }
    if path.ends_with("tests.rs") {
        return 0;
    }
    let text = fs::read_to_string(path).unwrap();
    let product = text.split("#[cfg(test)]").next().unwrap();
    let code: Vec<&str> =
        product.lines().filter(|line| !line.trim_start().starts_with("//")).collect();
    let roots = roots(&code.join("\n"));
    for root in &roots {
        let is_allowed =
            ["error", "id"].contains(&root.as_str()) || LAYERS[..=layer].contains(&root.as_str());
        assert!(is_allowed, "{} imports crate::{root}", path.display());
    }
    roots.len()
}

#[test]
fn no_import_points_upward() {
    assert_eq!(roots("use crate::{a::{B, c::D}, e}; crate::f::g()"), ["a", "e", "f"]);
    let source = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    assert!(LAYERS.iter().enumerate().all(|(layer, name)| check(&source.join(name), layer) > 0));
}
