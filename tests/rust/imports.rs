//! Imports point one way, in the order that docs/architecture.md shows, and folders stay small.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

const MAX_FILES: usize = 20;

/// The folder of a crate's sources, and then the names down to a module or an item.
type ModulePath = Vec<String>;

fn project() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR"))
}

fn files_under(folder: &Path) -> Vec<PathBuf> {
    let entries = Vec::from_iter(fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()));
    let (folders, mut files): (Vec<_>, Vec<_>) = entries.into_iter().partition(|path| path.is_dir());
    assert!(files.len() <= MAX_FILES, "{} has {} files", folder.display(), files.len());
    files.extend(folders.iter().flat_map(|folder| files_under(folder)));
    files
}

/// Expands `a::{b, c::{self, d}}` into its paths.
fn expand(tree: &str) -> Vec<Vec<&str>> {
    let (head, rest) = tree.split_once('{').unwrap_or((tree, ""));
    let names = head.split("::").filter_map(|name| name.split_whitespace().next());
    let head = Vec::from_iter(names.filter(|name| *name != "self"));
    let Some((branches, _)) = rest.rsplit_once('}') else { return vec![head] };
    let mut depth = 0;
    let is_top_comma = |letter| {
        match letter {
            '{' => depth += 1,
            '}' => depth -= 1,
            _ => {}
        }
        letter == ',' && depth == 0
    };
    let branches = branches.split(is_top_comma).filter(|branch| !branch.trim().is_empty());
    branches.flat_map(expand).map(|tail| [&head[..], &tail].concat()).collect()
}

/// Returns what a module's text names of its own crate, and whether each is a re-export.
fn paths_in(module: &ModulePath, text: &str) -> Vec<(ModulePath, bool)> {
    let code = Vec::from_iter(text.lines().map(|line| line.split("//").next().unwrap().trim())).join("\n");
    let mut trees = Vec::new();
    for statement in code.split(';') {
        let line_start =
            |start: &str| statement.rfind(&format!("\n{start}")).map(|at| &statement[at + 1 + start.len()..]);
        match (line_start("use "), line_start("pub use ")) {
            (Some(tree), _) => trees.push((tree, false)),
            (_, Some(tree)) => trees.push((tree, true)),
            _ => {
                let words = statement.split(|letter: char| !letter.is_alphanumeric() && !"_:".contains(letter));
                let inline = words.filter(|word| word.starts_with("crate::") || word.starts_with("super::"));
                trees.extend(inline.map(|word| (word, false)));
            }
        }
    }
    let resolve = |names: Vec<&str>| {
        let ups = names.iter().take_while(|name| **name == "super").count();
        let (base, rest) = match names[0] {
            "crate" => (&module[..1], &names[1..]),
            "super" => (&module[..module.len() - ups], &names[ups..]),
            child if code.contains(&format!("mod {child};")) => (&module[..], &names[..]),
            _ => return None,
        };
        Some(base.iter().cloned().chain(rest.iter().map(|name| name.to_string())).collect())
    };
    let paths =
        trees.into_iter().flat_map(|(tree, is_export)| expand(tree).into_iter().map(move |names| (names, is_export)));
    paths.filter_map(|(names, is_export)| Some((resolve(names)?, is_export))).collect()
}

/// Returns the modules that each module imports from, through any re-exports. Its own ancestors are left out.
fn imports() -> BTreeMap<ModulePath, BTreeSet<ModulePath>> {
    let mut named = BTreeMap::new();
    for root in ["src", "crates/core/src", "crates/ingest/src", "crates/rewrite/src"] {
        for file in files_under(&project().join(root)).iter().filter(|file| file.extension().unwrap() == "rs") {
            let path = file.strip_prefix(project().join(root)).unwrap().with_extension("");
            let names =
                path.iter().map(|name| name.to_str().unwrap()).filter(|name| !["mod", "lib", "main"].contains(name));
            let module = Vec::from_iter([root].into_iter().chain(names).map(str::to_owned));
            let paths = paths_in(&module, &fs::read_to_string(file).unwrap());
            named.entry(module).or_insert_with(Vec::new).extend(paths);
        }
    }
    let defining_module = |path: &ModulePath| {
        let mut path = path.clone();
        loop {
            let length = (1..=path.len()).rfind(|length| named.contains_key(&path[..*length])).unwrap();
            let mut exports = named[&path[..length]].iter().filter(|(_, is_export)| *is_export);
            match exports.find(|(export, _)| export.last() == path.get(length) && *export != path) {
                Some((export, _)) => path = export.clone(),
                None => return path[..length].to_vec(),
            }
        }
    };
    let imports_of = |(module, paths): (&ModulePath, &Vec<(ModulePath, bool)>)| {
        let modules = paths.iter().map(|(path, _)| defining_module(path));
        (module.clone(), modules.filter(|other| !module.starts_with(other)).collect())
    };
    named.iter().map(imports_of).collect()
}

#[test]
fn no_files_import_each_other_in_a_circle() {
    let mut left = imports();
    assert!(left.values().map(BTreeSet::len).sum::<usize>() > 1000);
    // Whatever imports nothing that is left is in no circle.
    loop {
        let known = BTreeSet::from_iter(left.keys().cloned());
        left.retain(|_, imports| !imports.is_disjoint(&known));
        let imported = BTreeSet::from_iter(left.values().flatten().cloned());
        left.retain(|module, _| imported.contains(module));
        if left.len() == known.len() {
            break;
        }
    }
    assert!(left.is_empty(), "{:#?}", Vec::from_iter(left.keys().map(|module| module.join("/"))));
}

#[test]
fn the_docs_show_every_module_above_those_that_it_imports() {
    let page = fs::read_to_string(project().join("docs/architecture.md")).unwrap();
    let imports = imports();
    let orders = page.split("```").nth(1).unwrap().lines().filter_map(|line| line.split_once(':'));
    let mut checked = 0;
    for (folder, order) in orders {
        let (root, below) = folder.trim().split_at(folder.find("src").unwrap() + "src".len());
        let parent = Vec::from_iter(
            [root].into_iter().chain(below.split('/').filter(|name| !name.is_empty())).map(str::to_owned),
        );
        let depth = |module: &ModulePath| {
            let name = module.strip_prefix(&parent[..])?.first()?;
            let layer = order.split('>').position(|layer| layer.split(',').any(|shown| shown.trim() == name));
            Some((name.clone(), layer.unwrap_or_else(|| panic!("{folder}/{name} is not shown"))))
        };
        for (module, imported) in &imports {
            let Some((name, layer)) = depth(module) else { continue };
            for (other, other_layer) in imported.iter().filter_map(depth) {
                assert!(other == name || other_layer > layer, "{} imports {other}", module.join("/"));
                checked += 1;
            }
        }
    }
    assert!(checked > 100);
}

#[test]
fn nothing_outside_the_table_module_knows_a_format() {
    for (module, imported) in imports().iter().filter(|(module, _)| module.get(1).is_some_and(|name| name != "table")) {
        let is_format = |other: &&ModulePath| {
            other.get(2).is_some_and(|name| ["delta", "iceberg", "snapshot"].contains(&&name[..]))
        };
        assert_eq!(
            imported.iter().filter(|other| other.get(1).is_some_and(|name| name == "table")).find(is_format),
            None,
            "{module:?}"
        );
        if module[1] == "pipeline" {
            assert_eq!(
                imported.iter().find(|other| other.get(2).is_some_and(|name| name == "plain")),
                None,
                "{module:?}"
            );
        }
    }
}
