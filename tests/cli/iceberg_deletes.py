"""Iceberg's delete files, written and applied by the spec: pyiceberg writes none, and reads only one kind."""

import io
import json
import uuid

import fastavro
import pyarrow as pa
from icebergs import ADDED, DATA, EQUALITIES, POSITIONS, field_id, totals
from places import encoded
from pyiceberg.table.snapshots import Operation, Snapshot, Summary
from pyiceberg.table.update import AddSnapshotUpdate, AssertRefSnapshotId, SetSnapshotRefUpdate

FILE_PATH, POS = 2147483546, 2147483545
UUID = {"type": "fixed", "name": "uuid_fixed", "size": 16, "logicalType": "uuid"}


def required(id, name, kind):
    return {"name": name, "type": kind, "field-id": id}


def optional(id, name, kind):
    return required(id, name, ["null", kind]) | {"default": None}


def record(name, *fields):
    return {"type": "record", "name": name, "fields": list(fields)}


def array(id, kind):
    return {"type": "array", "items": kind, "element-id": id}


def bounds(key, value):
    pair = record(f"k{key}_v{value}", required(key, "key", "int"), required(value, "value", "bytes"))
    return {"type": "array", "logicalType": "map", "items": pair}


FIELD_SUMMARY = record(
    "r508",
    required(509, "contains_null", "boolean"),
    optional(518, "contains_nan", "boolean"),
    optional(510, "lower_bound", "bytes"),
    optional(511, "upper_bound", "bytes"),
)
MANIFEST_FILE = record(
    "manifest_file",
    required(500, "manifest_path", "string"),
    required(501, "manifest_length", "long"),
    required(502, "partition_spec_id", "int"),
    required(517, "content", "int"),
    required(515, "sequence_number", "long"),
    required(516, "min_sequence_number", "long"),
    required(503, "added_snapshot_id", "long"),
    required(504, "added_files_count", "int"),
    required(505, "existing_files_count", "int"),
    required(506, "deleted_files_count", "int"),
    required(512, "added_rows_count", "long"),
    required(513, "existing_rows_count", "long"),
    required(514, "deleted_rows_count", "long"),
    optional(507, "partitions", array(508, FIELD_SUMMARY)),
)


def manifest_entry(partition_type):
    """For partitions of int, long, string and one uuid."""
    fields = [(field.field_id, field.name, str(field.field_type)) for field in partition_type.fields]
    partition = [optional(id, name, UUID if kind == "uuid" else kind) for id, name, kind in fields]
    file = record(
        "r2",
        required(134, "content", "int"),
        required(100, "file_path", "string"),
        required(101, "file_format", "string"),
        required(102, "partition", record("r102", *partition)),
        required(103, "record_count", "long"),
        required(104, "file_size_in_bytes", "long"),
        optional(125, "lower_bounds", bounds(126, 127)),
        optional(128, "upper_bounds", bounds(129, 130)),
        optional(135, "equality_ids", array(136, "int")),
        optional(143, "referenced_data_file", "string"),
    )
    return record(
        "manifest_entry",
        required(0, "status", "int"),
        optional(1, "snapshot_id", "long"),
        optional(3, "sequence_number", "long"),
        optional(4, "file_sequence_number", "long"),
        required(2, "data_file", file),
    )


def write_avro(table, schema, records, header):
    buffer = io.BytesIO()
    fastavro.writer(buffer, schema, records, "deflate", metadata={key: str(value) for key, value in header.items()})
    return table.put(f"{table.load().location()}/metadata/{uuid.uuid4()}.avro", buffer.getvalue()), buffer.tell()


def write_file(table, content, rows, partition, spec):
    """Returns a file for `commit`."""
    loaded, data = table.load(), encoded(rows)
    return {
        "spec": loaded.spec().spec_id if spec is None else spec,
        "content": content,
        "file_path": table.put(f"{loaded.location()}/data/{uuid.uuid4()}.parquet", data),
        "file_format": "PARQUET",
        "partition": partition or {},
        "record_count": len(rows),
        "file_size_in_bytes": len(data),
    }


def with_ids(table, columns):
    schema = table.load().schema().as_arrow()
    return pa.table(columns, pa.schema([schema.field(name) for name in columns]))


def data_file(table, rows, partition=None):
    return write_file(table, DATA, with_ids(table, rows.to_pydict()), partition, None)


def position_deletes(table, positions, partition=None, spec=None, hint=None):
    """`positions` are by path. A `hint` has the manifest say which files are meant: by "bounds" or by "reference"."""
    pairs = sorted((path, position) for path, each in positions.items() for position in each)
    fields = [("file_path", pa.string(), FILE_PATH), ("pos", pa.int64(), POS)]
    schema = pa.schema([pa.field(name, kind, False, {"PARQUET:field_id": str(id)}) for name, kind, id in fields])
    hints = {
        None: {},
        "reference": {"referenced_data_file": min(positions)},
        "bounds": {
            "lower_bounds": [{"key": FILE_PATH, "value": min(positions).encode()}],
            "upper_bounds": [{"key": FILE_PATH, "value": max(positions).encode()}],
        },
    }
    rows = pa.table([list(column) for column in zip(*pairs, strict=True)], schema=schema)
    return write_file(table, POSITIONS, rows, partition, spec) | hints[hint]


def equality_deletes(table, columns, partition=None, spec=None, keys=None):
    """All columns are keys, unless `keys` names some."""
    rows = with_ids(table, columns)
    ids = [field_id(rows.field(name)) for name in keys or columns]
    return write_file(table, EQUALITIES, rows, partition, spec) | {"equality_ids": ids}


def commit(table, *files):
    """Adds the files in one snapshot, and returns their paths."""
    loaded, id = table.load(), uuid.uuid4().int >> 65
    parent, sequence = loaded.current_snapshot(), loaded.metadata.last_sequence_number + 1
    manifests = [
        {"content": 0, "sequence_number": 0, "min_sequence_number": 0} | each for each in table.manifests(parent)
    ]
    for spec_id, is_deletes in sorted({(file["spec"], file["content"] != DATA) for file in files}):
        own = [file for file in files if (file["spec"], file["content"] != DATA) == (spec_id, is_deletes)]
        spec = loaded.specs()[spec_id]
        header = {
            "schema": loaded.schema().model_dump_json(),
            "schema-id": loaded.schema().schema_id,
            "partition-spec": json.dumps(json.loads(spec.model_dump_json())["fields"]),
            "partition-spec-id": spec_id,
            "format-version": 2,
            "content": "deletes" if is_deletes else "data",
        }
        entries = [{"status": ADDED, "data_file": file} for file in own]
        path, length = write_avro(table, manifest_entry(spec.partition_type(loaded.schema())), entries, header)
        manifests.append(
            {f"{status}_{unit}_count": 0 for status in ("existing", "deleted") for unit in ("files", "rows")}
            | {"manifest_path": path, "manifest_length": length, "partition_spec_id": spec_id}
            | {"content": int(is_deletes), "sequence_number": sequence, "min_sequence_number": sequence}
            | {"added_snapshot_id": id, "added_files_count": len(own)}
            | {"added_rows_count": sum(file["record_count"] for file in own)}
        )
    parent_id = parent and parent.snapshot_id
    header = {"snapshot-id": id, "sequence-number": sequence, "format-version": 2}
    path, _ = write_avro(table, MANIFEST_FILE, manifests, header)
    snapshot = Snapshot(
        snapshot_id=id,
        parent_snapshot_id=parent_id,
        sequence_number=sequence,
        manifest_list=path,
        schema_id=loaded.schema().schema_id,
    )
    operation = Operation.OVERWRITE if any(file["content"] == DATA for file in files) else Operation.DELETE
    summary = Summary(operation, **{key: str(value) for key, value in totals(table.live(snapshot)).items()})
    updates = (
        AddSnapshotUpdate(snapshot=snapshot.model_copy(update={"summary": summary})),
        SetSnapshotRefUpdate(ref_name="main", type="branch", snapshot_id=id),
    )
    table.catalog.client.commit_table(loaded, (AssertRefSnapshotId(ref="main", snapshot_id=parent_id),), updates)
    return [file["file_path"] for file in files]


def applies(delete, data):
    if delete.content == POSITIONS:
        is_meant = delete.file.get("referenced_data_file") in (None, data.path)
        return is_meant and data.sequence <= delete.sequence and data.partition == delete.partition
    return data.sequence < delete.sequence and (data.partition == delete.partition or not delete.file["partition"])


def rows_by_id(table, entry):
    rows = table.parquet(entry).read()
    ids = [field_id(field) for field in rows.schema]
    return [dict(zip(ids, row.values(), strict=True)) for row in rows.to_pylist()]


def surviving(table, snapshot=None):
    """The rows that no delete covers, under the current names of the top-level columns."""
    fields, live = table.load().schema().fields, table.live(snapshot)
    deletes = [(entry, rows_by_id(table, entry)) for entry in live if entry.content != DATA]
    for data in (entry for entry in live if entry.content == DATA):
        rows = dict(enumerate(rows_by_id(table, data)))
        for delete, keys in (each for each in deletes if applies(each[0], data)):
            if delete.content == POSITIONS:
                gone = {key[POS] for key in keys if key[FILE_PATH] == data.path}
            else:
                ids = delete.file["equality_ids"]
                wanted = {repr([key[id] for id in ids]) for key in keys}
                gone = {position for position, row in rows.items() if repr([row.get(id) for id in ids]) in wanted}
            rows = {position: row for position, row in rows.items() if position not in gone}
        yield from ({field.name: row.get(field.field_id) for field in fields} for row in rows.values())


def read(table, snapshot=None):
    """In the form of `Iceberg.rows`."""
    return sorted(map(repr, surviving(table, snapshot)))
