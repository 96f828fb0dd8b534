"""Iceberg tables with a past, and what a vacuum must leave of them."""

import json
import os
import time
from pathlib import Path

from icebergs import DELETED, visits
from lakes import as_json
from pyiceberg.expressions import EqualTo

DAY = 86_400
AT_ONCE = ["--retain", "0", "--force"]


def replaced(catalog, times=4, **options):
    """Each snapshot but the first two takes a file away, or adds one."""
    table = catalog.create(by=["region"], **options).append(visits(0, "b"))
    for number in range(1, times):
        if number % 2:
            table.append(visits(number))
        else:
            table.load().delete(EqualTo("region", "a"))
    return table


def on_disk(path):
    return Path(path.removeprefix("file://"))


def folder(table):
    return on_disk(table.load().location())


def age(*paths, days):
    then = time.time() - days * DAY
    for path in paths:
        os.utime(path, (then, then))


def age_files(table, days=10):
    age(*folder(table).rglob("*"), days=days)


def plant(path, days=10, content=b"left behind"):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content)
    age(path, days=days)
    return path


def edit_metadata(table, change):
    """Changes the current metadata file in place."""
    path = table.load().metadata_location
    metadata = json.loads(table.get(path))
    change(metadata)
    table.put(path, json.dumps(metadata).encode())


def backdate(table, *days):
    """Gives the snapshots these ages, the oldest first, and returns their ids."""
    ids = [snapshot.snapshot_id for snapshot in table.load().snapshots()]
    times = {id: int((time.time() - each * DAY) * 1000) for id, each in zip(ids, days, strict=True)}

    def change(metadata):
        for item in metadata["snapshots"] + metadata["snapshot-log"]:
            item["timestamp-ms"] = times[item["snapshot-id"]]

    edit_metadata(table, change)
    return ids


def snapshot_ids(table):
    return [snapshot.snapshot_id for snapshot in table.load().snapshots()]


def stored(table):
    """The table's files, as its metadata would spell them."""
    start = table.load().location().removeprefix("file://") + "/"
    paths = (path for path in table.catalog.stored() if path.startswith(start))
    return {f"file://{path}" if path.startswith("/") else path for path in paths}


def reached(table):
    """Every file that the table names."""
    loaded = table.load()
    paths = {loaded.metadata_location, *(entry.metadata_file for entry in loaded.metadata.metadata_log)}
    for snapshot in loaded.snapshots():
        paths |= {snapshot.manifest_list, *(manifest["manifest_path"] for manifest in table.manifests(snapshot))}
        paths |= {entry.path for entry in table.entries(snapshot) if entry.status != DELETED}
    return paths


def vacuum(table, *flags, **options):
    return as_json("vacuum", *table.arguments, *flags, **options)


def vacuumed(table, *flags, read=lambda table, id: table.rows(snapshot=id)):
    """A vacuum that does as its dry run says, and after which every kept snapshot has the rows that it had."""
    rows, before, untouched = {id: read(table, id) for id in snapshot_ids(table)}, stored(table), table.catalog.stored()
    (planned,) = vacuum(table, *flags, "--dry-run")["tables"]
    assert table.catalog.stored() == untouched
    (done,) = vacuum(table, *flags)["tables"]
    assert done == planned | {"dry_run": False} and len(before - stored(table)) == done["files"]
    assert (done["versions_kept"], done["versions_expired"]) == (
        len(kept := snapshot_ids(table)),
        len(rows) - len(kept),
    )
    assert all(read(table, id) == rows[id] for id in kept)
    return done


def refused(table, *flags, code=2):
    """A vacuum that changes nothing. Returns its error."""
    before = table.catalog.stored(), table.load().metadata_location
    (error,) = vacuum(table, *flags, code=code)["errors"]
    assert (table.catalog.stored(), table.load().metadata_location) == before
    return error


def files_by_kind(result):
    return {kind: amount["files"] for kind, amount in result["kinds"].items()}
