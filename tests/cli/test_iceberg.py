"""Iceberg tables that pyiceberg wrote, as it reads them after a run."""

import json
import math
import re
import shlex
import uuid
from datetime import UTC, date, datetime, time
from decimal import Decimal

import pyarrow as pa
import pytest
from iceberg_deletes import commit, data_file, with_ids, write_file
from icebergs import DATA, field_id, visits
from lakes import as_json, by_path, events, lakepress, snapshot, statuses, write
from pyiceberg import transforms
from pyiceberg.expressions import EqualTo, GreaterThanOrEqual, IsNaN, IsNull, NotNull
from pyiceberg.types import DoubleType, LongType, StringType

everywhere = pytest.mark.parametrize("catalog", ["disk", "s3"], indirect=True)
UUIDS = [uuid.UUID(int=number).bytes for number in (1, 2**127, 2**128 - 1)]
TYPES = {
    "boolean": (pa.bool_(), [False, True, True]),
    "int": (pa.int32(), [-(2**31) + 8, -1, 2**31 - 1]),
    "long": (pa.int64(), [-(2**63) + 8, 0, 2**63 - 1]),
    "float": (pa.float32(), [-1.5, 0.25, 2.0**100]),
    # pyiceberg rounds a partition's double to a float, so it can filter only by those at the ends.
    "double": (pa.float64(), [-(2.0**100), 0.1, 3.5]),
    "cents": (pa.decimal128(9, 2), [Decimal("-1.28"), Decimal("0.00"), Decimal("1.28")]),
    "money": (pa.decimal128(18, 4), [Decimal("-99999999999999.0000"), Decimal("0.0001"), Decimal("3.2768")]),
    "huge": (pa.decimal128(38, 0), [Decimal(-(10**27)), Decimal(255), Decimal(10**27)]),
    "date": (pa.date32(), [date(1, 1, 1), date(1969, 12, 31), date(2025, 12, 19)]),
    "time": (pa.time64("us"), [time(0), time(12, 0, 0, 1), time(23, 59, 59, 999999)]),
    "local": (
        pa.timestamp("us"),
        [datetime(1969, 12, 31, 23, 59, 59, 9), datetime(1970, 1, 1), datetime(2025, 12, 19)],
    ),
    "instant": (pa.timestamp("us", "UTC"), [datetime(year, 12, 19, 5, tzinfo=UTC) for year in (1900, 2025, 2300)]),
    "string": (pa.string(), ["", "a/b=c %2F+", "é日本語🙂" * 4]),
    "binary": (pa.binary(), [b"", b"\x00/\x80", b"\xfe" + b"\xff" * 20]),
    "fixed": (pa.binary(3), [b"\x00\x00\x00", b"a/b", b"\xff\xff\xff"]),
    "uuid": (pa.uuid(), UUIDS),
}


def typed(names):
    """Three values and a null in each column."""
    return pa.table({name: pa.array([*TYPES[name][1], None], TYPES[name][0]) for name in names})


def numbered(rows, number):
    return rows.append_column("id", pa.array(range(number * 100, number * 100 + len(rows))))


def column(table, entry, name):
    return table.parquet(entry).read()[name].to_pylist()


def ordered(table, name="user", transform=None):
    """Descending, with nulls last."""
    table.load().update_sort_order().desc(name, transform or transforms.IdentityTransform()).commit()
    return table


def planned(table, where):
    return len(list(table.load().scan(where).plan_files()))


@everywhere
@pytest.mark.parametrize("version", ["1", "2"])
def test_one_replace_snapshot_and_the_past_stays_readable(catalog, version):
    table = catalog.filled(properties={"format-version": version})
    past = {each.snapshot_id: table.rows(snapshot=each.snapshot_id) for each in table.load().snapshots()}
    partitions = by_path(table.compact())
    assert {
        path: [each[key] for key in ("status", "code", "rows", "rows_deleted")] for path, each in partitions.items()
    } == {f"region={region}": ["compacted", "small_files", 20, 0] for region in "ab"}
    assert (len(table.files()), table.load().format_version) == (2, int(version))
    assert {id: table.rows(snapshot=id) for id in past} == past


@pytest.mark.parametrize("appends", [0, 1])
def test_a_table_that_was_upgraded_from_v1(catalog, appends):
    table = catalog.filled(properties={"format-version": "1"})
    with table.load().transaction() as transaction:
        transaction.upgrade_table_version(2)
    table.append(*[visits(4)] * appends).compact("--partitions", "region=a")
    assert [entry.sequence for entry in table.files()] == [0, 0, appends]


@everywhere
def test_pyiceberg_goes_on_appending_deleting_and_expiring(catalog):
    table = catalog.filled()
    table.compact()
    table.append(visits(4))
    table.load().delete("id = 3 or region = 'b'")
    loaded = table.load()
    loaded.maintenance.expire_snapshots().by_ids([each.snapshot_id for each in loaded.snapshots()[:-1]]).commit()
    table.run()
    ids = table.load().scan().to_arrow()["id"].to_pylist()
    assert sorted(ids) == [id for start in (0, 300, 400) for id in range(start, start + 10) if id != 3]
    assert (len(table.files()), len(table.load().snapshots())) == (1, 2)


def test_all_else_in_the_metadata_stays(catalog):
    table = ordered(catalog.filled(properties={"owner": "ann"}))
    head = table.head().snapshot_id
    table.load().manage_snapshots().create_tag(head, "audited", 10**12).create_branch(head, "trial").commit()
    table.append(visits(9), branch="trial")
    location = table.load().metadata_location
    before = json.loads(table.get(location)) | {"of-a-later-writer": [1]}
    before["refs"]["main"]["min-snapshots-to-keep"] = 7
    table.put(location, json.dumps(before).encode())
    table.compact()
    after = json.loads(table.get(table.load().metadata_location))
    before["refs"]["main"]["snapshot-id"] = after["current-snapshot-id"]
    changed = {key for key in before if before[key] != after.get(key)}
    assert changed - {"last-updated-ms"} == {
        "current-snapshot-id",
        "last-sequence-number",
        "snapshots",
        "snapshot-log",
        "metadata-log",
    }
    assert after["metadata-log"][-1] == {"metadata-file": location, "timestamp-ms": before["last-updated-ms"]}


def test_manifests_that_pyiceberg_merged_keep_their_other_files(catalog):
    table = catalog.filled(
        properties={"commit.manifest-merge.enabled": "true", "commit.manifest.min-count-to-merge": "1"}
    )
    assert len(table.manifests(table.head())) == 1
    table.compact("--partitions", "region=b")
    table.compact()
    assert len(table.files()) == 2


def test_an_empty_table_and_a_lone_file_are_left_alone(catalog):
    table = catalog.create()
    assert table.check_nothing_is_due()["totals"]["files_in"] == 0
    assert list(statuses(table.append(visits(0)).check_nothing_is_due()).values()) == ["unchanged"]
    assert table.compact("--rewrite-all")["totals"]["files_out"] == 1


@everywhere
def test_odd_partition_values_stay_apart(catalog):
    regions = [
        None,
        "null",
        "__HIVE_DEFAULT_PARTITION__",
        "",
        " ",
        "a/b",
        "a%2Fb",
        "a b",
        "a+b",
        "..",
        "x=y#?",
        "é日",
        "A",
        "a",
    ]
    table = catalog.create(by=["region"])
    table.append(*(pa.concat_tables(visits(number, region, 2) for region in regions) for number in range(2)))
    table.compact()
    found = [(entry.file["partition"]["region"], column(table, entry, "region")) for entry in table.files()]
    assert sorted(found, key=repr) == sorted(((region, [region] * 4) for region in regions), key=repr)


def check_partitioned(catalog, names, by):
    rows = typed(names)
    table = catalog.create(numbered(rows, 0).schema, by).append(numbered(rows, 0), numbered(rows, 1))
    partitions = sorted({entry.partition for entry in table.files()})
    filters = [IsNull(name) for name in names] + [
        EqualTo(name, TYPES[name][1][end]) for name in names for end in (0, 2)
    ]

    def found():
        loaded = table.load()
        return [{repr(task.file.partition) for task in loaded.scan(where).plan_files()} for where in filters]

    before = found()
    table.compact()
    assert sorted(entry.partition for entry in table.files()) == partitions
    assert found() == before and all(before)


@pytest.mark.parametrize(
    "names",
    [
        ["boolean", "int", "long", "float", "double"],
        ["cents", "money", "huge"],
        ["date", "time", "local", "instant"],
        ["string", "binary", "fixed"],
    ],
    ids=lambda names: names[0],
)
def test_identity_partitions_of_every_type(catalog, names):
    check_partitioned(catalog, names, names)


def test_identity_partitions_of_uuids_which_pyiceberg_cannot_write(catalog):
    rows = numbered(typed(["uuid"]), 0)
    table = catalog.create(rows.schema, ["uuid"])
    values = list(enumerate([*UUIDS, None])) * 2
    commit(table, *(data_file(table, rows.slice(index, 1), {"uuid": value}) for index, value in values))
    assert table.compact()["totals"]["files_out"] == 4


@pytest.mark.parametrize(
    ("transform", "names"),
    [
        ("bucket[7]", ["int", "long", "cents", "date", "local", "string", "binary"]),
        ("truncate[2]", ["int", "long", "cents", "string"]),
        ("year", ["date", "local", "instant"]),
        ("month", ["date", "local", "instant"]),
        ("day", ["date", "local", "instant"]),
        ("hour", ["local", "instant"]),
    ],
)
def test_partitions_of_every_transform(catalog, transform, names):
    check_partitioned(catalog, names, [(name, transforms.parse_transform(transform)) for name in names])


def test_a_partition_field_whose_name_avro_does_not_allow(catalog):
    rows = pa.table({"1st day-é": ["x", None]})
    table = catalog.create(rows.schema, ["1st day-é"]).append(rows, rows)
    assert table.compact()["totals"]["files_out"] == 2


def test_partitions_are_named_and_selected_by_their_values(catalog):
    table = catalog.create(by=[("at", transforms.DayTransform(), "dt"), "region"])
    places = [("a", 18), ("a", 19), (None, 19), ("b", 20)]
    table.append(*(pa.concat_tables(visits(number, region, day=day) for region, day in places) for number in range(2)))

    def due(*flags):
        return {path for path, status in statuses(table.run("--dry-run", *flags)).items() if status == "planned"}

    paths = [f"dt=2025-12-{day}/region={region or '__HIVE_DEFAULT_PARTITION__'}" for region, day in places]
    assert due() == set(paths)
    assert due("--since", "2025-12-19") == set(paths[1:])
    assert due("--partitions", "region=a") == set(paths[:2])
    lakepress("compact", *table.arguments, "--partitions", "colour=red", code=2)
    assert table.compact("--partitions", "dt>=2025-12-19,region=a|b")["totals"]["files_out"] == 2


@pytest.mark.parametrize("version", ["1", "2"])
def test_files_merge_within_the_spec_that_they_were_written_under(catalog, version):
    table = catalog.create(properties={"format-version": version}).append(visits(0, "a"), visits(1, "b"))
    table.load().update_spec().add_identity("region").commit()
    table.append(visits(2), visits(3))
    table.load().update_spec().remove_field("region").add_field("at", transforms.DayTransform()).commit()
    table.append(visits(4, "a"), visits(5, "b"))
    specs, of_a = sorted({entry.spec for entry in table.files()}), table.rows("region = 'a'")
    table.compact()
    assert (sorted(entry.spec for entry in table.files()), len(specs)) == (specs, 3)
    assert table.rows("region = 'a'") == of_a


def test_metrics_of_every_type(catalog):
    extras = {
        "nothing": pa.nulls(4, pa.int64()),
        "nan": [1.0, math.nan, None, math.nan],
        "zeros": [0.0, -0.0, 0.0, None],
        "infinite": pa.array([math.inf, -math.inf, 0, 1], pa.float32()),
        "last": ["a" * 40, "z" * 15 + "\U0010ffff" * 9, None, "b"],
        "gap": ["a", "z" * 15 + "\ud7ff" + "z", None, "b"],
        "ones": [b"\xff" * 17, b"\xff" * 30, None, None],
        "page": ["m" * 5000, "n" * 5000, None, None],
        "point": [{"x": 1, "in": {"y": "s"}}, None, {"x": None, "in": None}, {"x": -4, "in": {"y": "t"}}],
        "tags": [[1, None], [], None, [7]],
        "pairs": pa.array([[("k", 1.5)], [], None, [("l", None)]], pa.map_(pa.string(), pa.float64())),
    }
    rows = pa.table({name: typed([name])[name] for name in TYPES} | extras)
    # pyiceberg fails to make a bound for "gap".
    table = catalog.create(rows.schema, properties={"write.metadata.metrics.default": "none"})
    table.append(rows.slice(0, 2), rows.slice(2))
    table.load().transaction().remove_properties("write.metadata.metrics.default").commit_transaction()
    ids = str(table.parquet(table.files()[0]).schema).count("field_id=")
    table.compact()
    (entry,) = table.files()
    assert str(table.parquet(entry).schema).count("field_id=") == ids
    assert [field_id(field) for field in table.parquet(entry).schema_arrow] == list(range(1, rows.num_columns + 1))
    assert [planned(table, where) for where in (NotNull("nothing"), IsNaN("double"), IsNaN("nan"))] == [0, 0, 1]
    assert [planned(table, EqualTo(name, value)) for name, (_, values) in TYPES.items() for value in values] == [1] * 48


def test_metrics_follow_the_tables_properties(catalog):
    modes = {"default": "counts", "column.id": "full", "column.user": "none", "column.kind": "truncate(2)"}
    modes |= {"column.region": "full"}
    table = catalog.create(properties={f"write.metadata.metrics.{key}": mode for key, mode in modes.items()})
    table.append(visits(0, "r" * 100), visits(1, "s" * 100)).compact()
    (entry,) = table.files()
    assert entry.metric("upper_bounds") == {1: (109).to_bytes(8, "little"), 2: b"s" * 100, 4: b"vj"}


@everywhere
def test_pyiceberg_prunes_by_our_metrics(catalog):
    batches = [events(number, 4000) for number in range(4)]
    table = catalog.create(batches[0].schema).append(*batches)
    where = EqualTo("user", 2500)
    rows = table.rows(where)
    assert planned(table, where) == 4
    flags = ["--sort", "user", "--target-size", "64KiB", "--row-group-rows", "1024"]
    table.compact(*flags, read=lambda table: table.load().scan().to_arrow().sort_by("id").to_pydict())
    assert len(table.files()) > 2 and all(len(entry.file["split_offsets"]) > 1 for entry in table.files())
    assert (planned(table, where), planned(table, GreaterThanOrEqual("user", 5000))) == (1, 0)
    assert table.rows(where) == rows


def test_the_tables_sort_order_is_the_default_but_no_reason_to_rewrite(catalog):
    table = ordered(catalog.filled()).append(visits(4, "c"))
    assert statuses(table.compact())["region=c"] == "unchanged"
    new = [entry for entry in table.files() if entry.file["partition"]["region"] != "c"]
    assert [entry.file["sort_order_id"] for entry in new] == [table.load().sort_order().order_id] * 2
    assert all(column(table, entry, "user") == sorted([*range(10)] * 2, reverse=True) for entry in new)


@pytest.mark.parametrize(
    ("flags", "order"),
    [("--sort user:desc", 1), ("--sort user", 0), ("--sort user:desc:nulls-first", 0), ("--cluster user,id", 0)],
)
def test_only_files_in_an_order_of_the_table_claim_it(catalog, flags, order):
    table = ordered(catalog.filled())
    table.compact(*flags.split())
    assert {entry.file["sort_order_id"] or 0 for entry in table.files()} == {order}


def test_an_order_by_a_transform_is_claimed_only_if_it_holds(catalog):
    bucket = transforms.BucketTransform(4)
    table = ordered(catalog.create(), "id", bucket).append(visits(1), visits(0))
    table.compact()
    (entry,) = table.files()
    buckets = [bucket.transform(LongType())(id) for id in column(table, entry, "id")]
    assert not entry.file["sort_order_id"] or buckets == sorted(buckets, reverse=True)


@pytest.mark.parametrize(
    ("flags", "codec", "is_cut"),
    [([], "GZIP", True), (["--codec", "snappy", "--target-size", "1MiB"], "SNAPPY", False)],
)
def test_the_tables_size_and_codec_are_defaults(catalog, flags, codec, is_cut):
    batches = [events(number, 1000).select(["id", "token"]) for number in range(2)]
    table = catalog.create(batches[0].schema).append(*batches, events(2, 20_000).select(["id", "token"]))
    with table.load().transaction() as transaction:
        transaction.set_properties({"write.target-file-size-bytes": 65536, "write.parquet.compression-codec": "gzip"})
    table.compact(*flags)
    codecs = {table.parquet(entry).metadata.row_group(0).column(1).compression for entry in table.files()}
    assert (codecs, len(table.files()) > 1) == ({codec}, is_cut)


def test_files_from_before_a_column_was_added_merge_with_later_ones(catalog):
    old = pa.table({"id": [1, 2], "point": [{"x": 1}, None]})
    table = catalog.create(old.schema).append(old)
    table.load().update_schema().add_column("note", StringType()).add_column(("point", "y"), DoubleType()).commit()
    table.append(pa.table({"id": [3], "point": [{"x": 2, "y": 0.5}], "note": ["new"]})).compact()
    assert (len(table.files()), len(table.rows("note is null"))) == (1, 2)


def test_files_from_before_a_rename_stay_apart_and_sort_by_the_new_name(catalog):
    table = catalog.create().append(visits(0), visits(1))
    for old, new in [("user", "spare"), ("id", "user"), ("spare", "id")]:
        table.load().update_schema().rename_column(old, new).commit()
    table.append(*(visits(number).rename_columns({"id": "user", "user": "id"}) for number in (2, 3)))
    table.compact("--sort", "id")
    assert [table.parquet(entry).read()[2].to_pylist() for entry in table.files()] == [sorted([*range(10)] * 2)] * 2


def test_files_from_before_a_promotion_stay_apart(catalog):
    def rows(integer, real, digits):
        amounts = pa.array([Decimal("-1.50"), Decimal("2.25")], pa.decimal128(digits, 2))
        return pa.table({"key": pa.array([-7, -7], integer), "real": pa.array([0.1, 2], real), "amount": amounts})

    narrow, wide = rows(pa.int32(), pa.float32(), 5), rows(pa.int64(), pa.float64(), 20)
    table = catalog.create(narrow.schema, ["key"]).append(narrow, narrow)
    table.load().update_schema().union_by_name(wide.schema).commit()
    table.append(wide, wide).compact()
    assert (len(table.files()), len(table.rows("key = -7 and real > 1"))) == (2, 4)


def test_a_dropped_column_does_not_come_back_under_its_name(catalog):
    table = catalog.create().append(visits(0), visits(1))
    table.load().update_schema().delete_column("kind").commit()
    table.load().update_schema().add_column("kind", StringType()).commit()
    table.append(visits(2), visits(3)).compact()
    assert len(table.rows("id < 200 and kind is null")) == 20


@pytest.mark.parametrize("is_renamed", [False, True])
def test_imported_files_have_no_field_ids(catalog, tmp_path, is_renamed):
    table = catalog.create(by=["region"])
    table.load().add_files([str(write(tmp_path / "old" / f"{number}.parquet", visits(number))) for number in range(2)])
    if is_renamed:
        table.load().update_schema().rename_column("user", "visitor").commit()
    table.append(visits(2).rename_columns({"user": "visitor"} if is_renamed else {})).compact()
    assert len(table.files()) <= 2 and len(table.rows("id = 105")) == 1
    assert all(entry.path.startswith(table.load().location()) for entry in table.files())
    assert (planned(table, "id > 300"), len(list((tmp_path / "old").iterdir()))) == (0, 2)


@pytest.mark.parametrize("has_ids", [False, True])
def test_a_partition_column_that_some_files_lack_keeps_its_value(catalog, has_ids):
    table = catalog.create(by=["region"]).append(visits(0))
    with table.load().transaction() as transaction:
        mapping = table.load().schema().name_mapping.model_dump_json()
        transaction.set_properties({"schema.name-mapping.default": mapping})
    for number in (1, 2):
        rows = visits(number).drop_columns("region")
        rows = with_ids(table, rows.to_pydict()) if has_ids else rows
        commit(table, write_file(table, DATA, rows, {"region": "a"}, None))
    table.compact()
    assert (len(table.rows("region = 'a'")), table.rows("region is null")) == (30, [])


def test_new_files_go_where_the_table_keeps_its_data(catalog, tmp_path):
    table = catalog.filled(properties={"write.data.path": f"file://{tmp_path}/warehouse/elsewhere"})
    table.compact()
    assert [entry.path.startswith(f"file://{tmp_path}/warehouse/elsewhere/") for entry in table.files()] == [True] * 2


def test_a_dry_run_report_and_advise_only_read_and_their_commands_work(catalog, tmp_path):
    table = catalog.filled()
    (tmp_path / "q.sql").write_text("SELECT kind FROM events WHERE id = 5")
    before = snapshot(tmp_path)
    plan = table.run("--dry-run")
    report = as_json("report", *table.arguments)
    advice = as_json("advise", *table.arguments, "--queries", tmp_path / "q.sql")
    assert snapshot(tmp_path) == before
    assert (statuses(plan), plan["tables"][0]["commit"]) == ({"region=a": "planned", "region=b": "planned"}, None)
    assert (report["tables"][0]["url"], report["totals"]["files"], report["totals"]["partitions"]) == (table.url, 4, 2)
    assert (advice["url"], advice["table_name"], len(advice["queries"])) == (table.url, "lake.events", 1)
    command = next(finding["command"] for finding in report["findings"] if finding["command"])
    lakepress(*shlex.split(command)[1:])
    assert len(table.files()) == 2


def test_a_report_counts_only_the_files_of_the_snapshot(catalog):
    table = catalog.filled()
    table.compact()
    found = as_json("report", *table.arguments)["totals"]
    size = sum(entry.file["file_size_in_bytes"] for entry in table.files())
    assert (found["files"], found["bytes"], found["files_in"]) == (2, size, 0)


def test_run_takes_tables_from_a_config(catalog, lake, tmp_path):
    table = catalog.filled(name="a.b.events")
    rows, source = table.rows(), table.head()
    config = tmp_path / "lakepress.toml"
    entry = f'[[table]]\nurl = "{table.url}"\ncatalog = "{catalog.uri}"\n'
    config.write_text(f"[defaults]\nmin-files = 2\n{entry}")
    assert as_json("run", "--config", config)["tables"][0]["commit"] is None
    config.write_text(f'[defaults]\nmin-files = 2\nmin-age = "0s"\n{entry}[[table]]\nurl = "{lake}"\n')
    document = as_json("run", "--config", config)
    assert list(statuses(document).values()) == ["compacted"] * 4
    (reported,) = (each for each in document["tables"] if each["url"] == table.url)
    assert (reported["commit"], table.head().parent_snapshot_id) == (str(table.head().snapshot_id), source.snapshot_id)
    assert (table.rows(), len(table.files())) == (rows, 2)


def test_wrong_calls_are_refused_and_write_nothing(catalog, tmp_path):
    table = catalog.filled()
    folder = table.load().location().removeprefix("file://")
    before = snapshot(tmp_path)
    for arguments, words in [
        (["compact", table.url], ["--catalog"]),
        (["compact", "iceberg://lake.missing", "--catalog", catalog.uri], ["missing"]),
        (["compact", "iceberg://events", "--catalog", catalog.uri], ["events"]),
        (["compact", table.url, "--catalog", f"sqlite:///{tmp_path}/missing.db"], ["missing.db"]),
        (["compact", *table.arguments, "--to", tmp_path / "copy"], ["--to"]),
        (["compact", *table.arguments, "--sort", "colour"], ["colour"]),
        (["compact", folder], ["iceberg://", "--catalog"]),
        (["undo", table.url], ["rollback"]),
    ]:
        message = lakepress(*arguments, code=2).stderr
        assert all(word in message for word in words), message
    assert snapshot(tmp_path) == before


def test_format_version_3_is_refused_by_name(catalog, tmp_path):
    table = catalog.filled()
    location = table.load().metadata_location
    table.put(location, json.dumps(json.loads(table.get(location)) | {"format-version": 3, "next-row-id": 0}).encode())
    before = snapshot(tmp_path)
    assert re.search(r"\bv3\b|version 3", lakepress("compact", *table.arguments, code=2).stderr)
    assert snapshot(tmp_path) == before


def test_a_file_that_is_cut_off_is_named_and_stays_in_the_table(catalog):
    table = catalog.filled().append(visits(4))
    damaged = table.files()[-1].path
    whole, rows = table.get(damaged), table.rows()
    table.put(damaged, whole[:-20])
    assert damaged.rpartition("/")[2] in json.dumps(table.run(code=1))
    table.put(damaged, whole)
    assert (table.rows(), len(table.files())) == (rows, 3)


def edit_metadata(table, change):
    path = table.load().metadata_location
    metadata = json.loads(table.get(path))
    change(metadata)
    table.put(path, json.dumps(metadata).encode())


def test_a_column_with_an_initial_default_does_not_turn_null(catalog):
    table = catalog.create().append(visits(0), visits(1))
    table.load().update_schema().add_column("colour", StringType()).commit()
    table.append(visits(2).append_column("colour", pa.array(["red"] * 9 + [None])))
    edit_metadata(table, lambda metadata: metadata["schemas"][-1]["fields"][-1].update({"initial-default": "blue"}))
    table.compact()
    assert (len(table.files()), sum("blue" in row for row in table.rows())) == (2, 20)


def test_files_with_javas_footer_key_merge_and_their_output_is_never_taken_for_a_plain_file(catalog, tmp_path):
    table = catalog.create()
    for number in range(2):
        rows = with_ids(table, visits(number).to_pydict()).replace_schema_metadata({"iceberg.schema": f"[{number}]"})
        commit(table, write_file(table, DATA, rows, None, None))
    table.compact()
    (entry,) = table.files()
    (tmp_path / "plain").mkdir()
    for name in ("a", "b"):
        (tmp_path / "plain" / f"{name}.parquet").write_bytes(table.get(entry.path))
    assert "written for an Iceberg table" in lakepress("compact", tmp_path / "plain", code=1).stderr


def test_metadata_with_two_different_heads_is_not_guessed_at(catalog, tmp_path):
    table = catalog.filled()
    edit_metadata(table, lambda found: found.update({"current-snapshot-id": found["snapshots"][0]["snapshot-id"]}))
    before = snapshot(tmp_path)
    assert "current snapshot" in lakepress("compact", *table.arguments, code=1).stderr
    assert snapshot(tmp_path) == before


@pytest.mark.parametrize(("starts", "is_bounded"), [((0x10, 0x20), True), ((0x90, 0xF0), True), ((0x10, 0xF0), False)])
def test_uuid_bounds_hold_in_javas_order_too(catalog, starts, is_bounded):
    batches = [pa.table({"u": pa.array([bytes([start]) * 16], pa.uuid())}) for start in starts]
    table = catalog.create(batches[0].schema, by=["u"])
    commit(table, *(data_file(table, rows, {"u": rows["u"][0].as_py().bytes}) for rows in batches))
    table.load().update_spec().remove_field("u").commit()
    table.append(*batches).compact("--rewrite-all")
    (merged,) = (entry for entry in table.files() if entry.file["record_count"] == 2)
    old = [manifest for manifest in table.manifests(table.head()) if manifest["partition_spec_id"] != merged.spec]
    assert [1 in merged.metric("lower_bounds")] + [bool(each["partitions"]) for each in old] == [is_bounded] * 3


def test_a_manifest_of_an_old_spec_has_a_schema_with_its_columns(catalog):
    table = catalog.filled()
    table.load().update_spec().remove_field("region").commit()
    table.load().update_schema().delete_column("region").commit()
    assert table.run()["totals"]["files_out"] == 2
    for manifest in table.manifests(table.head()):
        assert '"region"' in table.avro(manifest["manifest_path"])[0]["schema"]
