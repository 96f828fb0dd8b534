"""`vacuum` is compared with Spark's procedures. The engines then read what it has kept, and what `compact` has tidied."""

import json
from dataclasses import dataclass
from pathlib import Path

import pyarrow as pa
import pytest
from agreement import assert_rows, assert_rows_and_filters
from deltalake import DeltaTable, QueryBuilder, write_deltalake
from histories import History
from lakes import as_json, compact, lakepress, write
from pyiceberg.catalog.rest import RestCatalog
from rows import SCHEMA
from tables import Iceberg

NARROW = pa.schema(SCHEMA.field(name) for name in ("id", "part", "label"))
OLD_ORPHANS = ["data/part=a/old.parquet", "data/part=gone/old.parquet", "metadata/old-m0.avro", "old.txt"]
HIDDEN = ["_SUCCESS", "data/_temporary/old.parquet", "data/.old.parquet"]
YOUNG_ORPHANS = ["data/part=a/young.parquet", "metadata/young-m0.avro"]
LONE_CHECKSUM = "data/part=a/.lost.parquet.crc"
OPTIONS = {"allow_http": "true"}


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
    relation, clause = table.relation(engine), "FOR VERSION AS OF" if engine.name == "trino" else "VERSION AS OF"
    scans = [f"SELECT {number}, id FROM {relation} {clause} {each!r}" for number, each in enumerate(versions)]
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
