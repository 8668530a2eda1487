//! Each folder of the source uses only those below it, in the order of `src/lib.rs`.

use std::fs;
use std::path::Path;

/// All the code in a folder, less its comments.
fn code_in(path: &Path) -> String {
    if path.is_dir() {
        return fs::read_dir(path).unwrap().map(|entry| code_in(&entry.unwrap().path())).collect();
    }
    fs::read_to_string(path).unwrap().lines().filter(|line| !line.trim_start().starts_with("//")).collect()
}

/// The first name of each path that starts at the crate's root, also in `crate::{a, b::{c, d}}`.
fn layers_used(code: &str) -> Vec<&str> {
    let mut paths = Vec::new();
    for rest in code.split("crate::").skip(1) {
        paths.push(rest);
        let mut depth = 0;
        for (at, each) in rest.char_indices() {
            depth += i32::from(each == '{') - i32::from(each == '}');
            match (depth, each) {
                (..=0, _) => break,
                (1, '{' | ',') => paths.push(rest[at + 1..].trim_start()),
                _ => {}
            }
        }
    }
    paths.iter().filter_map(|path| path.split(|each: char| !each.is_alphanumeric() && each != '_').next()).collect()
}

#[test]
fn layers_call_only_downward() {
    assert_eq!(layers_used("use crate::{a, b::{c, d}, e}; crate::f::g(h, i)"), ["", "a", "b", "e", "f"]);
    let source = kit::root().join("src");
    let root = fs::read_to_string(source.join("lib.rs")).unwrap();
    let layers: Vec<&str> = root
        .lines()
        .filter_map(|line| line.trim_start_matches("pub ").strip_prefix("mod ")?.strip_suffix(';'))
        .collect();
    assert_eq!(layers.len() + 1, fs::read_dir(&source).unwrap().count());
    for (depth, layer) in layers.iter().enumerate() {
        let folder = source.join(layer);
        let code = code_in(&if folder.is_dir() { folder } else { folder.with_extension("rs") });
        let upward: Vec<_> = layers_used(&code).into_iter().filter(|used| layers[..depth].contains(used)).collect();
        assert!(upward.is_empty(), "{layer} uses {upward:?}");
    }
}
