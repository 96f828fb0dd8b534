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

#[test]
fn the_docs_show_every_module_above_those_that_it_may_import() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"));
    let page = fs::read_to_string(root.join("docs/architecture.md")).unwrap();
    let layers = Vec::from_iter(page.split("```").nth(1).unwrap().lines().map(|line| Vec::from_iter(line.split(", "))));
    let depth = |module: &str| {
        layers.iter().position(|layer| layer.contains(&module)).unwrap_or_else(|| panic!("{module} is not shown"))
    };
    let library = fs::read_to_string(root.join("src/lib.rs")).unwrap();
    let modules = library.lines().filter_map(|line| line.strip_prefix("mod ")?.strip_suffix(';'));
    let modules = Vec::from_iter(modules.filter(|module| *module != "tests"));
    assert_eq!(layers.concat().iter().filter(|name| !name.is_empty()).count(), modules.len());
    for module in modules {
        let allowed = ALLOWED.iter().filter(|entry| entry.0 == module).flat_map(|entry| entry.1);
        let base = &BASE[BASE.iter().position(|name| *name == module).map_or(0, |own| own + 1)..];
        assert!(allowed.chain(base).all(|import| depth(import) > depth(module)), "{module}");
        assert!(page.lines().any(|line| line.starts_with("| `") && line.split('|').nth(1).unwrap().contains(&format!("`{module}`"))), "{module}");
    }
}
