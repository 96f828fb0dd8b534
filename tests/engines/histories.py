"""Makes tables on disk old, and looks at an Iceberg table's files, its metadata and its row in the catalog."""

import json
import os
import shutil
from contextlib import closing, contextmanager
from pathlib import Path

import psycopg2

DAY_MS = 86_400_000


def backdate_files(folder, days):
    for path in folder.rglob("*"):
        os.utime(path, ns=(path.stat().st_mtime_ns - days * DAY_MS * 10**6,) * 2)


def backdate_tombstones(folder, days):
    """Those in a Delta table's commits, and not those in its checkpoints."""
    for path in (folder / "_delta_log").glob("*.json"):
        actions = [json.loads(line) for line in path.read_text().splitlines()]
        for tombstone in (action["remove"] for action in actions if "remove" in action):
            tombstone["deletionTimestamp"] -= days * DAY_MS
        path.write_text("".join(json.dumps(action) + "\n" for action in actions))


class History:
    def __init__(self, table, database):
        self.table, self.database = table, database

    def catalog(self, statement, *values):
        with closing(psycopg2.connect(self.database)) as connection, connection, connection.cursor() as cursor:
            cursor.execute(f"{statement} WHERE table_name = %s", [*values, self.table.short_name])
            return cursor.fetchone() if cursor.description else None

    def pointer(self):
        return self.catalog("SELECT metadata_location FROM iceberg_tables")[0]

    def metadata_file(self):
        return Path(self.pointer().removeprefix("file:"))

    def metadata(self):
        return json.loads(self.metadata_file().read_text())

    def folder(self):
        return self.metadata_file().parents[1]

    def files(self):
        folder = self.folder()
        return {str(path.relative_to(folder)) for path in folder.rglob("*") if path.is_file()}

    def snapshots(self):
        return {snapshot["snapshot-id"] for snapshot in self.metadata()["snapshots"]}

    def newest(self):
        return max(self.metadata()["snapshots"], key=lambda snapshot: snapshot["sequence-number"])["snapshot-id"]

    def plant(self, *names):
        for name in names:
            path = self.folder() / name
            path.parent.mkdir(exist_ok=True)
            path.write_text("No snapshot names this file.")

    def pass_days(self, days):
        """Moves the times of all files, and those in the current metadata, into the past."""
        path, metadata = self.metadata_file(), self.metadata()
        for item in metadata["snapshots"] + metadata["snapshot-log"] + metadata["metadata-log"]:
            item["timestamp-ms"] -= days * DAY_MS
        metadata["last-updated-ms"] -= days * DAY_MS
        path.write_text(json.dumps(metadata))
        path.with_name(f".{path.name}.crc").unlink(missing_ok=True)
        backdate_files(self.folder(), days)

    @contextmanager
    def restored_afterwards(self, aside):
        """The state folder, which lies beside the table's, is left alone."""
        folder, pointer = self.folder(), self.pointer()
        shutil.copytree(folder, aside)
        try:
            yield
        finally:
            shutil.rmtree(folder)
            shutil.move(aside, folder)
            self.catalog("UPDATE iceberg_tables SET metadata_location = %s", pointer)
