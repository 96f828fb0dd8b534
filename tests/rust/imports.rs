//! Imports point one way.

use std::fs;
use std::path::{Path, PathBuf};

const BASE: &[&str] = &["config", "model", "error"];

/// Each module, and those that it may import besides the base below it.
const ALLOWED: &[(&str, &[&str])] = &[
    ("api", &["cli", "compact", "table"]),
    ("cli", &["compact", "report", "demo", "table", "store", "heap"]),
    ("compact", &["table", "rewrite", "store", "plan", "scratch", "heap", "diagnose", "advise", "workload", "ingest"]),
    ("ingest", &["rewrite", "scratch"]),
    ("advise", &["kd"]),
    ("table", &["store", "scratch"]),
    ("rewrite", &["scratch", "heap", "kd"]),
    ("store", &["scratch"]),
];

fn sources(path: &Path) -> Vec<PathBuf> {
    if path.is_file() {
        vec![path.into()]
    } else {
        fs::read_dir(path).unwrap().flat_map(|entry| sources(&entry.unwrap().path())).collect()
    }
}

#[test]
fn no_module_imports_one_above_it() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("src");
    let mut checked = 0;
    for path in sources(&root) {
        let module = path.strip_prefix(&root).unwrap().iter().next().unwrap().to_str().unwrap().trim_end_matches(".rs");
        let below = &BASE[BASE.iter().position(|name| *name == module).unwrap_or(0)..];
        let allowed = ALLOWED.iter().find(|entry| entry.0 == module).map_or(&[][..], |entry| entry.1);
        for rest in fs::read_to_string(&path).unwrap().split("crate::").skip(1) {
            let import = rest.split(|c: char| !c.is_alphanumeric()).next().unwrap();
            assert!(
                import == module || below.contains(&import) || allowed.contains(&import),
                "{} imports crate::{import}",
                path.display()
            );
            checked += 1;
        }
    }
    assert!(checked > 100);
}
