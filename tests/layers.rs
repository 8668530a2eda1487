//! The source's layers call only downward, and no files import each other in a circle.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;

/// Each file's module path, with its text less comments and tests.
fn modules(folder: &Path, prefix: &str, found: &mut BTreeMap<String, String>) {
    for path in fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()) {
        let name = path.file_stem().unwrap().to_str().unwrap();
        let module = if matches!(name, "mod" | "lib") { prefix.to_owned() } else { format!("{prefix}::{name}") };
        if path.is_dir() {
            modules(&path, &module, found);
        } else if let Some(code) = fs::read_to_string(&path).unwrap().split("#[cfg(test)]").next() {
            found.insert(
                module,
                code.lines().filter(|line| !line.trim_start().starts_with("//")).collect::<Vec<_>>().join(" "),
            );
        }
    }
}

/// Spells out `a::{b, c::{d}}`.
fn expand(prefix: &str, text: &str, paths: &mut Vec<String>) {
    let (mut depth, mut start) = (0, 0);
    for (at, each) in text.char_indices().chain([(text.len(), ',')]) {
        depth += i32::from(each == '{') - i32::from(each == '}');
        if each == ',' && depth == 0 {
            match text[start..at].trim().split_once('{') {
                Some((head, rest)) => expand(&format!("{prefix}{head}"), &rest[..rest.len() - 1], paths),
                None => paths.push(format!("{prefix}{}", text[start..at].trim().split(' ').next().unwrap())),
            }
            start = at + 1;
        }
    }
}

/// Which modules each one imports.
fn imports() -> BTreeMap<String, Vec<String>> {
    let mut all = BTreeMap::new();
    modules(&kit::root().join("src"), "crate", &mut all);
    let targets = |module: &String, code: &String| {
        let mut paths = Vec::new();
        code.split("use ")
            .skip(1)
            .filter_map(|rest| rest.split_once(';'))
            .for_each(|(list, _)| expand("", list, &mut paths));
        let parent = module.rsplit_once("::").map_or("", |(parent, _)| parent);
        let absolute =
            |path: &String| path.strip_prefix("super").map_or(path.clone(), |rest| format!("{parent}{rest}"));
        let holder = |path: String| {
            all.keys()
                .filter(|known| format!("{path}::").starts_with(&format!("{known}::")))
                .max_by_key(|known| known.len())
                .cloned()
        };
        paths.iter().map(absolute).filter_map(holder).filter(|target| target != module).collect()
    };
    all.iter().map(|(module, code)| (module.clone(), targets(module, code))).collect()
}

#[test]
fn layers_call_only_downward() {
    let root = fs::read_to_string(kit::root().join("src/lib.rs")).unwrap();
    let layers: Vec<&str> = root
        .lines()
        .filter_map(|line| line.trim_start_matches("pub ").strip_prefix("mod ")?.strip_suffix(';'))
        .collect();
    let depth = |module: &str| layers.iter().position(|layer| Some(*layer) == module.split("::").nth(1));
    for (module, targets) in imports() {
        assert!(targets.iter().all(|target| depth(target) >= depth(&module)), "{module} imports {targets:?}");
    }
}

#[test]
fn no_files_import_each_other_in_a_circle() {
    let mut left = imports();
    assert!(left["crate::pagecache::native::cache"].contains(&"crate::pagecache::native::table".into()));
    while let Some(leaf) = left.iter().find(|(_, targets)| targets.iter().all(|target| !left.contains_key(target))) {
        left.remove(&leaf.0.clone());
    }
    assert!(left.is_empty(), "these are in a circle, or import one: {left:#?}");
}
