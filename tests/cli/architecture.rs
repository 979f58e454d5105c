//! What `docs/architecture.md` says that a stage must not know.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use crate::support::root;

/// Each imports only from those before it. The files at the top of `src/` are shared, or are listed here.
const STAGES: [&str; 16] = [
    "syntax",
    "model",
    "plan",
    "sql",
    "store",
    "engine",
    "definition",
    "live",
    "simulate",
    "verify",
    "scenario",
    "formats",
    "serve",
    "cli",
    "api",
    "tests",
];

fn files_under(folder: &Path) -> Vec<PathBuf> {
    let entries = std::fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    let files = entries.flat_map(|path| if path.is_dir() { files_under(&path) } else { vec![path] });
    files.filter(|path| path.extension().is_some_and(|extension| extension == "rs")).collect()
}

/// Each module, such as `store/sqlite/feed`, with its code less comments and tests.
fn modules() -> BTreeMap<String, String> {
    let source = PathBuf::from(root("src"));
    let read = |path: PathBuf| {
        let text = std::fs::read_to_string(&path).unwrap();
        let code =
            text.lines().take_while(|line| *line != "mod tests {").filter(|line| !line.trim_start().starts_with("//"));
        let name = path.strip_prefix(&source).unwrap().with_extension("").to_string_lossy().replace('\\', "/");
        (name, code.collect::<Vec<_>>().join("\n"))
    };
    files_under(&source).into_iter().map(read).collect()
}

/// The first name of each path that follows the prefix, and of each in a group such as `{a, b::c}`.
fn names_after<'a>(code: &'a str, prefix: &str) -> BTreeSet<&'a str> {
    let word = |text: &'a str| text.trim_start().split(|c: char| !c.is_alphanumeric() && c != '_').next().unwrap();
    let paths = |rest: &'a str| {
        rest.strip_prefix('{').map_or(vec![rest], |group| group.split('}').next().unwrap().split(',').collect())
    };
    code.split(prefix).skip(1).flat_map(paths).map(word).collect()
}

#[test]
fn a_stage_imports_only_from_those_before_it() {
    let rank = |name: &str| STAGES.iter().position(|stage| *stage == name);
    for (module, code) in modules().iter().filter(|(module, _)| *module != "lib") {
        let stage = module.split('/').next().unwrap();
        for imported in names_after(code, "crate::") {
            assert!(rank(imported) <= rank(stage), "{module} imports from {imported}");
        }
    }
}

#[test]
fn the_files_of_a_folder_import_each_other_in_no_circle() {
    let modules = modules();
    let siblings = |(module, code): (&String, &String)| {
        let folder = module.rsplit_once('/').map_or("", |(folder, _)| folder);
        let named = names_after(code, "super::").into_iter().map(|name| format!("{folder}/{name}"));
        (module.clone(), named.filter(|name| name != module && modules.contains_key(name)).collect::<Vec<_>>())
    };
    let mut left: BTreeMap<String, Vec<String>> = modules.iter().map(siblings).collect();
    assert!(left.values().flatten().count() > 100);
    while let Some(leaf) =
        left.keys().find(|module| left[*module].iter().all(|imported| !left.contains_key(imported))).cloned()
    {
        left.remove(&leaf);
    }
    assert!(left.is_empty(), "these are in a circle, or import from one: {:?}", left.keys());
}

#[test]
fn only_the_sqlite_store_its_dialect_and_the_ocel_exporter_know_sqlite() {
    let may_know = |module: &str| {
        ["store/sqlite/", "sql/sqlite/", "formats/logs/ocel", "tests/"].iter().any(|start| module.starts_with(start))
    };
    for (module, code) in modules().iter().filter(|(module, _)| !may_know(module)) {
        let is_sql = module.starts_with("sql/") || module.starts_with("store/postgres/");
        let words = ["rusqlite", "PRAGMA", "sqlite_schema", "SqliteDialect"].into_iter();
        for word in words.chain(["\"SELECT ", "\"INSERT ", "\"DELETE ", "\"UPDATE "].into_iter().filter(|_| !is_sql)) {
            assert!(!code.contains(word), "{module} has {word}");
        }
    }
}

#[test]
fn only_the_postgres_store_and_its_dialect_know_postgres() {
    let may_know =
        |module: &str| ["store/postgres/", "sql/postgres/", "tests/"].iter().any(|start| module.starts_with(start));
    for (module, code) in modules().iter().filter(|(module, _)| !may_know(module)) {
        for word in ["postgres_protocol", "rustls", "pg_", "PostgresDialect"] {
            assert!(!code.contains(word), "{module} has {word}");
        }
    }
}
