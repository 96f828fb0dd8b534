"""Iceberg tables with position and equality deletes."""

import math
import sqlite3
from contextlib import closing
from datetime import UTC, date, datetime
from decimal import Decimal
from pathlib import Path

import pyarrow as pa
import pytest
from iceberg_deletes import commit, data_file, equality_deletes, position_deletes, read, surviving
from icebergs import visits
from lakes import by_path, events, statuses
from pyiceberg.types import LongType, StringType

A, B = {"region": "a"}, {"region": "b"}
HINTS = [None, "bounds", "reference"]


def ids(table):
    return sorted(row["id"] for row in surviving(table))


def all_but(starts, *gone):
    return [id for start in starts for id in range(start, start + 10) if id not in gone]


def paths(table, partition=None):
    """Oldest first."""
    return [entry.path for entry in table.files() if partition in (None, entry.file["partition"])]


@pytest.fixture
def table(catalog):
    return catalog.create().append(visits(0), visits(1))


@pytest.mark.parametrize(
    ("catalog", "hint"), [("disk", None), ("disk", "reference"), ("s3", "bounds")], indirect=["catalog"]
)
def test_position_deletes_are_applied_and_leave(table, hint):
    first, second = paths(table)
    commit(
        table, position_deletes(table, {first: [0, 3]}, hint=hint), position_deletes(table, {second: [9]}, hint=hint)
    )
    commit(table, position_deletes(table, {first: [3, 4], second: [0]}))
    past = table.head().snapshot_id
    assert (ids(table), read(table)) == (all_but([0, 100], 0, 3, 4, 100, 109), table.rows())
    (partition,) = by_path(table.compact()).values()
    assert (partition["rows"], partition["rows_deleted"], table.delete_files()) == (15, 5, set())
    assert table.rows(snapshot=past) == table.rows()


@pytest.mark.parametrize("flags", [[], ["--sort", "user"], ["--cluster", "user,id"]])
def test_positions_count_rows_across_row_groups_and_lists(catalog, flags):
    rows = pa.table({"id": range(3000), "user": [id % 7 for id in range(3000)]})
    rows = rows.append_column("tags", pa.array([[str(id)] * (id % 4) if id % 5 else None for id in range(3000)]))
    limits = {"write.parquet.row-group-limit": "1000", "write.parquet.page-row-limit": "100"}
    table = catalog.create(rows.schema, properties=limits).append(rows, rows)
    commit(table, position_deletes(table, {paths(table)[0]: [0, 999, *range(1000, 2000), 2047, 2999]}))
    assert table.compact(*flags)["totals"]["rows"] == 6000 - 1004


@pytest.mark.parametrize(
    ("columns", "keys", "gone"),
    [
        ({"id": [3, 3, 105, 77]}, None, [3, 105]),
        ({"kind": [None]}, None, [2, 5, 8, 101, 104, 107]),
        ({"kind": ["view", None, "click"], "id": [0, 2, 3]}, None, [0, 2]),
        ({"id": [4], "kind": ["not a key"]}, ["id"], [4]),
    ],
    ids=["one", "null", "several", "extra"],
)
def test_equality_deletes_are_applied_and_leave(table, columns, keys, gone):
    commit(table, equality_deletes(table, columns, keys=keys))
    past = table.head()
    assert ids(table) == all_but([0, 100], *gone)
    (partition,) = by_path(table.compact("--sort", "user", read=read)).values()
    assert (partition["rows"], partition["rows_deleted"]) == (20 - len(gone), len(gone))
    assert (table.delete_files(), table.rows()) == (set(), read(table, past))


def test_equality_deletes_by_keys_of_each_type(catalog):
    keys = {
        "flag": (True, False),
        "real": (math.nan, 1.5),
        "amount": (Decimal("-1.28"), Decimal("1.28")),
        "day": (date(1969, 1, 1), date(2025, 1, 1)),
        "at": (datetime(2025, 1, 1, tzinfo=UTC), datetime(2025, 1, 1, 0, 0, 0, 1, tzinfo=UTC)),
        "bytes": (b"", b"\0"),
        "text": ("", None),
    }
    columns = {name: [gone if name == row else kept for row in [*keys, None]] for name, (gone, kept) in keys.items()}
    rows = pa.table(columns | {"id": range(len(keys) + 1)})
    table = catalog.create(rows.schema).append(rows, rows)
    commit(table, *(equality_deletes(table, {name: [gone]}) for name, (gone, _) in keys.items()))
    table.compact(read=read)
    assert ids(table) == [len(keys)] * 2


def test_rows_that_come_with_an_equality_delete_or_after_it_stay(table):
    again = data_file(table, visits(0, rows=3))
    own_row = position_deletes(table, {again["file_path"]: [2]})
    commit(table, again, equality_deletes(table, {"id": [0, 1, 2, 100]}), own_row)
    table.append(visits(1, rows=1))
    assert ids(table) == all_but([0, 100], 2)
    table.compact(read=read)
    assert (table.rows(), table.delete_files()) == (read(table), set())


def test_equality_keys_follow_a_promoted_and_renamed_column(table):
    commit(table, equality_deletes(table, {"user": [0]}))
    table.load().update_schema().update_column("user", LongType()).commit()
    table.load().update_schema().rename_column("user", "visitor").commit()
    commit(table, equality_deletes(table, {"visitor": [7, 2**32 + 4]}))
    table.compact(read=read)
    assert sorted(row["visitor"] for row in surviving(table)) == sorted([1, 2, 3, 4, 5, 6, 8, 9] * 2)


def test_a_key_that_a_file_lacks_is_null_there(table):
    table.load().update_schema().add_column("note", StringType()).commit()
    table.append(visits(2).append_column("note", pa.array(["x"] * 10)))
    commit(table, equality_deletes(table, {"id": [1, 2, 201], "note": [None, "x", None]}))
    table.compact(read=read)
    assert ids(table) == all_but([0, 100, 200], 1)


def test_a_key_that_was_dropped_still_deletes(table):
    commit(table, equality_deletes(table, {"user": [0]}))
    table.load().update_schema().delete_column("user").commit()
    assert table.compact(read=read)["totals"]["rows"] == 18


@pytest.mark.parametrize("catalog", ["disk", "s3"], indirect=True)
def test_deletes_keep_to_their_partition_unless_they_are_global(catalog):
    table = catalog.filled()
    files = [equality_deletes(table, {"id": [0, 100]}, A), equality_deletes(table, {"id": [1, 201]}, B)]
    _, of_b, everywhere = commit(table, *files, equality_deletes(table, {"id": [5, 105]}, spec=0))
    table.append(visits(0).slice(5, 1))
    assert ids(table) == all_but([0, 100, 200, 300], 0, 105, 201)
    table.compact("--partitions", "region=a", read=read)
    assert table.delete_files() == {of_b, everywhere}
    table.compact(read=read)
    assert (table.rows(), table.delete_files()) == (read(table), set())


def test_a_delete_of_another_spec_does_not_apply_to_equal_values(catalog):
    table = catalog.create(by=["region"]).append(visits(0, "view"), visits(1, "view"))
    table.load().update_spec().remove_field("region").add_identity("kind").commit()
    commit(table, equality_deletes(table, {"id": [0]}, {"kind": "view"}))
    table.compact(read=read)
    assert (ids(table), table.delete_files()) == (all_but([0, 100]), set())


@pytest.mark.parametrize("hint", [None, "bounds"])
def test_a_delete_file_stays_while_one_of_its_data_files_does(table, hint):
    table.load().update_schema().rename_column("kind", "sort").commit()
    first, _, apart = paths(table.append(visits(2).rename_columns({"kind": "sort"})))
    shared = position_deletes(table, {first: [1], apart: [1]}, hint=hint)
    stays, _ = commit(table, shared, position_deletes(table, {first: [2]}, hint=hint))
    table.compact()
    assert (table.delete_files(), ids(table)) == ({stays}, all_but([0, 100, 200], 1, 2, 201))


@pytest.mark.parametrize("kind", ["position", "equality"])
def test_a_lone_file_is_rewritten_once_enough_of_it_is_deleted(catalog, kind):
    table = catalog.create().append(visits(0, rows=100))

    def delete(rows):
        by_position = {paths(table)[0]: rows}
        commit(
            table, position_deletes(table, by_position) if kind == "position" else equality_deletes(table, {"id": rows})
        )

    delete([*range(29), *range(1000, 1100)] if kind == "equality" else [*range(29)])
    delete([*range(29)])
    table.check_nothing_is_due()
    assert list(statuses(table.run("--dry-run", "--max-deleted", "20%")).values()) == ["planned"]
    delete([29])
    table.check_nothing_is_due("--max-deleted", "50%")
    (partition,) = by_path(table.compact(read=read)).values()
    assert (partition["code"], partition["rows"], partition["rows_deleted"]) == ("deleted_rows", 70, 30)


def test_of_two_well_sized_files_only_the_one_with_many_deletes_is_rewritten(catalog):
    batches = [events(number, 4000).select(["id", "token"]) for number in range(2)]
    table = catalog.create(batches[0].schema).append(*batches)
    assert all(32 << 10 < entry.file["file_size_in_bytes"] < 128 << 10 for entry in table.files())
    many, few = paths(table)
    _, stays = commit(table, position_deletes(table, {many: range(1200)}), position_deletes(table, {few: range(9)}))
    (partition,) = by_path(table.compact("--target-size", "64KiB")).values()
    assert (partition["code"], partition["files_in"], table.delete_files()) == ("deleted_rows", 1, {stays})


def test_a_partition_whose_rows_are_all_deleted_gets_no_file(catalog):
    table = catalog.filled()
    commit(table, position_deletes(table, {path: range(10) for path in paths(table, A)}, A))
    partition = by_path(table.compact())["region=a"]
    assert (partition["files_out"], partition["rows_deleted"], paths(table, A)) == (0, 20, [])


@pytest.mark.parametrize("hint", HINTS)
def test_delete_files_that_apply_to_nothing_leave_though_nothing_is_rewritten(catalog, hint):
    table = catalog.create(by=["region"])
    commit(table, equality_deletes(table, {"id": [0]}, A), equality_deletes(table, {"id": [1]}, spec=0))
    (path,) = paths(table.append(visits(0)))
    useless = [position_deletes(table, {f"{path}.gone": [2]}, A, hint=hint), equality_deletes(table, {"id": [3]}, B)]
    useful = [position_deletes(table, {path: [4]}, A, hint=hint), equality_deletes(table, {"id": [5]}, A)]
    commit(table, *useless, *useful)
    table.check_nothing_is_due("--dry-run")
    table.compact(read=read)
    assert (paths(table), ids(table)) == ([path], all_but([0], 4, 5))
    assert table.delete_files() == {file["file_path"] for file in useful}


def test_a_delete_file_that_cannot_be_read_stops_its_group(catalog):
    table = catalog.filled()
    (path,) = commit(table, equality_deletes(table, {"id": [0]}, A))
    whole, rows = table.get(path), read(table)
    table.put(path, whole[:-20])
    table.run(code=1)
    table.put(path, whole)
    assert (read(table), len(paths(table, A)), table.delete_files()) == (rows, 2, {path})


def test_a_commit_that_only_drops_spent_deletes_is_reported_if_it_fails(catalog, tmp_path):
    table = catalog.create(by=["region"]).append(visits(0), visits(1), visits(2, "b"))
    commit(table, position_deletes(table, {"file:///gone.parquet": [0]}, B))
    folder = Path(paths(table, A)[0].removeprefix("file://")).parent
    with closing(sqlite3.connect(tmp_path / "catalog.db")) as database:
        database.execute("CREATE TRIGGER no BEFORE UPDATE ON iceberg_tables BEGIN SELECT raise(ABORT, 'denied'); END")
    # No new file may be larger than this, so the one group fails before there is anything of it to commit.
    errors = table.run(code=1, wrapper=["prlimit", "--fsize=600"])["errors"]
    assert len(errors) == 2 and len(list(folder.iterdir())) == 2 and len(table.delete_files()) == 1
