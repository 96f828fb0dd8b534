"""Delta tables from each writer are compacted. Trino, Sail and DuckDB then read them, and Trino goes on writing."""

import json

import pyarrow as pa
import pytest
from agreement import assert_rows, assert_rows_and_filters
from deltalake import DeltaTable, write_deltalake
from lakes import compact
from rows import EXTREMES, SCHEMA
from tables import OPTIONS, VECTORS, assert_checkpoint_by, checkpoints, write_with_deltalake


@pytest.fixture
def readers(trino, sail, duckdb):
    return trino, sail, duckdb


def actions(table, kind):
    """Those of the latest commit."""
    latest = [name for name in table.log() if name.endswith(".json") and name[:-5].isdigit()][-1]
    lines = table.bucket.get(f"{table.short_name}/_delta_log/{latest}").splitlines()
    return [action[kind] for action in map(json.loads, lines) if kind in action]


def test_deltalake(delta, trino, readers):
    write_with_deltalake(delta, 3, partition_by=["part"])
    delta.register(trino)
    delta.compact("--sort", "amount")
    assert_rows_and_filters(delta, *readers)
    DeltaTable(delta.url, storage_options=OPTIONS).create_checkpoint()
    assert_rows_and_filters(delta, trino)
    write_with_deltalake(delta, 1)
    assert_rows(delta, *readers)


def test_trino(delta, trino, readers):
    delta.create(trino, f"WITH (location = '{delta.url}', partitioned_by = ARRAY['part'])")
    delta.insert(trino, 3)
    delta.delete(trino, 1)
    delta.compact("--bloom", "id,label")
    assert_rows_and_filters(delta, *readers)
    delta.delete(trino, 8)
    delta.insert(trino)
    assert_rows(delta, *readers)


def test_trinos_vacuum_keeps_the_new_files(delta, trino):
    delta.create(trino, f"WITH (location = '{delta.url}')")
    delta.insert(trino, 2)
    delta.compact()
    live = {f"{delta.short_name}/{add['path']}" for add in actions(delta, "add")}
    trino.sql(f"CALL delta.system.vacuum('lake', '{delta.short_name}', '0s')")
    assert live <= set(delta.bucket.objects())
    assert_rows(delta, trino)


@pytest.mark.parametrize("column", SCHEMA.names[1:])
def test_trino_goes_on_checkpointing(delta, trino, column):
    """It parses the bounds of every live file, and gives up at one that it does not expect."""
    delta.schema = pa.schema([SCHEMA.field("id"), SCHEMA.field(column)])
    delta.create(trino, f"WITH (location = '{delta.url}', checkpoint_interval = 2)")
    assert_checkpoint_by(trino, delta, 2)
    delta.compact()
    # None of Trino's own files is left to show who writes the table.
    assert compact(*delta.target, "--rewrite-all", "--sort", "id:desc")["totals"]["files_out"] == 1
    assert_checkpoint_by(trino, delta, 2)
    assert_rows_and_filters(delta, trino)


def checkpoint_by_lakepress(table):
    """Compacts, which must write a checkpoint, and drops the log before that."""
    before = checkpoints(table)
    table.compact()
    (ours,) = checkpoints(table) - before
    for name in table.log():
        if name < ours[:20]:
            table.bucket.delete(f"{table.short_name}/_delta_log/{name}")


def test_trino_goes_on_from_our_checkpoint(delta, trino, readers):
    # Trino 434 writes no checkpoint of its own for a timestamp that has no zone.
    delta.leave_out("wall")
    delta.create(trino, f"WITH (location = '{delta.url}', partitioned_by = ARRAY['part'], checkpoint_interval = 2)")
    assert_checkpoint_by(trino, delta, 3)
    checkpoint_by_lakepress(delta)
    trino.sql(f"CALL delta.system.flush_metadata_cache(schema_name => 'lake', table_name => '{delta.short_name}')")
    assert_rows_and_filters(delta, *readers)
    assert_checkpoint_by(trino, delta, 2)
    # DuckDB fails on the bounds of a timestamp in Trino's checkpoints.
    assert_rows(delta, trino)


@pytest.mark.parametrize("choice", ["'delta.checkpoint.writeStatsAsJson' = 'false'", "'delta.checkpointPolicy' = 'v2'"])
def test_our_checkpoints_of_other_forms(delta, sail, trino, duckdb, choice):
    properties = f"{choice}, 'delta.checkpoint.writeStatsAsStruct' = 'true', 'delta.checkpointInterval' = '2'"
    delta.create(sail, f"USING delta PARTITIONED BY (part) LOCATION '{delta.url}' TBLPROPERTIES ({properties})")
    assert_checkpoint_by(sail, delta, 3)
    checkpoint_by_lakepress(delta)
    assert_rows_and_filters(delta, sail, duckdb)
    if "v2" not in choice:
        delta.register(trino)
        assert_rows_and_filters(delta, trino)
    assert_checkpoint_by(sail, delta, 2)
    assert_rows(delta, sail, duckdb)


@pytest.mark.parametrize("mode", ["name", "id"])
def test_trino_with_column_mapping(delta, trino, readers, mode):
    # With a timestamp that has no zone, Trino 434 forgets the mode when it creates the table.
    delta.leave_out("wall")
    delta.create(trino, f"WITH (location = '{delta.url}', column_mapping_mode = '{mode}')")
    delta.insert(trino, 2)
    # The new `label` is another column than the old one, whose values must not come back.
    trino.sql(f"ALTER TABLE {delta.name} DROP COLUMN label")
    trino.sql(f"ALTER TABLE {delta.name} ADD COLUMN label varchar")
    delta.rows = [row | {"label": None} for row in delta.rows]
    delta.insert(trino)
    delta.compact("--sort", "label")
    assert_rows_and_filters(delta, *readers)
    delta.insert(trino)
    assert_rows(delta, *readers)


@pytest.mark.parametrize("mapping", ["none", "name"])
def test_sail_with_deletion_vectors(delta, sail, trino, readers, mapping):
    properties = f"{VECTORS}, 'delta.columnMapping.mode' = '{mapping}', 'delta.checkpointInterval' = '3'"
    delta.create(sail, f"USING delta LOCATION '{delta.url}' TBLPROPERTIES ({properties})")
    delta.insert(sail, 3)
    delta.delete(sail, 1, 8, 9)
    assert any(add.get("deletionVector") for add in actions(delta, "add"))
    delta.register(trino)
    assert_rows(delta, sail, trino)
    delta.compact()
    assert not any(add.get("deletionVector") for add in actions(delta, "add"))
    assert_rows_and_filters(delta, *readers)
    delta.delete(sail, 2)
    assert_checkpoint_by(sail, delta, 3)
    assert_rows(delta, *readers)


def test_sail_with_features_that_trino_lacks(delta, sail, duckdb):
    properties = (
        f"{VECTORS}, 'delta.checkpointPolicy' = 'v2', 'delta.checkpointInterval' = '2',"
        " 'delta.enableInCommitTimestamps' = 'true', 'delta.columnMapping.mode' = 'id'"
    )
    delta.create(sail, f"USING delta LOCATION '{delta.url}' TBLPROPERTIES ({properties})")
    assert_checkpoint_by(sail, delta, 3)
    delta.delete(sail, 1, 8)
    delta.compact("--cluster", "amount,seen")
    assert_rows_and_filters(delta, sail, duckdb)
    assert_checkpoint_by(sail, delta, 2)
    assert_rows(delta, sail, duckdb)


def test_sail_with_deletion_vectors_in_partitions(delta, sail, trino, readers):
    delta.create(sail, f"USING delta PARTITIONED BY (part) LOCATION '{delta.url}' TBLPROPERTIES ({VECTORS})")
    delta.insert(sail, 3)
    delta.delete(sail, 1, 8, 9)
    delta.register(trino)
    # Trino 434 fails on a deletion vector in a partition, so it can read this table only once they are applied.
    delta.compact()
    assert_rows_and_filters(delta, *readers)


def test_values_that_bounds_cannot_describe(delta, trino, readers):
    delta.schema, delta.rows = EXTREMES.schema, EXTREMES.to_pylist()
    for row in EXTREMES.to_batches(max_chunksize=1):
        write_deltalake(delta.url, row, mode="append", storage_options=OPTIONS)
    delta.register(trino)
    delta.compact()
    assert_rows_and_filters(delta, *readers)


def test_duckdb(delta, duckdb, trino, readers):
    # DuckDB 1.5.5 fails to append a map to a Delta table.
    delta.leave_out("counts")
    DeltaTable.create(delta.url, delta.schema, storage_options=OPTIONS)
    delta.register(trino)
    duckdb.sql(f"ATTACH '{delta.url}' AS {delta.short_name} (TYPE delta, READ_WRITE)")
    delta.insert(duckdb, 2, into=delta.short_name)
    delta.compact()
    assert_rows_and_filters(delta, *readers)
    delta.insert(duckdb, into=delta.short_name)
    assert_rows(delta, *readers)
