"""Writes a history as a Delta log, with a checkpoint for every hundred commits."""

import json
from functools import cache
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
from deltalake import DeltaTable, Schema

from . import history
from .history import DAY_MS, TARGET_BYTES, Commit, File, Original, backdate, loosened, new_uuid, write

RULES = history.Rules("day={day}/region={region}", dead_days=8, orphan_days=7)
"""The retention of 7 days counts from a file's removal, which is on the day after it was written."""
CHECKPOINT_INTERVAL = 100
TOMBSTONE_MS = 7 * DAY_MS
PARTITIONS = ["day", "region"]

TEXT, NUMBER, FLAG = pa.string(), pa.int64(), pa.bool_()
TEXTS = pa.map_(TEXT, TEXT)
OF_A_FILE = {"path": TEXT, "partitionValues": TEXTS, "size": NUMBER, "dataChange": FLAG}
ACTIONS = pa.schema(
    {
        "add": pa.struct(OF_A_FILE | {"modificationTime": NUMBER, "stats": TEXT}),
        "remove": pa.struct(OF_A_FILE | {"deletionTimestamp": NUMBER, "extendedFileMetadata": FLAG}),
        "metaData": pa.struct(
            {
                "id": TEXT,
                "format": pa.struct({"provider": TEXT, "options": TEXTS}),
                "schemaString": TEXT,
                "partitionColumns": pa.list_(TEXT),
                "configuration": TEXTS,
                "createdTime": NUMBER,
            }
        ),
        "protocol": pa.struct({"minReaderVersion": pa.int32(), "minWriterVersion": pa.int32()}),
    }
)

Action = dict[str, dict[str, Any]]


@cache
def statistics(original: Original) -> bytes:
    columns = [name for name in original.bounds if name not in PARTITIONS]
    document = {
        "numRecords": original.rows,
        "minValues": {name: original.bounds[name][0] for name in columns},
        "maxValues": {name: original.bounds[name][1] for name in columns},
        "nullCount": dict.fromkeys(columns, 0),
    }
    return json.dumps(document, separators=(",", ":"), default=lambda time: f"{time:%FT%T.%f}"[:-3] + "Z").encode()


def described(file: File, commit: Commit) -> dict[str, Any]:
    values = {"day": str(file.original.day), "region": file.original.region}
    return {"path": file.name, "partitionValues": values, "size": file.original.size, "dataChange": not commit.removed}


def creation(time_ms: int) -> list[Action]:
    metadata = {
        "id": new_uuid(),
        "format": {"provider": "parquet", "options": {}},
        "schemaString": Schema.from_arrow(pa.schema(history.COLUMNS | {"day": pa.date32()})).to_json(),
        "partitionColumns": PARTITIONS,
        "configuration": {"delta.targetFileSize": str(TARGET_BYTES)},
        "createdTime": time_ms,
    }
    return [{"protocol": {"minReaderVersion": 1, "minWriterVersion": 2}}, {"metaData": metadata}]


class Writer:
    def __init__(self, table: Path) -> None:
        self.folder, self.version = table / "_delta_log", -1
        self.folder.mkdir(parents=True)
        self.checkpointed = ACTIONS.empty_table()
        self.since_checkpoint: list[Action] = []

    def commit(self, commit: Commit) -> None:
        self.version += 1
        time = commit.time_ms
        actions = creation(time) if self.version == 0 else []
        for file in commit.added:
            stats = loosened(statistics(file.original)).decode()
            actions.append({"add": described(file, commit) | {"modificationTime": time, "stats": stats}})
        removal = {"deletionTimestamp": time, "extendedFileMetadata": True}
        actions += [{"remove": described(file, commit) | removal} for file in commit.removed]
        info: Action = {"commitInfo": {"timestamp": time, "operation": "OPTIMIZE" if commit.removed else "WRITE"}}
        lines = [json.dumps(action, separators=(",", ":")) + "\n" for action in [info, *actions]]
        write(self.folder / f"{self.version:020}.json", "".join(lines).encode(), time)
        self.since_checkpoint += actions
        if self.version > 0 and self.version % CHECKPOINT_INTERVAL == 0:
            self.checkpoint(time)

    def checkpoint(self, time_ms: int) -> None:
        actions = pa.concat_tables([self.checkpointed, pa.Table.from_pylist(self.since_checkpoint, ACTIONS)])
        removed = pc.struct_field(actions["remove"], "path").drop_null()
        is_removed = pc.is_in(pc.struct_field(actions["add"], "path"), removed)
        is_expired = pc.less(pc.struct_field(actions["remove"], "deletionTimestamp"), time_ms - TOMBSTONE_MS)
        self.checkpointed = actions.filter(pc.invert(pc.or_(is_removed, is_expired.fill_null(False))))
        self.since_checkpoint = []
        path = self.folder / f"{self.version:020}.checkpoint.parquet"
        pq.write_table(self.checkpointed, path, store_schema=False)
        backdate(path, time_ms)
        hint = {"version": self.version, "size": len(self.checkpointed)}
        write(self.folder / "_last_checkpoint", json.dumps(hint).encode(), time_ms)


def live_files(table: Path) -> list[str]:
    return [f"{table}/{name}" for name in pa.table(DeltaTable(table).get_add_actions())["path"].to_pylist()]
