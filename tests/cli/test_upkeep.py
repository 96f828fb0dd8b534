"""What `compact` does to an Iceberg table besides its data files: it merges manifests and position delete files."""

import sqlite3
from contextlib import closing

import duckdb
import iceberg_deletes
import pytest
from catalogs import Rest, failure, once
from iceberg_deletes import FILE_PATH, commit, data_file, equality_deletes, position_deletes, read
from icebergs import EXISTING, POSITIONS, visits
from lakes import as_json, lakepress
from plans import Plan
from proxy import RESET
from terminal import on_a_terminal

A = {"region": "a"}
NO_REWRITE = ["--min-files", "100", "--max-deleted", "100%"]


@pytest.fixture
def rest(tmp_path):
    with closing(Rest(tmp_path)) as catalog:
        yield catalog


def upkeep(document):
    return {each["kind"]: (each["files_in"], each["files_out"]) for each in document["tables"][0].get("upkeep", [])}


def manifests(table):
    return table.manifests(table.head())


def scattered(catalog, count=10, **options):
    """Each commit has a manifest and a partition of its own, so that no data file is due."""
    batches = (visits(number, f"r{number * 7 % count:02}") for number in range(count))
    return catalog.create(by=["region"], **options).append(*batches)


@pytest.mark.parametrize(("catalog", "version"), [("disk", "1"), ("s3", "2")], indirect=["catalog"])
def test_small_manifests_are_merged_by_partition_although_no_data_file_is_due(catalog, version):
    table = scattered(catalog, properties={"format-version": version})
    assert upkeep(table.check_nothing_is_due("--dry-run")) == {"manifests": (10, 1)}
    assert upkeep(table.compact()) == {"manifests": (10, 1)}
    entries, summary = table.entries(table.head()), table.head().summary
    assert [(entry.status, entry.file["partition"]["region"]) for entry in entries] == [
        (EXISTING, f"r{number:02}") for number in range(10)
    ]
    keys = ["manifests-created", "manifests-kept", "manifests-replaced", "entries-processed", "changed-partition-count"]
    assert [summary[key] for key in keys] == ["1", "0", "10", "10", "0"]
    assert len(table.append(visits(20, "r03")).rows("region = 'r03'")) == 20


def test_too_few_manifests_stay_and_so_do_those_of_a_table_that_forbids_merges(catalog):
    table = scattered(catalog, 9)
    assert upkeep(table.check_nothing_is_due()) == {}
    table.load().transaction().set_properties({"commit.manifest-merge.enabled": "false"}).commit_transaction()
    assert upkeep(table.append(visits(20, "z")).check_nothing_is_due("--dry-run")) == {}
    table.check_nothing_is_due()


def test_a_commit_of_data_files_merges_the_manifests_on_its_way(catalog):
    table = scattered(catalog, 9).append(visits(20, "r00"))
    document = table.compact()
    assert (document["totals"]["files_in"], upkeep(document), len(manifests(table))) == (2, {"manifests": (10, 1)}, 2)


def test_a_plans_commit_does_the_upkeep(catalog, tmp_path):
    table = scattered(catalog)
    plan = Plan(table.url, tmp_path / "plan.json", reach=table.arguments[1:]).work_all()
    document = plan.commit()
    assert (upkeep(document), document["tables"][0]["commits"]) == (
        {"manifests": (10, 1)},
        [str(table.head().snapshot_id)],
    )


def listed(table, start, count):
    """Commits entries whose files are not there, with paths that do not compress."""
    file = data_file(table, visits(0), A)
    numbers = range(start, start + count)
    names = (f"{file['file_path']}.{pow(7, number + 200, 10**80)}" for number in numbers)
    regions = ({"region": f"r{number % 40:02}"} for number in numbers)
    commit(table, *(file | {"file_path": name, "partition": at} for name, at in zip(names, regions, strict=True)))


def test_manifests_get_the_target_size_and_keep_fields_that_we_do_not_know(catalog, monkeypatch):
    known = iceberg_deletes.manifest_entry

    def with_a_new_field(partition_type):
        schema = known(partition_type)
        schema["fields"][-1]["type"]["fields"].insert(
            2, iceberg_deletes.required(999, "new", "string") | {"default": "x"}
        )
        return schema

    monkeypatch.setattr(iceberg_deletes, "manifest_entry", with_a_new_field)
    table = catalog.create(by=["region"], properties={"commit.manifest.target-size-bytes": "20000"})
    for number in range(12):
        listed(table, 100 * number, 100)
    before, flags = table.head(), ["--partitions", "region=none"]
    table.check_commit(table.run(*flags), before)
    *full, _ = merged = manifests(table)
    assert len(full) > 1 and all(20_000 <= each["manifest_length"] < 40_000 for each in full)
    bounds = [each["partitions"][0][end] for each in merged for end in ("lower_bound", "upper_bound")]
    assert bounds == sorted(bounds) and {entry.file["new"] for entry in table.live()} == {"x"}
    table.check_nothing_is_due(*flags)


def test_a_large_manifest_is_not_rewritten_for_a_few_new_entries(catalog):
    table = catalog.create(by=["region"])
    listed(table, 0, 2000)
    (large,) = manifests(table)
    for number in range(9):
        listed(table, 2000 + number, 1)
    assert upkeep(table.run("--partitions", "region=none")) == {"manifests": (9, 1)}
    assert large["manifest_path"] in [each["manifest_path"] for each in manifests(table)]


RIVALS = {
    "append": lambda table: table.append(visits(20, "z")),
    "delete": lambda table: table.load().delete("id < 100"),
}


@pytest.mark.parametrize("rival", RIVALS)
def test_a_merge_of_manifests_keeps_what_a_rival_did(rest, rival):
    table, left = scattered(rest, 11), []
    rest.before_commit(lambda: (RIVALS[rival](table), left.append((table.head(), table.rows()))))
    document = table.run()
    ((source, rows),) = left
    table.check_commit(document, source)
    assert (table.rows(), upkeep(document)) == (rows, {"manifests": (11 if rival == "append" else 10, 1)})


def test_a_table_that_may_not_be_written_gets_a_warning(rest):
    table = scattered(rest)
    rest.front.rule = lambda request: failure(403, "Forbidden", "read only") if rest.is_update(request) else None
    stored = rest.stored()
    warning = lakepress("compact", *table.arguments, "--quiet").stderr
    assert "upkeep" in warning and "read only" in warning
    assert [path for path in rest.stored() if path not in stored and "_lakepress" not in path] == []


def test_a_manifest_that_cannot_be_merged_does_not_stop_the_data_files(rest):
    table = scattered(rest, 11).append(visits(20, "r00"))
    rows, path = table.rows(), manifests(table)[1]["manifest_path"]
    whole = table.get(path)
    once(rest.front, rest.is_update, lambda _: table.put(path, whole[:-20]) and None)
    document = table.run()
    table.put(path, whole)
    assert (document["totals"]["files_in"], upkeep(document), table.rows()) == (2, {}, rows)
    assert any("upkeep" in notice and path in notice for notice in document["notices"])


def test_the_text_names_the_upkeep_and_a_terminal_is_asked_first(catalog):
    table = scattered(catalog)
    assert "It will merge 10 small manifests" in lakepress("compact", *table.arguments, "--dry-run").stdout
    _, (question,), _ = on_a_terminal("n", "compact", *table.arguments)
    assert "It will merge 10 small manifests" in question and not table.replaces()
    text = lakepress("compact", *table.arguments).stdout
    assert "Merged 10 small manifests" in text and "`lakepress vacuum`" in text and "Nothing" not in text


def test_run_does_the_upkeep(catalog, tmp_path):
    table, config = scattered(catalog), tmp_path / "lakepress.toml"
    config.write_text(f'[[table]]\nurl = "{table.url}"\ncatalog = "{catalog.uri}"\n')
    assert (upkeep(as_json("run", "--config", config)), len(manifests(table))) == ({"manifests": (10, 1)}, 1)


def with_deletes(catalog, hint=None, **options):
    """Each of two data files has five delete files."""
    table = catalog.create(by=["region"], **options).append(visits(0, rows=50), visits(1, rows=50))
    paths = [file.path for file in table.files()]
    for number in range(5):
        commit(table, *(position_deletes(table, {path: [20 - number, 30]}, A, hint=hint) for path in paths))
    return table


def position_files(table):
    """Checks each file against its entry, and returns the entries."""
    entries = [entry for entry in table.live() if entry.content == POSITIONS]
    for entry in entries:
        rows = [tuple(row.values()) for row in table.parquet(entry).read().to_pylist()]
        bounds = [entry.metric(end)[FILE_PATH].decode() for end in ("lower_bounds", "upper_bounds")]
        assert (rows, bounds) == (sorted(set(rows)), [rows[0][0], rows[-1][0]])
        assert (entry.file["record_count"], entry.file["file_size_in_bytes"]) == (len(rows), len(table.get(entry.path)))
    return entries


@pytest.mark.parametrize(
    ("catalog", "hint", "granularity", "files"),
    [
        ("s3", None, None, 1),
        ("disk", "bounds", None, 2),
        ("disk", "reference", "partition", 1),
        ("disk", None, "file", 2),
    ],
    indirect=["catalog"],
)
def test_small_position_delete_files_are_merged(catalog, hint, granularity, files):
    table = with_deletes(catalog, hint, properties={"write.delete.granularity": granularity} if granularity else {})
    rows, before = read(table), table.head()
    assert upkeep(table.check_nothing_is_due("--dry-run", *NO_REWRITE))["position_deletes"][0] == 10
    assert upkeep(table.run(*NO_REWRITE)) == {"position_deletes": (10, files)}
    assert [entry.sequence for entry in position_files(table)] == [before.sequence_number] * files
    assert (len(rows), read(table), table.rows(), table.strays()) == (88, rows, rows, set())
    keys = ["added-position-delete-files", "removed-position-delete-files", "total-position-deletes"]
    assert [table.head().summary[key] for key in keys] == [str(files), "10", "12"]
    for manifest in manifests(table):
        if manifest["added_snapshot_id"] == table.head().snapshot_id:
            table.check_manifest(manifest, table.head(), 2)
    table.check_nothing_is_due(*NO_REWRITE)
    assert (table.compact()["totals"]["rows"], table.delete_files()) == (88, set())


def test_deletes_that_did_not_apply_are_left_out(catalog):
    table = catalog.create(by=["region"]).append(visits(0))
    (old,), later = (file.path for file in table.files()), data_file(table, visits(1), A)
    commit(table, position_deletes(table, {old: [0], later["file_path"]: [0], f"{old}.gone": [1]}, A))
    commit(table, later)
    commit(table, *(position_deletes(table, {later["file_path"]: [row]}, A) for row in range(1, 5)))
    (by_key,) = commit(table, equality_deletes(table, {"id": [9]}, A))
    rows = read(table)
    table.run(*NO_REWRITE)
    (merged,) = position_files(table)
    found = duckdb.execute("FROM read_parquet(?)", [merged.path.removeprefix("file://")]).fetchall()
    assert sorted(row[:2] for row in found) == sorted([(old, 0), *((later["file_path"], row) for row in range(1, 5))])
    assert (len(rows), read(table), table.delete_files()) == (14, rows, {merged.path, by_key})


def test_delete_files_stay_outside_the_selection_and_while_a_plan_is_open(catalog, tmp_path):
    table = with_deletes(catalog).append(visits(2, "b"))
    assert upkeep(table.check_nothing_is_due("--partitions", "region=b", "--dry-run")) == {}
    table.check_nothing_is_due("--partitions", "region=b")
    rows, plan = table.rows(), Plan(table.url, tmp_path / "plan.json", reach=table.arguments[1:])
    assert any("plan" in notice for notice in table.check_nothing_is_due(*NO_REWRITE)["notices"])
    assert (plan.work_all().commit()["totals"]["rows"], table.rows()) == (88, rows)


def roll_back(table):
    table.load().manage_snapshots().rollback_to_snapshot(table.head().parent_snapshot_id).commit()


@pytest.mark.parametrize(
    ("rival", "is_merged"),
    [
        (lambda table: commit(table, position_deletes(table, {table.files()[0].path: [0]}, A)), True),
        (roll_back, False),
        (lambda table: table.load().delete("id < 100"), False),
    ],
    ids=["new deletes", "source removed", "data file removed"],
)
def test_a_merge_of_delete_files_keeps_what_a_rival_did(rest, rival, is_merged):
    table, left = with_deletes(rest), []
    rest.before_commit(lambda: (rival(table), left.append(read(table))))
    assert upkeep(table.run(*NO_REWRITE)) == ({"position_deletes": (10, 1)} if is_merged else {})
    assert ([read(table)], table.strays()) == (left, set())


def test_a_data_file_that_a_rollback_brings_back_keeps_its_deletes(rest):
    table = rest.create(by=["region"]).append(visits(0), visits(1))
    commit(table, *(position_deletes(table, {file.path: [row] for file in table.files()}, A) for row in range(5)))
    rows = read(table)
    table.load().delete("id < 100")
    raced = rest.before_commit(lambda: roll_back(table))
    assert (upkeep(table.run(*NO_REWRITE)), raced.locked(), read(table)) == ({}, True, rows)


def test_a_merge_whose_answer_is_lost_counts_once(rest):
    table = with_deletes(rest)
    rows = table.rows()
    once(rest.front, rest.is_commit, lambda request: request.forward() and RESET)
    assert upkeep(table.run(*NO_REWRITE)) == {"position_deletes": (10, 1)}
    assert (table.rows(), len(table.replaces()), table.strays()) == (rows, 1, set())


def test_a_merge_that_the_catalog_refuses_leaves_no_file(catalog, tmp_path):
    table = with_deletes(catalog)
    with closing(sqlite3.connect(tmp_path / "catalog.db")) as database:
        database.execute("CREATE TRIGGER no BEFORE UPDATE ON iceberg_tables BEGIN SELECT raise(ABORT, 'denied'); END")
    assert any("upkeep" in notice for notice in table.check_nothing_is_due(*NO_REWRITE)["notices"])
    assert table.strays() == set()
