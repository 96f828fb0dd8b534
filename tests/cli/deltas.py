"""Delta tables: written and read by deltalake, or built from the protocol for what it cannot write."""

import json
import os
import struct
import time
import uuid
import zlib
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.parquet as pq
from deltalake import DeltaTable, QueryBuilder, Schema, write_deltalake
from lakes import compact
from places import InBucket, encoded

Z85 = "0123456789abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ.-:+=^!/*?&<>()[]{}@%$#"
READER_FEATURES = {"catalogManaged", "columnMapping", "deletionVectors", "timestampNtz", "v2Checkpoint"}


def visits(number, rows=20, **constants):
    """Rows that no other number gives: `id` is unique."""
    ids = range(number * 1_000_000, number * 1_000_000 + rows)
    columns = {
        "id": ids,
        "user": [id * 7919 % 1009 for id in ids],
        "kind": [["view", "buy", None][id % 3] for id in ids],
    }
    return pa.table(columns | {name: pa.repeat(value, rows) for name, value in constants.items()})


def now():
    return time.time_ns() // 1_000_000


def z85(data):
    words = struct.iter_unpack(">I", data + bytes(-len(data) % 4))
    return "".join(Z85[word // 85**place % 85] for (word,) in words for place in range(4, -1, -1))


def bitmap(positions):
    """A magic number, and a portable Roaring bitmap of one bucket, in array and bitset containers."""
    blocks = {}
    for position in sorted(positions):
        blocks.setdefault(position >> 16, []).append(position & 0xFFFF)
    keys, offsets, containers = b"", b"", b""
    for key, values in blocks.items():
        keys += struct.pack("<HH", key, len(values) - 1)
        offsets += struct.pack("<I", 8 + 8 * len(blocks) + len(containers))
        if len(values) > 4096:
            containers += sum(1 << value for value in values).to_bytes(8192, "little")
        else:
            containers += struct.pack(f"<{len(values)}H", *values)
    return struct.pack("<IQIII", 1681511377, 1, 0, 12346, len(blocks)) + keys + offsets + containers


def framed(data):
    return struct.pack(">I", len(data)) + data + struct.pack(">I", zlib.crc32(data))


def protocol(*features, for_readers=()):
    readers = [name for name in features if name in READER_FEATURES] + list(for_readers)
    writers = {"minWriterVersion": 7, "writerFeatures": [*features, *for_readers]}
    return writers | ({"minReaderVersion": 3, "readerFeatures": readers} if readers else {"minReaderVersion": 1})


def legacy(reader, writer):
    return {"minReaderVersion": reader, "minWriterVersion": writer}


def fields_of(table):
    return json.loads(Schema.from_arrow(table.schema).to_json())["fields"]


def mapped(name, kind, id):
    """A field of a table with column mapping. A list of fields makes a struct."""
    kind = {"type": "struct", "fields": kind} if isinstance(kind, list) else kind
    metadata = {"delta.columnMapping.id": id, "delta.columnMapping.physicalName": f"col-{id}"}
    return {"name": name, "type": kind, "nullable": True, "metadata": metadata}


def stored(id, kind, prefix="col"):
    """That field as a data file has it."""
    return pa.field(f"{prefix}-{id}", kind, metadata={"PARQUET:field_id": str(id)})


def clustering(columns):
    configuration = json.dumps({"clusteringColumns": columns})
    return {"domainMetadata": {"domain": "delta.clustering", "configuration": configuration, "removed": False}}


def removal(add):
    repeated = {key: add[key] for key in ("path", "partitionValues", "size", "deletionVector") if key in add}
    return {"remove": repeated | {"deletionTimestamp": now(), "dataChange": True, "extendedFileMetadata": True}}


def of_kind(kind, actions):
    return [action[kind] for action in actions if kind in action]


def identity(file):
    vector = file.get("deletionVector") or {}
    return unquote(file["path"]), *(vector.get(key) for key in ("storageType", "pathOrInlineDv", "offset"))


class Delta:
    def __init__(self, place):
        self.place, self.url, self.options = place, place.url, None
        if isinstance(place, InBucket):
            keys = {name: os.environ[name] for name in ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_REGION")}
            self.options = keys | {"AWS_ENDPOINT_URL": place.bucket.endpoint, "AWS_ALLOW_HTTP": "true"}

    # Through deltalake.

    def open(self, version=None):
        return DeltaTable(self.url, version=version, storage_options=self.options)

    def append(self, *tables, **options):
        for table in tables:
            write_deltalake(self.url, table, mode="append", storage_options=self.options, **options)
        return self

    def query(self, sql, version=None):
        return pa.table(QueryBuilder().register("t", self.open(version)).execute(sql).read_all())

    def rows(self, version=None):
        """As text, so that NaN equals itself and the zeros differ."""
        return sorted(map(repr, self.query("SELECT * FROM t", version).to_pylist()))

    def ids(self):
        return sorted(self.query("SELECT id FROM t")["id"].to_pylist())

    # Through the files of the log.

    def log(self):
        """The actions of each JSON commit, by version."""
        names = {name: data for name, data in sorted(self.place.files().items()) if name.startswith("_delta_log/")}
        return {
            int(name[11:-5]): [json.loads(line) for line in data.splitlines()]
            for name, data in names.items()
            if name.endswith(".json") and name[11:-5].isdigit()
        }

    def version(self):
        return max(self.log(), default=-1)

    def last(self, kind):
        return of_kind(kind, self.log()[self.version()])

    def live(self):
        """The adds that stand, oldest first. It needs every JSON commit."""
        files = {}
        for actions in self.log().values():
            for remove in of_kind("remove", actions):
                del files[identity(remove)]
            files |= {identity(add): add for add in of_kind("add", actions)}
        return list(files.values())

    def read(self, add):
        data = self.place.files()[unquote(add["path"])]
        return pq.ParquetFile(pa.BufferReader(data), coerce_int96_timestamp_unit="us").read()

    def strays(self):
        """What lies in the table, and is neither of the log nor named by it."""
        named = {unquote(add["path"]) for actions in self.log().values() for add in of_kind("add", actions)}
        found = [name for name in self.place.files() if name not in named and not name.startswith("_delta_log/")]
        return found + self.place.unfinished()

    def commit(self, *actions, **info):
        lines = [{"commitInfo": {"timestamp": now(), "operation": "WRITE"} | info}, *actions]
        self.place.put(f"_delta_log/{self.version() + 1:020}.json", "\n".join(map(json.dumps, lines)).encode())
        return self

    def create(self, *actions, protocol=None, fields=None, partition_by=(), properties=None, **info):
        metadata = {
            "id": str(uuid.uuid4()),
            "format": {"provider": "parquet", "options": {}},
            "schemaString": json.dumps({"type": "struct", "fields": fields or fields_of(visits(0))}),
            "partitionColumns": list(partition_by),
            "configuration": properties or {},
        }
        return self.commit({"protocol": protocol or legacy(1, 2)}, {"metaData": metadata}, *actions, **info)

    def new_schema(self, fields, properties=None):
        """The action that changes the schema."""
        old = [each for actions in self.log().values() for each in of_kind("metaData", actions)][-1]
        schema = json.dumps({"type": "struct", "fields": fields})
        return {"metaData": old | {"schemaString": schema, "configuration": old["configuration"] | (properties or {})}}

    def new_file(self, table, data=None, **others):
        """Writes a data file, and gives the action that adds it."""
        name, data = f"part-{uuid.uuid4()}.parquet", data or encoded(table)
        self.place.put(name, data)
        facts = {"path": name, "size": len(data), "stats": json.dumps({"numRecords": len(table)})}
        return {"add": facts | {"partitionValues": {}, "modificationTime": now(), "dataChange": True} | others}

    def new_files(self, count=3):
        return [self.new_file(visits(number)) for number in range(count)]

    def delete_rows(self, add, positions, storage="inline"):
        """Commits a deletion vector for a file, in place of any that it had."""
        data, id = bitmap(positions), uuid.uuid4()
        vector = {"storageType": "i", "pathOrInlineDv": z85(data)}
        if storage != "inline":
            name = f"xy/deletion_vector_{id}.bin"
            decoy = framed(bitmap([0]))
            self.place.put(name, b"\x01" + decoy + framed(data))
            url = f"{self.url if self.options else 'file://' + self.url}/{name}"
            kind, path = {"relative": ("u", "xy" + z85(id.bytes)), "absolute": ("p", url)}[storage]
            vector = {"storageType": kind, "pathOrInlineDv": path, "offset": 1 + len(decoy)}
        vector |= {"sizeInBytes": len(data), "cardinality": len(positions)}
        stats = json.dumps(json.loads(add["stats"]) | {"tightBounds": False})
        return self.commit(removal(add), {"add": add | {"deletionVector": vector, "stats": stats}}, operation="DELETE")


def compacted(table, *flags, url=None):
    """Compacts, and checks what holds for every commit of ours."""
    rows, files, version = table.rows(), table.place.files(), table.version()
    document = compact(url or table.url, *flags)
    (report,), actions = document["tables"], table.log()[table.version()]
    assert (report["format"], report["commit"], table.version()) == ("delta", str(version + 1), version + 1)
    assert table.rows() == rows
    assert actions[0]["commitInfo"]["operation"] == "OPTIMIZE"
    adds, removes = of_kind("add", actions), of_kind("remove", actions)
    assert len(actions) == 1 + len(adds) + len(removes)
    assert {file["dataChange"] for file in adds + removes} == {False}
    after, outputs = table.place.files(), {unquote(add["path"]): add["size"] for add in adds}
    assert {name: after.get(name) for name in files} == files
    assert set(after) - set(files) == {*outputs, f"_delta_log/{version + 1:020}.json"}
    assert outputs == {name: len(after[name]) for name in outputs}
    totals, written = document["totals"], sum(json.loads(add["stats"])["numRecords"] for add in adds)
    assert (totals["files_in"], totals["files_out"], totals["rows"]) == (len(removes), len(adds), written)
    return document


def assert_settled(table, *flags):
    files = table.place.files()
    document = compact(table.url, *flags)
    assert (document["tables"][0]["commit"], document["totals"]["files_in"]) == (None, 0)
    assert table.place.files() == files
