//! The crate's top-level modules import each other in no circle.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

type Imports = BTreeMap<String, BTreeSet<String>>;

/// The first name of each path from the crate's root, in a file or folder `depth` modules down.
fn imports_of(path: &Path, depth: usize) -> BTreeSet<String> {
    if path.is_dir() {
        let files = fs::read_dir(path).unwrap().map(|entry| entry.unwrap().path());
        return files
            .flat_map(|it| imports_of(&it, depth + !it.ends_with("mod.rs") as usize))
            .collect();
    }
    let text = fs::read_to_string(path).unwrap();
    let code = text.split("mod tests {").next().unwrap().lines();
    let mut names = BTreeSet::new();
    for line in code.filter(|line| !line.trim_start().starts_with("//")) {
        for path in line.replace(&"super::".repeat(depth), "crate::").split("crate::").skip(1) {
            names.extend(
                path.split(|it: char| !it.is_alphanumeric() && it != '_').next().map(Into::into),
            );
        }
    }
    names
}

/// The modules that are in a circle, or that import one.
fn tangled(mut imports: Imports) -> Imports {
    loop {
        let left = imports.clone();
        imports.retain(|own, used| used.iter().any(|it| it != own && left.contains_key(it)));
        if imports.len() == left.len() {
            return imports;
        }
    }
}

#[test]
fn modules_import_each_other_in_no_circle() {
    let mut imports = Imports::new();
    for entry in fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/src")).unwrap() {
        let path = entry.unwrap().path();
        let name = path.file_stem().unwrap().to_str().unwrap();
        // The simulator is a test, and nothing imports it.
        if !["lib", "simulator"].contains(&name) {
            imports.insert(name.into(), imports_of(&path, 1));
        }
    }
    for (module, used) in &imports {
        let hidden: Vec<_> = used.iter().filter(|it| !imports.contains_key(*it)).collect();
        assert!(hidden.is_empty(), "{module} must name the modules that {hidden:?} come from");
    }
    assert!(!imports["journal"].contains("map") && !imports["map"].contains("journal"));
    assert_eq!(tangled(imports.clone()), Imports::new());

    imports.get_mut("groups").unwrap().insert("journal".into());
    assert!(tangled(imports).contains_key("groups"), "a circle would go unnoticed");
}
