"""Delta logs with a past: commits that were made days ago, and checkpoints of every kind, built from the protocol."""

import json
import os
import uuid

import pyarrow as pa
import pyarrow.parquet as pq
from deltas import Delta, identity, now, of_kind, removal
from places import encoded

DAY = 86_400_000
LOG = "_delta_log/"
LAST_CHECKPOINT = f"{LOG}_last_checkpoint"
TEXT, LONG, MAP = pa.string(), pa.int64(), pa.map_(pa.string(), pa.string())
VECTOR = pa.struct(
    {"storageType": TEXT, "pathOrInlineDv": TEXT, "offset": pa.int32(), "sizeInBytes": pa.int32(), "cardinality": LONG}
)
FILE = {"path": TEXT, "partitionValues": MAP, "size": LONG, "dataChange": pa.bool_(), "deletionVector": VECTOR}
COLUMNS = {
    "add": FILE | {"modificationTime": LONG, "stats": TEXT},
    "remove": FILE | {"deletionTimestamp": LONG},
    "metaData": {
        "id": TEXT,
        "format": pa.struct({"provider": TEXT, "options": MAP}),
        "schemaString": TEXT,
        "partitionColumns": pa.list_(TEXT),
        "configuration": MAP,
    },
    "protocol": {
        "minReaderVersion": pa.int32(),
        "minWriterVersion": pa.int32(),
        "readerFeatures": pa.list_(TEXT),
        "writerFeatures": pa.list_(TEXT),
    },
    "sidecar": {"path": TEXT, "sizeInBytes": LONG, "modificationTime": LONG},
    "checkpointMetadata": {"version": LONG},
}


def ago(days):
    return now() - int(days * DAY)


def commit_name(version):
    return f"{LOG}{version:020}.json"


def checkpoint_name(version):
    return f"{LOG}{version:020}.checkpoint.parquet"


def removed(action, days):
    """The action that removed an added file so many days ago. With None it has no time."""
    remove = removal(action["add"])["remove"]
    del remove["deletionTimestamp"]
    return {"remove": remove | ({} if days is None else {"deletionTimestamp": ago(days)})}


def as_parquet(actions, columns=COLUMNS):
    kinds = {kind for action in actions for kind in action} | {"add", "remove"}
    schema = pa.schema({kind: pa.struct(fields) for kind, fields in columns.items() if kind in kinds})
    return encoded(pa.Table.from_pylist(actions, schema))


def as_lines(actions):
    return "\n".join(map(json.dumps, actions)).encode()


class AgedDelta(Delta):
    def names(self):
        return set(self.place.files())

    def age(self, name, days):
        """Only a file on disk can be made older."""
        os.utime(self.place.folder / name, (ago(days) / 1000,) * 2)

    def put(self, name, days, data=b"anything"):
        self.place.put(name, data)
        self.age(name, days)
        return name

    def dated(self, days):
        """Makes every file at least so many days old."""
        for name in self.names():
            if (self.place.folder / name).stat().st_mtime * 1000 > ago(days):
                self.age(name, days)
        return self

    def state(self, tombstones_since=0):
        """The actions that a checkpoint of the latest version holds. It needs every JSON commit."""
        newest = {}
        for actions in self.log().values():
            for action in actions:
                ((kind, body),) = action.items()
                if kind in ("add", "remove", "metaData", "protocol"):
                    newest[identity(body) if "path" in body else kind] = action
        since = tombstones_since
        return [each for each in newest.values() if each.get("remove", {}).get("deletionTimestamp", since) >= since]

    def sidecar(self, actions):
        name, data = f"{uuid.uuid4()}.parquet", as_parquet(actions)
        self.place.put(f"{LOG}_sidecars/{name}", data)
        return {"sidecar": {"path": name, "sizeInBytes": len(data), "modificationTime": now()}}

    def checkpoint(self, kind="classic", actions=None, sidecars=None):
        """Writes a checkpoint of the latest version, and names it in `_last_checkpoint`."""
        version, actions = self.version(), actions or self.state()
        stem, last = f"{LOG}{version:020}.checkpoint", {"version": version, "size": len(actions)}
        if kind == "classic":
            self.place.put(f"{stem}.parquet", as_parquet(actions))
        elif kind == "parts":
            last["parts"] = 2
            for part in (1, 2):
                self.place.put(f"{stem}.{part:010}.{2:010}.parquet", as_parquet(actions[part - 1 :: 2]))
        else:
            files = [action for action in actions if action.keys() & {"add", "remove"}]
            others = [action for action in actions if action not in files]
            top = [{"checkpointMetadata": {"version": version}}, *others, *(sidecars or [self.sidecar(files)])]
            ending, encode = {"v2 json": ("json", as_lines), "v2 parquet": ("parquet", as_parquet)}[kind]
            self.place.put(f"{stem}.{uuid.uuid4()}.{ending}", encode(top))
        self.place.put(LAST_CHECKPOINT, json.dumps(last).encode())
        return self

    def in_checkpoint(self, version, kind):
        rows = pq.read_table(pa.BufferReader(self.place.files()[checkpoint_name(version)]))
        return [body for body in of_kind(kind, rows.to_pylist(maps_as_pydicts="strict")) if body]

    def drop_log_before(self, version):
        for name in self.names():
            if name.startswith(f"{LOG}0") and int(name[len(LOG) :][:20]) < version:
                self.place.delete(name)
        return self
