"""What `report` says of a Delta or Iceberg table's upkeep."""

import os
import shlex
import time
from pathlib import Path

import pytest
from catalogs import Sqlite
from deltas import Delta, removal
from iceberg_deletes import commit, position_deletes
from icebergs import visits
from lakes import as_json, lakepress, snapshot
from places import OnDisk
from proxy import error
from pyiceberg.table.update import AddSnapshotUpdate, SetSnapshotRefUpdate

GIB = 2**30
SHORT_RETENTION = {"history.expire.max-snapshot-age-ms": "1"}


def findings(*arguments, **options):
    return {each["kind"]: each for each in as_json("report", *arguments, **options)["findings"]}


def cure(finding, *flags, **options):
    program, *words = shlex.split(finding["command"])
    assert program == "lakepress"
    return as_json(*words, *flags, **options)


def path_of(url):
    return Path(url.removeprefix("file://"))


def orphan(folder, name="stray.parquet", days=30):
    (folder / name).write_bytes(bytes(5000))
    os.utime(folder / name, (time.time() - days * 86400,) * 2)


def overwritten(catalog, **properties):
    """A table with one live file, and the path of the file that it has replaced."""
    table = catalog.create(properties=SHORT_RETENTION | properties).append(visits(0))
    (old,) = table.files()
    table.load().overwrite(visits(1))
    return table, path_of(old.path)


def add_snapshots(table, count):
    """Each has a copy of the head's manifest list. One commit adds them all."""
    loaded, updates = table.load(), []
    head = loaded.current_snapshot()
    for number in range(1, count + 1):
        fields = {"snapshot_id": number, "parent_snapshot_id": head.snapshot_id}
        fields["sequence_number"] = head.sequence_number + 1
        fields["manifest_list"] = table.put(
            f"{loaded.location()}/metadata/snap-{number}.avro", table.get(head.manifest_list)
        )
        head = head.model_copy(update=fields)
        updates.append(AddSnapshotUpdate(snapshot=head))
    updates.append(SetSnapshotRefUpdate(ref_name="main", type="branch", snapshot_id=count))
    table.catalog.client.commit_table(loaded, (), tuple(updates))


def test_healthy_tables_have_no_finding(catalog, tmp_path):
    table = catalog.create(by=["region"], properties=SHORT_RETENTION).append(visits(0, "a"), visits(1, "b"))
    orphan(path_of(table.load().location()), days=1)
    delta = Delta(OnDisk(tmp_path / "delta")).append(visits(0).drop_columns("at"))
    for arguments in (table.arguments, [delta.url]):
        report = as_json("report", *arguments)
        assert (report["findings"], report["notices"]) == ([], [])
        assert report["tables"][0]["verdict"].startswith("Healthy")


def test_dead_files_and_orphans_have_the_bytes_that_their_command_frees(catalog, tmp_path):
    table, dead = overwritten(catalog)
    orphan(dead.parent)
    before = snapshot(tmp_path)
    found = findings(*table.arguments, "--price-storage", GIB / 1000, "--sort", "id")
    assert snapshot(tmp_path) == before
    assert (found["orphans"]["files"], found["orphans"]["bytes"]) == (1, 5000)
    assert found["orphans"]["money_per_month"] == pytest.approx(5)
    assert shlex.split(found["dead_files"]["command"]) == ["lakepress", "vacuum", *table.arguments]
    text = " ".join(lakepress("report", *table.arguments, "--price-storage", GIB / 1000).stdout.split())
    assert "[dead_files]" in text and "That is 4.9 KiB, and ~$5.00 a month. lakepress vacuum iceberg://" in text

    sizes = {path: path.stat().st_size for path in catalog.home.rglob("*") if path.is_file()}
    cure(found["dead_files"])
    freed = [size for path, size in sizes.items() if not path.exists()]
    assert (len(freed), sum(freed)) == (found["dead_files"]["files"] + 1, found["dead_files"]["bytes"] + 5000)
    assert not dead.exists() and findings(*table.arguments) == {}


def test_a_table_with_no_rows_left_still_has_dead_files(catalog):
    table, _ = overwritten(catalog)
    table.load().delete()
    assert "2 files of data" in findings(*table.arguments)["dead_files"]["message"]
    assert "[dead_files]" in lakepress("report", *table.arguments).stdout


def test_hundreds_of_snapshots_within_their_retention_and_past_it(catalog):
    table = catalog.create().append(visits(0))
    add_snapshots(table, 200)
    (finding,) = findings(*table.arguments).values()
    assert finding["kind"] == "too_many_snapshots" and "201 snapshots" in finding["message"]
    assert finding["files"] >= 200 and "--retain 1d" in finding["command"]
    assert "--force" in cure(finding, code=2)["errors"][0]
    cure(finding, "--force")

    table.load().transaction().set_properties(SHORT_RETENTION).commit_transaction()
    (finding,) = findings(*table.arguments).values()
    assert (finding["kind"], finding["files"]) == ("too_many_snapshots", 200) and "--retain" not in finding["command"]
    cure(finding)
    assert findings(*table.arguments) == {} and len(table.rows()) == 10


def test_many_manifests(catalog):
    table = catalog.create(by=["region"]).append(*(visits(number, f"r{number}", 1) for number in range(24)))
    finding = findings(*table.arguments, "--price-storage", 0, "--price-get", 1)["too_many_manifests"]
    assert finding["bytes"] == sum(manifest["manifest_length"] for manifest in table.manifests(table.head()))
    assert finding["money_per_month"] == pytest.approx(24 * 24 * 30 / 1000)
    cure(finding)
    assert "too_many_manifests" not in findings(*table.arguments)


def test_small_position_delete_files(catalog):
    table = catalog.create().append(visits(0, rows=100))
    (data,) = table.files()
    commit(table, *(position_deletes(table, {data.path: [row]}) for row in range(12)))
    finding = findings(*table.arguments)["small_delete_files"]
    assert finding["files"] == 12
    cure(finding)
    assert len(table.delete_files()) == 1 and "small_delete_files" not in findings(*table.arguments)


def test_delta_with_a_dead_file_an_orphan_and_no_checkpoint(tmp_path):
    table = Delta(OnDisk(tmp_path))
    old, new = table.new_files(2)
    removed = removal(old["add"])
    removed["remove"]["deletionTimestamp"] -= 30 * 86400 * 1000
    table.create(old).commit(removed, new)
    for _ in range(110):
        table.commit()
    orphan(Path(table.url))
    found = findings(Path(table.url).parent)
    assert list(found) == ["dead_files", "orphans", "missing_checkpoint"]
    assert (found["dead_files"]["bytes"], found["orphans"]["bytes"]) == (old["add"]["size"], 5000)
    cure(found["missing_checkpoint"])
    cure(found["orphans"])
    assert findings(table.url) == {} and len(table.ids()) == 20


def test_a_vacuum_that_would_be_refused_is_a_notice(catalog):
    table, _ = overwritten(catalog, **{"gc.enabled": "false"})
    report = as_json("report", *table.append(visits(2)).arguments)
    assert [each["kind"] for each in report["findings"]] == ["small_files"] and "gc.enabled" in report["notices"][0]


def test_a_vacuum_that_would_stop_is_a_finding(catalog):
    table = catalog.filled()
    table.io.delete(table.load().snapshots()[0].manifest_list)
    found = findings(*table.arguments)
    assert list(found) == ["vacuum_blocked", "small_files"] and "snap-" in found["vacuum_blocked"]["message"]


def test_only_a_report_of_the_whole_table_lists_it_and_that_needs_no_right_to(tmp_path, bucket, proxy):
    table = Sqlite(tmp_path, bucket, proxy).filled()
    root = table.load().location().split("/", 3)[3] + "/"

    def lists_tree(request):
        is_flat = request.action == "list" and "delimiter" not in request.query
        return is_flat and request.query["prefix"] == [root] and request.query.get("max-keys") != ["1"]

    assert "small_files" in findings(*table.arguments, "--partitions", "region=a")
    assert not any(map(lists_tree, proxy.requests))
    proxy.rule = lambda request: lists_tree(request) and error(403, "AccessDenied")
    report = as_json("report", *table.arguments)
    assert report["findings"][0]["kind"] == "small_files" and "not counted" in report["notices"][-1]
