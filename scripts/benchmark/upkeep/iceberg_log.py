"""Writes a history as Iceberg's metadata, in format 2, with the files that Java's writer leaves by default."""

import io
import json
import random
import zlib
from collections import Counter
from dataclasses import dataclass
from datetime import date
from functools import cache
from pathlib import Path
from typing import Any

import fastavro
from pyiceberg.conversions import to_bytes
from pyiceberg.io.pyarrow import pyarrow_to_schema
from pyiceberg.manifest import (
    MANIFEST_LIST_FILE_SCHEMAS,
    data_file_with_partition,
    manifest_entry_schema_with_data_file,
)
from pyiceberg.partitioning import PartitionField, PartitionSpec
from pyiceberg.transforms import DayTransform, IdentityTransform
from pyiceberg.types import IntegerType
from pyiceberg.utils.schema_conversion import AvroSchemaConversion

from . import history
from .history import TARGET_BYTES, Commit, File, Original, loosened, new_uuid, write

RULES = history.Rules("data/seen_day={day}/region={region}", dead_days=5, orphan_days=3)
MANIFESTS_TO_MERGE, MANIFEST_BYTES, LOGGED_METADATA = 100, 8 * 2**20, 100
RECORDS_IN_A_BLOCK = 128
"""About the 64 kB of Java's blocks."""
EXISTING, ADDED, DELETED = range(3)

SCHEMA = pyarrow_to_schema(history.SCHEMA)
SPEC = PartitionSpec(
    PartitionField(2, 1000, DayTransform(), "seen_day"), PartitionField(3, 1001, IdentityTransform(), "region")
)
ENTRY: Any = AvroSchemaConversion().iceberg_to_avro(
    manifest_entry_schema_with_data_file(2, data_file_with_partition(SPEC.partition_type(SCHEMA), 2)), "manifest_entry"
)
LISTED: Any = AvroSchemaConversion().iceberg_to_avro(MANIFEST_LIST_FILE_SCHEMAS[2], "manifest_file")
PARSED_DATA_FILE, PARSED_LISTED = fastavro.parse_schema(ENTRY["fields"][-1]["type"]), fastavro.parse_schema(LISTED)
FIELDS = json.loads(SPEC.model_dump_json())["fields"]
MANIFEST_HEADER = {
    "avro.schema": json.dumps(ENTRY),
    "schema": SCHEMA.model_dump_json(),
    "partition-spec": json.dumps(FIELDS),
    "partition-spec-id": "0",
    "content": "data",
}


def encoded(schema: Any, value: object) -> bytes:
    buffer = io.BytesIO()
    fastavro.schemaless_writer(buffer, schema, value)
    return buffer.getvalue()


@cache
def long(number: int) -> bytes:
    return encoded("long", number)


def avro_file(header: dict[str, str], records: list[bytes]) -> bytes:
    """Takes records that are encoded, since merges write the same ones millions of times."""
    sync = random.randbytes(16)
    header = header | {"avro.codec": "deflate", "format-version": "2"}
    parts = [b"Obj\x01", encoded({"type": "map", "values": "string"}, header), sync]
    for start in range(0, len(records), RECORDS_IN_A_BLOCK):
        block = records[start : start + RECORDS_IN_A_BLOCK]
        packed = zlib.compress(b"".join(block), 3, -15)
        parts += [long(len(block)), long(len(packed)), packed, sync]
    return b"".join(parts)


@cache
def after_the_path(original: Original) -> bytes:
    """Returns the encoded fields of a `data_file` that follow its content and its path."""

    def by_column(values: list[Any]) -> list[dict[str, Any]]:
        return [{"key": key, "value": value} for key, value in enumerate(values, 1)]

    def bounds(end: int) -> list[dict[str, Any]]:
        kinds: dict[str, Any] = {field.name: field.field_type for field in SCHEMA.fields}
        return by_column([to_bytes(kind, original.bounds[name][end]) for name, kind in kinds.items()])

    columns = len(SCHEMA.fields)
    data_file = {
        "content": 0,
        "file_path": "",
        "file_format": "PARQUET",
        "partition": {"seen_day": original.day, "region": original.region},
        "record_count": original.rows,
        "file_size_in_bytes": original.size,
        "column_sizes": by_column([original.size // columns] * columns),
        "value_counts": by_column([original.rows] * columns),
        "null_value_counts": by_column([0] * columns),
        "nan_value_counts": [{"key": SCHEMA.find_field("amount").field_id, "value": 0}],
        "lower_bounds": bounds(0),
        "upper_bounds": bounds(1),
        "split_offsets": [4],
        "sort_order_id": 0,
    }
    return encoded(PARSED_DATA_FILE, data_file)[2:]


@dataclass(frozen=True, slots=True)
class Entry:
    file: File
    sequence_number: int
    data_file: bytes
    as_existing: bytes
    """The whole entry, as every later manifest has it."""


@dataclass(frozen=True)
class Manifest:
    live: list[Entry]
    size: int
    listed: bytes
    """Its record in a manifest list."""


class Writer:
    """Writes into `table`, which is to be read at `location`."""

    def __init__(self, table: Path, location: str) -> None:
        self.folder, self.location, self.uuid = table / "metadata", location, new_uuid()
        self.folder.mkdir(parents=True)
        self.manifests: list[Manifest] = []
        self.snapshot_id = self.sequence_number = self.time_ms = 0
        self.totals = Counter[str]()
        self.snapshots: list[str] = []
        self.snapshot_log: list[str] = []
        self.metadata_log: list[dict[str, object]] = []

    def put(self, name: str, content: bytes) -> str:
        write(self.folder / name, content, self.time_ms)
        return f"{self.location}/metadata/{name}"

    def commit(self, commit: Commit) -> None:
        parent = self.snapshot_id
        self.snapshot_id, self.time_ms = random.getrandbits(63), commit.time_ms
        self.sequence_number += 1
        removed = set(commit.removed)
        kept = [self.without(removed, manifest) for manifest in self.manifests if manifest.live]
        self.manifests = self.merged([self.manifest([self.entry(file) for file in commit.added], []), *kept])

        header = {"avro.schema": json.dumps(LISTED), "snapshot-id": str(self.snapshot_id)}
        manifest_list = avro_file(header, [manifest.listed for manifest in self.manifests])
        snapshot = {
            "sequence-number": self.sequence_number,
            "snapshot-id": self.snapshot_id,
            **({"parent-snapshot-id": parent} if parent else {}),
            "timestamp-ms": self.time_ms,
            "summary": self.summary(commit),
            "manifest-list": self.put(f"snap-{self.snapshot_id}-1-{new_uuid()}.avro", manifest_list),
            "schema-id": 0,
        }
        self.snapshots.append(json.dumps(snapshot, separators=(",", ":")))
        self.snapshot_log.append(json.dumps({"timestamp-ms": self.time_ms, "snapshot-id": self.snapshot_id}))
        path = self.put(f"{self.sequence_number:05}-{new_uuid()}.metadata.json", self.metadata().encode())
        self.metadata_log.append({"timestamp-ms": self.time_ms, "metadata-file": path})

    def entry(self, file: File) -> Entry:
        path = f"{self.location}/{file.name}".encode()
        data_file = long(0) + long(len(path)) + path + loosened(after_the_path(file.original))
        start = self.start_of_entry(EXISTING, self.sequence_number)
        return Entry(file, self.sequence_number, data_file, start + data_file)

    def start_of_entry(self, status: int, sequence_number: int) -> bytes:
        """A new entry inherits its two sequence numbers. Each optional field begins with whether it is set."""
        number = long(0) if status == ADDED else long(1) + long(sequence_number)
        return long(status) + long(1) + long(self.snapshot_id) + number * 2

    def manifest(self, live: list[Entry], deleted: list[Entry]) -> Manifest:
        added = [entry for entry in live if entry.sequence_number == self.sequence_number]
        existing = [entry for entry in live if entry.sequence_number < self.sequence_number]
        records = [self.start_of_entry(ADDED, 0) + entry.data_file for entry in added]
        records += [entry.as_existing for entry in existing]
        records += [self.start_of_entry(DELETED, entry.sequence_number) + entry.data_file for entry in deleted]
        content = avro_file(MANIFEST_HEADER, records)

        originals = {entry.file.original for entry in live + deleted}
        days = sorted((original.day - date(1970, 1, 1)).days for original in originals)
        regions = sorted(original.region for original in originals)
        ends = [[to_bytes(IntegerType(), day) for day in days], [region.encode() for region in regions]]
        listed = {
            "manifest_path": self.put(f"{new_uuid()}-m0.avro", content),
            "manifest_length": len(content),
            "partition_spec_id": 0,
            "content": 0,
            "sequence_number": self.sequence_number,
            "min_sequence_number": min((entry.sequence_number for entry in live), default=self.sequence_number),
            "added_snapshot_id": self.snapshot_id,
            "partitions": [
                {"contains_null": False, "contains_nan": False, "lower_bound": each[0], "upper_bound": each[-1]}
                for each in ends
            ],
        }
        for status, entries in {"added": added, "existing": existing, "deleted": deleted}.items():
            listed[f"{status}_files_count"] = len(entries)
            listed[f"{status}_rows_count"] = sum(entry.file.original.rows for entry in entries)
        return Manifest(live, len(content), encoded(PARSED_LISTED, listed))

    def without(self, removed: set[File], manifest: Manifest) -> Manifest:
        deleted = [entry for entry in manifest.live if entry.file in removed] if removed else []
        if not deleted:
            return manifest
        return self.manifest([entry for entry in manifest.live if entry.file not in removed], deleted)

    def merged(self, manifests: list[Manifest]) -> list[Manifest]:
        """Packs them into bins, from the oldest. The bin of the newest is merged only once it has a hundred."""
        bins: list[list[Manifest]] = []
        size = MANIFEST_BYTES
        for manifest in reversed(manifests):
            if size + manifest.size > MANIFEST_BYTES:
                bins.insert(0, [])
                size = 0
            bins[0].insert(0, manifest)
            size += manifest.size
        result = []
        for number, members in enumerate(bins):
            is_due = len(members) >= (MANIFESTS_TO_MERGE if number == 0 else 2)
            result += [self.manifest([entry for each in members for entry in each.live], [])] if is_due else members
        return result

    def summary(self, commit: Commit) -> dict[str, str]:
        summary = {"operation": "replace" if commit.removed else "append", "spark.app.id": "local-1700000000000"}
        for change, files, sign in (("added", commit.added, 1), ("deleted", commit.removed, -1)):
            amounts = {
                "data-files": len(files),
                "records": sum(file.original.rows for file in files),
                "files-size": sum(file.original.size for file in files),
            }
            self.totals.update({name: sign * amount for name, amount in amounts.items()})
            summary |= {f"{change}-{name}": str(amount) for name, amount in amounts.items() if amount}
        summary |= {f"total-{name}": str(amount) for name, amount in self.totals.items()}
        summary |= {f"total-{name}": "0" for name in ("delete-files", "position-deletes", "equality-deletes")}
        return summary | {
            "engine-name": "spark",
            "engine-version": "3.5.10",
            "iceberg-version": "Apache Iceberg 1.10.2",
        }

    def metadata(self) -> str:
        document = {
            "format-version": 2,
            "table-uuid": self.uuid,
            "location": self.location,
            "last-sequence-number": self.sequence_number,
            "last-updated-ms": self.time_ms,
            "last-column-id": SCHEMA.highest_field_id,
            "current-schema-id": 0,
            "schemas": [json.loads(MANIFEST_HEADER["schema"])],
            "default-spec-id": 0,
            "partition-specs": [{"spec-id": 0, "fields": FIELDS}],
            "last-partition-id": SPEC.last_assigned_field_id,
            "default-sort-order-id": 0,
            "sort-orders": [{"order-id": 0, "fields": []}],
            "properties": {
                "write.parquet.compression-codec": "zstd",
                "write.target-file-size-bytes": str(TARGET_BYTES),
            },
            "current-snapshot-id": self.snapshot_id,
            "refs": {"main": {"snapshot-id": self.snapshot_id, "type": "branch"}},
            "metadata-log": self.metadata_log[-LOGGED_METADATA:],
        }
        snapshots, log = ",".join(self.snapshots), ",".join(self.snapshot_log)
        return f'{json.dumps(document)[:-1]},"snapshots":[{snapshots}],"snapshot-log":[{log}]}}'


def live_files(metadata_path: str) -> list[str]:
    """Returns the paths of the current snapshot's files, whoever wrote it."""

    def records(url: str, fields: list[dict[str, Any]], name: str) -> list[Any]:
        with open(local(url), "rb") as file:
            return list(fastavro.reader(file, {"type": "record", "name": name, "fields": fields}))

    metadata = json.loads(Path(local(metadata_path)).read_text())
    (head,) = (each for each in metadata["snapshots"] if each["snapshot-id"] == metadata["current-snapshot-id"])
    data_file = {"type": "record", "name": "r2", "fields": [{"name": "file_path", "type": "string"}]}
    fields: list[dict[str, Any]] = [{"name": "status", "type": "int"}, {"name": "data_file", "type": data_file}]
    return [
        local(entry["data_file"]["file_path"])
        for listed in records(head["manifest-list"], [{"name": "manifest_path", "type": "string"}], "manifest_file")
        for entry in records(listed["manifest_path"], fields, "manifest_entry")
        if entry["status"] != DELETED
    ]


def local(url: str) -> str:
    return "/" + url.removeprefix("file:").lstrip("/")
