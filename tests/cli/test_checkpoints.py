"""The Delta checkpoints that `compact` writes. deltalake reads them with the commits before them gone."""

import io
import json
from datetime import UTC, date, datetime
from decimal import Decimal

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from delta_logs import COLUMNS, LAST_CHECKPOINT, LOG, AgedDelta, ago, as_parquet, checkpoint_name, commit_name, removed
from deltas import clustering, fields_of, legacy, mapped, protocol, stored, visits
from lakes import compact, notices
from places import InBucket, OnDisk
from proxy import error

# No data file is due with these.
NO_REWRITE = ["--min-files", "1000"]
AS_JSON, AS_STRUCT = "delta.checkpoint.writeStatsAsJson", "delta.checkpoint.writeStatsAsStruct"


@pytest.fixture
def table(tmp_path):
    return AgedDelta(OnDisk(tmp_path / "lake"))


def every(versions, **properties):
    return {"delta.checkpointInterval": str(versions)} | properties


def checkpoints(table):
    return sorted(int(name[len(LOG) :][:20]) for name in table.names() if ".checkpoint." in name)


def last_checkpoint(table):
    return json.loads(table.place.files()[LAST_CHECKPOINT])


def checkpointed(table, *flags):
    """Writes a checkpoint and nothing else, then drops the log before it. Returns its version."""
    before, version = table.names(), table.version()
    document = compact(table.url, *NO_REWRITE, *flags)
    assert not notices(document)
    assert table.names() - {LAST_CHECKPOINT} == before - {LAST_CHECKPOINT} | {checkpoint_name(version)}
    data = table.place.files()[checkpoint_name(version)]
    assert last_checkpoint(table) == {
        "version": version,
        "size": pq.read_metadata(io.BytesIO(data)).num_rows,
        "sizeInBytes": len(data),
        "numOfAddFiles": len(table.in_checkpoint(version, "add")),
    }
    table.drop_log_before(version)
    return version


def test_a_commit_that_takes_the_checkpoints_turn_writes_it(place):
    table = AgedDelta(place).create(properties=every(3))
    rows = table.commit(table.new_file(visits(0))).commit(table.new_file(visits(1))).rows()
    (report,) = compact(table.url)["tables"]
    size = sum(len(table.place.files()[commit_name(version)]) for version in range(4))
    assert report["upkeep"] == [{"kind": "checkpoint", "files_in": 4, "bytes_in": size, "files_out": 1}]
    assert checkpoints(table) == [3] and len(table.in_checkpoint(3, "remove")) == 2
    assert table.drop_log_before(3).rows() == rows
    table.append(visits(2)).open().create_checkpoint()
    assert len(table.drop_log_before(4).ids()) == 60


def test_a_missed_checkpoint_is_made_up_once_and_not_by_a_dry_run(table):
    table.create(*table.new_files(1))
    for _ in range(9):
        table.commit()
    assert "upkeep" not in compact(table.url)["tables"][0]
    table.commit().commit()
    assert compact(table.url, "--dry-run")["tables"][0]["upkeep"][0]["files_in"] == 12
    assert checkpoints(table) == []
    assert checkpointed(table) == 11
    assert "upkeep" not in compact(table.commit().url)["tables"][0] and checkpoints(table) == [11]


@pytest.mark.parametrize("base", [None, "ours", "classic", "parts", "v2 json", "v2 parquet"])
def test_files_and_tombstones_are_carried_over(table, base):
    expired, young, undated, back, later, deleted = files = table.new_files(6)
    features = protocol("deletionVectors", *["v2Checkpoint"] * (base or "").startswith("v2"))
    table.create(*files, protocol=features, properties=every(2))
    table.commit(removed(expired, 8), removed(young, 6), removed(undated, None), removed(back, 1))
    table.delete_rows(deleted["add"], [1, 2], "relative")
    if base == "ours":
        checkpointed(table)
    elif base:
        table.checkpoint(base).drop_log_before(2)
    rows = table.commit(back).commit(removed(later, 0)).rows()
    version = checkpointed(table)
    assert table.rows() == rows and len(rows) == 38
    tombstones = table.in_checkpoint(version, "remove")
    assert sorted(each["path"] for each in tombstones) == sorted(
        each["add"]["path"] for each in (young, undated, later, deleted)
    )
    assert all(each["deletionTimestamp"] > ago(7) for each in tombstones)
    is_v2 = "v2Checkpoint" in features["writerFeatures"]
    assert table.in_checkpoint(version, "checkpointMetadata") == [{"version": version, "tags": None}] * is_v2


def test_transactions_domains_tags_and_row_ids_are_carried_over(table):
    def txn(app, version, days):
        return {"txn": {"appId": app, "version": version, "lastUpdated": days and ago(days)}}

    def domain(name, is_removed):
        return {"domainMetadata": {"domain": name, "configuration": "{}", "removed": is_removed}}

    extras = {"tags": {"a": "b", "c": None}, "baseRowId": 7, "defaultRowCommitVersion": 0, "clusteringProvider": "x"}
    file = table.new_file(visits(0), **extras)
    properties = every(1, **{"delta.setTransactionRetentionDuration": "interval 5 days"})
    first = [
        txn("moved", 1, 1),
        txn("idle", 2, 6),
        txn("undated", 3, None),
        domain("gone", False),
        clustering([["id"]]),
    ]
    table.create(file, *first, protocol=protocol("domainMetadata", "clustering"), properties=properties).commit()
    checkpointed(table)
    version = checkpointed(table.commit(txn("moved", 4, 1), domain("gone", True)))
    assert {each["appId"]: each["version"] for each in table.in_checkpoint(version, "txn")} == {
        "moved": 4,
        "undated": 3,
    }
    assert table.in_checkpoint(version, "domainMetadata") == [clustering([["id"]])["domainMetadata"]]
    assert table.in_checkpoint(version, "add") == [file["add"] | {"deletionVector": None}]
    assert table.open().transaction_version("moved") == 4


@pytest.mark.parametrize(
    ("versions", "properties"),
    [
        (legacy(1, 3), {"delta.constraints.positive": "id >= 0"}),
        (legacy(2, 6), {}),
        (protocol("checkpointProtection"), {"delta.requireCheckpointProtectionBeforeVersion": "1"}),
        (protocol("inCommitTimestamp"), {"delta.enableInCommitTimestamps": "true"}),
    ],
)
def test_tables_with_rules_for_their_writers(table, versions, properties):
    table.create(*table.new_files(), protocol=versions, properties=every(1, **properties), inCommitTimestamp=ago(1))
    rows = table.commit(inCommitTimestamp=ago(0)).rows()
    (written,) = table.in_checkpoint(checkpointed(table), "protocol")
    assert {key: value for key, value in written.items() if value is not None} == versions
    assert table.rows() == rows


MOMENT = datetime(2025, 1, 2, 3, 4, 5, 678000, UTC)
VALUES = {
    "small": pa.scalar(7, pa.int8()),
    "price": pa.scalar(Decimal("12.50"), pa.decimal128(10, 2)),
    "day": date(2025, 1, 2),
    "seen": pa.scalar(MOMENT, pa.timestamp("us", "UTC")),
    "text": 'a "b" é',
}


def with_properties(table, **properties):
    (metadata,) = table.in_checkpoint(checkpoints(table)[-1], "metaData")
    return table.commit({"metaData": metadata | {"configuration": every(1, **properties)}})


def test_statistics_change_their_form_as_the_table_asks(table):
    rows = visits(0, **VALUES, place={"zone": 3}, flag=True, tags=[1])
    table.create(fields=fields_of(rows), properties=every(1, **{AS_STRUCT: "true"}))
    table.append(rows)
    table.place.delete(checkpoint_name(1))
    table.place.delete(LAST_CHECKPOINT)
    bounds = rows.select(list(VALUES)).to_pylist()[0]
    (both,) = table.in_checkpoint(checkpointed(table), "add")
    assert both["stats"] == table.last("add")[0]["stats"]
    assert both["stats_parsed"]["minValues"] == bounds | {"id": 0, "user": 0, "kind": "buy", "place": {"zone": 3}}
    assert (both["stats_parsed"]["numRecords"], both["stats_parsed"]["nullCount"]["kind"]) == (20, 6)

    (as_struct,) = table.in_checkpoint(checkpointed(with_properties(table, **{AS_JSON: "false"})), "add")
    assert "stats" not in as_struct and as_struct["stats_parsed"] == both["stats_parsed"]
    assert len(table.query("SELECT id FROM t WHERE price = 12.5 AND id < 5")) == 5

    (as_text,) = table.in_checkpoint(checkpointed(with_properties(table)), "add")
    highest = json.loads(as_text["stats"], parse_float=Decimal)["maxValues"]
    assert "stats_parsed" not in as_text and datetime.fromisoformat(highest["seen"]) == MOMENT
    assert (highest["id"], highest["price"], highest["day"]) == (19, Decimal("12.50"), "2025-01-02")


def test_statistics_that_do_not_fit_their_columns_are_unknown(table):
    odd = ['{"numRecords": 20, "minValues": {"id": "x", "user": 3}, "nullCount": {"id": {"a": 1}}}', "{", "[]", None]
    files = [table.new_file(visits(number), stats=stats) for number, stats in enumerate(odd)]
    table.create(*files, properties=every(1, **{AS_STRUCT: "true"})).commit()
    parsed = {add["stats"]: add["stats_parsed"] for add in table.in_checkpoint(checkpointed(table), "add")}
    assert parsed.pop(odd[0])["minValues"] == {"id": None, "user": 3, "kind": None}
    assert parsed == dict.fromkeys(odd[1:])


def test_int96_bounds_of_an_older_checkpoint_keep_their_year(table):
    end = datetime(9999, 12, 31, tzinfo=UTC)
    rows = pa.table({"seen": pa.array([end], pa.timestamp("us", "UTC"))})
    table.create(table.new_file(rows), fields=fields_of(rows), properties=every(1))
    typed = {"stats_parsed": pa.struct({"numRecords": pa.int64(), "maxValues": pa.struct(rows.schema)})}
    stats = {"stats": None, "stats_parsed": {"numRecords": 1, "maxValues": {"seen": end}}}
    actions = [{"add": each["add"] | stats} if "add" in each else each for each in table.state()]
    old = pq.read_table(io.BytesIO(as_parquet(actions, COLUMNS | {"add": COLUMNS["add"] | typed})))
    pq.write_table(old, table.place.folder / checkpoint_name(0), use_deprecated_int96_timestamps=True)
    (add,) = table.in_checkpoint(checkpointed(table.commit()), "add")
    assert datetime.fromisoformat(json.loads(add["stats"])["maxValues"]["seen"]) == end


def test_partition_values_of_each_type_under_their_physical_names(table):
    values = {
        "date": ("2025-01-02", date(2025, 1, 2)),
        "timestamp": ("2025-01-02 03:04:05.678", MOMENT),
        "boolean": ("true", True),
        "decimal(5,2)": ("1.50", Decimal("1.50")),
        "string": ("007", "007"),
        "integer": ("", None),
        "long": (None, None),
    }
    keys = [mapped(f"key{id}", kind, id) for id, kind in enumerate(values, 2)]
    texts, typed = ({f"col-{id}": pair[side] for id, pair in enumerate(values.values(), 2)} for side in (0, 1))
    rows = pa.table([[1, 2]], pa.schema([stored(1, pa.int64())]))
    file = table.new_file(rows, partitionValues=texts, stats='{"numRecords": 2, "minValues": {"col-1": 1}}')
    mapping = {"delta.columnMapping.mode": "name", "delta.columnMapping.maxColumnId": "8", AS_STRUCT: "true"}
    options = {"protocol": legacy(2, 5), "partition_by": [key["name"] for key in keys]}
    table.create(file, fields=[mapped("id", "long", 1), *keys], properties=every(1, **mapping), **options)
    for _ in range(2):
        (add,) = table.in_checkpoint(checkpointed(table.commit()), "add")
        assert (add["partitionValues"], add["partitionValues_parsed"]) == (texts, typed)
        assert add["stats_parsed"]["minValues"] == {"col-1": 1} and table.ids() == [1, 2]


def test_more_files_than_one_batch_holds(table):
    (file,) = table.new_files(1)
    files = [{"add": file["add"] | {"path": f"{n}.parquet", "partitionValues": {"p": "1"}}} for n in range(5000)]
    options = {"fields": fields_of(visits(0, p=1)), "partition_by": ["p"]}
    real = {"add": file["add"] | {"partitionValues": {"p": "2"}}}
    table.create(real, *files, properties=every(1, **{AS_STRUCT: "true"}), **options).commit(removed(files[0], 0))
    checkpointed(table, "--partitions", "p=2")
    version = checkpointed(table.commit(removed(files[1], 0)), "--partitions", "p=2")
    assert {add["stats_parsed"]["numRecords"] for add in table.in_checkpoint(version, "add")} == {20}
    assert len(table.open().file_uris()) == 4999


def test_a_commit_that_readers_disagree_on_gets_no_checkpoint(table):
    (file,) = table.new_files(1)
    table.create(file, properties=every(1)).commit(file, removed(file, 0))
    (notice,) = notices(compact(table.url))
    assert "both adds and removes" in notice and checkpoints(table) == []


def test_hadoops_checksum_of_the_old_hint_goes(table):
    table.create(*table.new_files(1), properties=every(1)).checkpoint().commit()
    stale = table.put(f"{LOG}._last_checkpoint.crc", 0)
    compact(table.url)
    assert last_checkpoint(table)["version"] == 1 and stale not in table.names()


@pytest.fixture
def remote(bucket):
    """A table on S3 whose next commit is a checkpoint's turn."""
    table = AgedDelta(InBucket(bucket))
    return table.create(*table.new_files(), properties=every(1))


def is_checkpoint(request):
    return request.action == "put" and ".checkpoint." in request.key


@pytest.mark.parametrize("name", [".checkpoint.", "_last_checkpoint"])
def test_a_checkpoint_that_fails_is_a_warning_and_the_commit_stands(remote, proxy, name):
    rows = remote.rows()
    proxy.rule = lambda request: error(403, "AccessDenied") if request.action == "put" and name in request.key else None
    document = compact(remote.url, *proxy.flags)
    (notice,) = notices(document)
    assert "checkpoint" in notice and document["tables"][0]["commit"] == "1"
    assert LAST_CHECKPOINT not in remote.names() and remote.rows() == rows


def test_a_rivals_checkpoint_is_not_overwritten(remote, proxy):
    left = []
    proxy.rule = lambda request: left.append(remote.checkpoint().place.files()) if is_checkpoint(request) else None
    document = compact(remote.url, *proxy.flags)
    assert [remote.place.files()] == left and not notices(document) and "upkeep" not in document["tables"][0]


def test_the_hint_is_not_moved_backwards(remote, proxy):
    def rule(request):
        if is_checkpoint(request):
            remote.commit().checkpoint()

    proxy.rule = rule
    compact(remote.url, *proxy.flags)
    assert checkpoints(remote) == [1, 2] and last_checkpoint(remote)["version"] == 2


def test_one_request_finds_that_none_is_due(bucket, proxy):
    table = AgedDelta(InBucket(bucket))
    compact(table.create(*table.new_files()).url, *proxy.flags)
    is_commit = [each.action == "put" and each.key.endswith(commit_name(1)) for each in proxy.requests]
    later = [each for each in proxy.requests[is_commit.index(True) + 1 :] if "_delta_log" in each.path]
    # The other one reads the commit back.
    assert len(later) == 2 and checkpoints(table) == []
