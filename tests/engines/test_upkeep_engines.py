"""`vacuum` is compared with Spark's procedures. Engines read what it has kept, and what `compact` has tidied."""

from dataclasses import dataclass
from pathlib import Path

import pyarrow as pa
import pytest
from agreement import assert_rows, assert_rows_and_filters
from deltalake import DeltaTable, QueryBuilder
from histories import History, backdate_files, backdate_tombstones
from lakes import as_json, compact, lakepress, write
from pyiceberg.catalog.rest import RestCatalog
from rows import SCHEMA, batch
from tables import OPTIONS, VECTORS, Iceberg, assert_checkpoint_by, checkpoints, write_with_deltalake

NARROW = pa.schema(SCHEMA.field(name) for name in ("id", "part", "label"))
OLD_ORPHANS = ["data/part=a/old.parquet", "data/part=gone/old.parquet", "metadata/old-m0.avro", "old.txt"]
HIDDEN = ["_SUCCESS", "data/_temporary/old.parquet", "data/.old.parquet"]
YOUNG_ORPHANS = ["data/part=a/young.parquet", "metadata/young-m0.avro"]
LONE_CHECKSUM = "data/part=a/.lost.parquet.crc"
NO_REWRITE = ["--min-files", "100", "--max-deleted", "100%"]


def call(spark, table, procedure, arguments=""):
    return spark.sql(f"CALL iceberg.system.{procedure}(table => '{table.identifier}'{arguments})")


def load(catalog, table):
    return RestCatalog("tests", uri=catalog).load_table(table.identifier)


def vacuum(*arguments):
    (table,) = as_json("vacuum", *arguments)["tables"]
    return table


def upkeep_of(document):
    return {each["kind"] for table in document["tables"] for each in table["upkeep"]}


def ids_at(engine, table, versions):
    """The ids of the rows at each snapshot, branch, tag or version. One query reads them all."""

    def relation(version):
        if engine.name == "duckdb":
            return f"delta_scan('{table.url}', version => {version})"
        return f"{table.relation(engine)} {'FOR ' if engine.name == 'trino' else ''}VERSION AS OF {version!r}"

    scans = [f"SELECT {number} AS scan, id FROM {relation(each)}" for number, each in enumerate(versions)]
    rows = engine.sql(" UNION ALL ".join(scans))
    return {each: sorted(row[1] for row in rows if row[0] == number) for number, each in enumerate(versions)}


def ids_in_pyiceberg(table, versions):
    def scan(version):
        return table.scan().use_ref(version) if isinstance(version, str) else table.scan(snapshot_id=version)

    return {version: sorted(scan(version).to_arrow()["id"].to_pylist()) for version in versions}


def written_ids(table):
    return sorted(row["id"] for row in table.rows)


@dataclass
class Outcome:
    deleted: set
    snapshots: set
    refs: dict
    statistics: set


def outcome_of(history, job):
    before = history.files()
    job()
    metadata = history.metadata()
    statistics = {each["statistics-path"] for each in metadata["statistics"] + metadata["partition-statistics"]}
    return Outcome(before - history.files(), history.snapshots(), metadata["refs"], statistics)


def sparks_outcome(spark, history):
    procedures = ("expire_snapshots", "remove_orphan_files")
    return outcome_of(history, lambda: [call(spark, history.table, procedure) for procedure in procedures])


def write_four_weeks(spark, history):
    """Writes snapshots that are 28, 8 and 4 days old. Returns some of them by name. The table keeps 5 days."""
    table, named = history.table, {}

    def alter(change):
        spark.sql(f"ALTER TABLE {table.name} {change}")

    def insert_off_main(name, into=None):
        """Returns the rows, which `main` does not have."""
        on_main = list(table.rows)
        table.insert(spark, into=into)
        rows, table.rows, named[name] = table.rows[len(on_main) :], on_main, history.newest()
        return rows

    def stage(name):
        spark.sql(f"SET spark.wap.id = {name}")
        try:
            return insert_off_main(name)
        finally:
            spark.sql("RESET spark.wap.id")

    def roll_back_an_insert(name):
        head = history.metadata()["current-snapshot-id"]
        insert_off_main(name)
        call(spark, table, "rollback_to_snapshot", f", snapshot_id => {head}")

    def compute_statistics():
        call(spark, table, "compute_table_stats", ", columns => array('id')")
        call(spark, table, "compute_partition_stats")

    properties = "'write.metadata.previous-versions-max' = '3', 'write.wap.enabled' = 'true'"
    table.create(spark, f"PARTITIONED BY (part) TBLPROPERTIES ({properties})")
    table.insert(spark)
    alter("CREATE TAG forever")
    table.insert(spark)
    alter("CREATE TAG outlived RETAIN 10 DAYS")
    compute_statistics()
    table.delete(spark, 1, 6)
    alter("SET TBLPROPERTIES ('write.delete.mode' = 'merge-on-read')")
    table.delete(spark, 2, 7)
    alter("CREATE BRANCH abandoned RETAIN 10 DAYS")
    insert_off_main("abandoned", f"{table.name}.branch_abandoned")
    roll_back_an_insert("old_rollback")
    stage("old_staged")
    picked = stage("picked")
    call(spark, table, "rewrite_data_files", ", options => map('rewrite-all', 'true')")
    call(spark, table, "cherrypick_snapshot", f", snapshot_id => {named['picked']}")
    table.rows += picked
    history.pass_days(20)

    table.delete(spark, 3)
    alter("CREATE BRANCH by_count WITH SNAPSHOT RETENTION 2 SNAPSHOTS")
    alter("CREATE BRANCH by_age WITH SNAPSHOT RETENTION 10 DAYS")
    named["fork"] = history.newest()
    for branch in ("by_count", "by_age"):
        for number in range(2):
            insert_off_main(f"{branch}_{number}", f"{table.name}.branch_{branch}")
    table.insert(spark)
    call(spark, table, "rewrite_manifests")
    history.pass_days(4)

    table.delete(spark, 4, 9)
    alter("CREATE TAG recent RETAIN 10 DAYS")
    compute_statistics()
    roll_back_an_insert("young_rollback")
    stage("young_staged")
    table.insert(spark)
    history.plant(*OLD_ORPHANS, *HIDDEN, LONE_CHECKSUM)
    history.pass_days(2)
    history.plant(*YOUNG_ORPHANS)
    history.pass_days(2)
    return named


@dataclass
class Oracle:
    history: History
    named: dict
    outcome: Outcome
    ids: dict
    """The rows that Spark read before any vacuum, at each snapshot, branch and tag that it keeps."""


@pytest.fixture(scope="module")
def oracle(spark, catalog, database, tmp_path_factory):
    table = Iceberg(catalog)
    table.schema = NARROW
    history = History(table, database)
    named = write_four_weeks(spark, history)
    with history.restored_afterwards(tmp_path_factory.mktemp("oracle") / "aside"):
        outcome = sparks_outcome(spark, history)
    return Oracle(history, named, outcome, ids_at(spark, table, [*outcome.snapshots, *outcome.refs]))


@pytest.fixture
def history(oracle, tmp_path):
    """The table as Spark wrote it, for each test anew."""
    rows = list(oracle.history.table.rows)
    with oracle.history.restored_afterwards(tmp_path / "aside"):
        yield oracle.history
    oracle.history.table.rows = rows


def with_checksum(name):
    path = Path(name)
    return {name, str(path.with_name(f".{path.name}.crc"))}


@pytest.mark.parametrize("reached_by", ["catalog", "database"])
def test_iceberg_vacuum_equals_sparks(request, oracle, history, reached_by):
    target = [*history.table.target[:-1], request.getfixturevalue(reached_by)]
    oldest_logged = f"metadata/{Path(history.metadata()['metadata-log'][0]['metadata-file']).name}"
    snapshots, planned = history.snapshots(), vacuum(*target, "--dry-run")
    ours, sparks = outcome_of(history, lambda: vacuum(*target)), oracle.outcome

    assert (ours.snapshots, ours.refs, ours.statistics) == (sparks.snapshots, sparks.refs, sparks.statistics)
    # Spark does not list a name that starts with a dot, so a checksum whose file is gone stays for ever.
    assert ours.deleted - sparks.deleted == {LONE_CHECKSUM}
    # The expiry's own commit pushes this file out of the metadata log, after we have decided what is due.
    assert sparks.deleted - ours.deleted == with_checksum(oldest_logged)
    assert outcome_of(history, lambda: vacuum(*target)).deleted == with_checksum(oldest_logged)

    assert (planned["files"], planned["versions_expired"]) == (len(ours.deleted), len(snapshots - ours.snapshots))
    # The history has a case of each rule.
    kinds = {"data", "delete", "orphan", "manifest", "manifest_list", "statistics", "metadata", "checksum"}
    assert set(planned["kinds"]) == kinds
    assert sorted(planned["refs_expired"]) == ["abandoned", "outlived"]
    expired = {name for name, snapshot in oracle.named.items() if snapshot not in ours.snapshots}
    assert expired == {"abandoned", "old_rollback", "old_staged", "picked"}
    assert set(OLD_ORPHANS) <= ours.deleted and {*HIDDEN, *YOUNG_ORPHANS} <= history.files()


def test_engines_read_every_kept_snapshot_and_go_on_writing(oracle, history, catalog, spark, trino):
    table = history.table
    assert vacuum(*table.target)["versions_expired"] > 0
    assert oracle.ids["main"] == written_ids(table)
    assert ids_at(spark, table, oracle.ids) == oracle.ids
    assert ids_at(trino, table, oracle.ids) == oracle.ids
    assert ids_in_pyiceberg(load(catalog, table), oracle.ids) == oracle.ids

    # A snapshot that stayed staged through the vacuum can still be published.
    call(spark, table, "publish_changes", ", wap_id => 'young_staged'")
    staged = set(oracle.ids[oracle.named["young_staged"]]) - set(oracle.ids["main"])
    table.rows += [row for row in load(catalog, table).scan().to_arrow().to_pylist() if row["id"] in staged]
    assert len(table.rows) == len(oracle.ids["main"]) + 6
    go_on_writing(table, catalog, spark, trino)


def go_on_writing(table, catalog, spark, trino):
    first, last = table.rows[0]["id"], table.rows[-1]["id"]
    table.insert(spark)
    table.insert(trino)
    load(catalog, table).append(table.next_arrow())
    table.delete(spark, first)
    table.delete(trino, last)
    assert_rows(table, spark, trino)
    assert ids_in_pyiceberg(load(catalog, table), ["main"]) == {"main": written_ids(table)}


def test_what_only_spark_takes(iceberg, catalog, database, spark, tmp_path):
    """These are a file outside the table's folder, an open plan's snapshot, and an idle stream's offsets."""
    iceberg.schema = NARROW
    table = RestCatalog("tests", uri=catalog).create_table(iceberg.identifier, NARROW)
    history = History(iceberg, database)
    outside = write(tmp_path / "outside.parquet", iceberg.next_arrow())
    table.add_files([f"file://{outside}"])
    table.overwrite(iceberg.next_arrow())
    table.append(iceberg.next_arrow())
    planned_on = history.newest()
    lakepress("plan", *iceberg.target, "--tasks", "1", "--out", tmp_path / "plan.json")
    table.append(iceberg.next_arrow())
    table.append(iceberg.next_arrow(), snapshot_properties={"flink.job-id": "idle"})
    of_the_stream = history.newest()
    table.append(iceberg.next_arrow())
    head = history.newest()
    history.pass_days(6)

    with history.restored_afterwards(tmp_path / "aside"):
        notices = " ".join(vacuum(*iceberg.target)["notices"])
        assert history.snapshots() == {planned_on, of_the_stream, head} and outside.exists()
        assert all(each in notices for each in ("outside its folder", "a plan", "--retired-writer idle"))
    assert sparks_outcome(spark, history).snapshots == {head} and not outside.exists()


def test_merged_manifests_and_position_deletes(iceberg, catalog, spark, trino, duckdb):
    def counts():
        kinds = ("manifests WHERE content = 0", "data_files", "delete_files")
        return [len(iceberg.metadata(spark, kind, "1")) for kind in kinds]

    iceberg.schema = NARROW
    properties = "'write.delete.mode' = 'merge-on-read', 'write.delete.granularity' = 'partition'"
    iceberg.create(spark, f"PARTITIONED BY (part) TBLPROPERTIES ({properties})")
    # Each partition gets two files of six rows. The ids of one partition are three apart.
    for engine in (spark, trino):
        iceberg.insert_rows(engine, [row for _ in range(3) for row in batch(next(iceberg.batches))])
    # Each of Spark's delete files names both data files of its partition, and each of Trino's names one.
    for number in range(5):
        iceberg.delete(spark, 3 * number, 18 + 3 * number)
        iceberg.delete(trino, 1 + 3 * number)
    spark.sql(f"ALTER TABLE {iceberg.name} UNSET TBLPROPERTIES ('write.delete.granularity')")
    iceberg.insert(spark, 9)
    for _ in range(10):
        load(catalog, iceberg).append(iceberg.next_arrow())
    assert counts() == [21, 63, 10]

    assert upkeep_of(compact(*iceberg.target, *NO_REWRITE)) == {"manifests", "position_deletes"}
    # The three writers give their manifests different Avro schemas, which stay apart.
    assert counts() == [3, 63, 2]
    assert vacuum(*iceberg.target, "--retain", "0s", "--force")["kinds"]["delete"]["files"] == 10
    assert_rows_and_filters(iceberg, spark, trino, duckdb)
    assert ids_in_pyiceberg(load(catalog, iceberg), ["main"]) == {"main": written_ids(iceberg)}
    go_on_writing(iceberg, catalog, spark, trino)


def ids_in_deltalake(url, version=None):
    table = DeltaTable(url, version, storage_options=OPTIONS)
    return sorted(QueryBuilder().register("t", table).execute("SELECT id FROM t").read_all()["id"].to_pylist())


def is_of_a_checkpoint(name):
    return "checkpoint" in name or name.endswith(".crc")


def leave_only_our_checkpoint(delta, *flags):
    """The log then has that checkpoint and its own commit, so no reader can go around it."""

    def remove(names):
        for name in names:
            delta.bucket.delete(f"{delta.short_name}/_delta_log/{name}")

    remove(filter(is_of_a_checkpoint, delta.log()))
    assert upkeep_of(compact(*delta.target, *flags)) == {"checkpoint"}
    assert ids_in_deltalake(delta.url) == written_ids(delta)
    (checkpoint,) = checkpoints(delta)
    version = checkpoint[:20]
    remove(name for name in delta.log() if name[:20].isdigit() and name < version)
    assert [name for name in delta.log() if name[:20].isdigit()] == [checkpoint, f"{version}.json"]


def test_checkpoint_of_trinos_table(delta, trino, sail, duckdb):
    delta.create(trino, f"WITH (location = '{delta.url}', partitioned_by = ARRAY['part'], checkpoint_interval = 2)")
    delta.insert(trino, 2)
    delta.delete(trino, 1)
    leave_only_our_checkpoint(delta)
    assert_rows_and_filters(delta, trino, sail, duckdb)
    # Trino builds its checkpoint on ours. DuckDB 1.5.5 fails on the timestamps in any checkpoint of Trino's.
    assert_checkpoint_by(trino, delta, 2)
    assert_rows(delta, trino, sail)


def test_checkpoint_of_deltalakes_table(delta, trino, sail, duckdb):
    write_with_deltalake(delta, 3, partition_by=["part"], configuration={"delta.checkpointInterval": "2"})
    delta.register(trino)
    leave_only_our_checkpoint(delta)
    assert_rows_and_filters(delta, trino, sail, duckdb)
    before = checkpoints(delta)
    write_with_deltalake(delta, 2)
    assert checkpoints(delta) > before
    assert_rows(delta, trino, sail, duckdb)


@pytest.mark.parametrize("policy", ["classic", "v2"])
def test_checkpoint_with_deletion_vectors(delta, trino, sail, duckdb, policy):
    delta.schema = NARROW
    properties = f"{VECTORS}, 'delta.checkpointInterval' = '2', 'delta.checkpointPolicy' = '{policy}'"
    delta.create(sail, f"USING delta LOCATION '{delta.url}' TBLPROPERTIES ({properties})")
    delta.insert(sail, 2)
    delta.delete(sail, 1, 8)
    delta.delete(sail, 9)
    readers = [sail, duckdb]
    # Trino 434 has no V2 checkpoints.
    if policy == "classic":
        delta.register(trino)
        readers.append(trino)
    leave_only_our_checkpoint(delta, *NO_REWRITE)
    assert_rows_and_filters(delta, *readers)
    delta.delete(sail, 2)
    assert_checkpoint_by(sail, delta, 2)
    assert_rows(delta, *readers)


@pytest.mark.parametrize("has_vectors", [False, True])
def test_engines_read_every_kept_delta_version(delta, trino, sail, duckdb, tmp_path, has_vectors):
    """The table is vacuumed on disk, where its files can be made old, and then moved to the bucket."""
    folder, ids = tmp_path / "table", {}

    def note_version():
        ids[DeltaTable(folder).version()] = written_ids(delta)

    delta.schema = NARROW
    properties = f"'delta.checkpointInterval' = '2', 'delta.enableDeletionVectors' = '{str(has_vectors).lower()}'"
    delta.create(sail, f"USING delta LOCATION 'file://{folder}' TBLPROPERTIES ({properties})")
    delta.insert(sail, 2)
    delta.delete(sail, 1)
    compact(folder)
    delta.insert(sail)
    delta.delete(sail, 2)
    for path in [path for path in (folder / "_delta_log").iterdir() if is_of_a_checkpoint(path.name)]:
        path.unlink()
    backdate_tombstones(folder, 40)
    assert upkeep_of(compact(folder, *NO_REWRITE)) == {"checkpoint"}
    backdate_files(folder, 40)
    # The log will begin with this version.
    note_version()
    for step in (lambda: delta.delete(sail, 3), lambda: compact(folder), lambda: delta.insert(sail)):
        step()
        note_version()

    vacuumed = vacuum(folder)
    assert (vacuumed["versions_expired"], vacuumed["versions_kept"]) == (min(ids), len(ids))
    assert {"data", "log"} <= set(vacuumed["kinds"]) and ("delete" in vacuumed["kinds"]) == has_vectors
    for path in filter(Path.is_file, folder.rglob("*")):
        delta.bucket.put(f"{delta.short_name}/{path.relative_to(folder)}", path.read_bytes())
    assert ids_at(sail, delta, ids) == ids
    assert ids_at(duckdb, delta, ids) == ids
    assert {version: ids_in_deltalake(delta.url, version) for version in ids} == ids
    # Trino 434 has no time travel in Delta, and does not write a table with deletion vectors.
    delta.register(trino)
    assert_rows(delta, trino)
    if not has_vectors:
        assert_checkpoint_by(trino, delta, 2)
        write_with_deltalake(delta, 1)
    sail.sql(f"CREATE TABLE {delta.name}_moved USING delta LOCATION '{delta.url}'")
    delta.insert(sail, into=f"{delta.name}_moved")
    assert_rows(delta, trino, sail, duckdb)
