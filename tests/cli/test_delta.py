"""Delta tables, judged by deltalake and Polars."""

import json
import math
import uuid
from datetime import UTC, date, datetime, timedelta
from decimal import ROUND_CEILING, ROUND_FLOOR, Context, Decimal

import polars as pl
import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.parquet as pq
import pytest
from deltas import (
    Delta,
    assert_settled,
    clustering,
    compacted,
    fields_of,
    identity,
    legacy,
    mapped,
    now,
    protocol,
    stored,
    visits,
)
from fleets import by_table, config, run
from lakes import as_json, by_path, compact, events, lakepress, snapshot, statuses
from places import OnDisk, encoded

DAYS = ["2025-12-19", "2025-12-20", "2025-12-21"]
MOMENT = datetime(2025, 1, 2, 3, 4, 5, 678901)
NULL = "__HIVE_DEFAULT_PARTITION__"
WITH_VECTORS = {"protocol": protocol("deletionVectors"), "properties": {"delta.enableDeletionVectors": "true"}}


@pytest.fixture
def table(tmp_path):
    return Delta(OnDisk(tmp_path / "lake"))


def daily(table, **options):
    """Two files for each day."""
    batches = [[visits(10 * batch + index, dt=day) for index, day in enumerate(DAYS)] for batch in range(2)]
    return table.append(*map(pa.concat_tables, batches), partition_by=["dt"], **options)


def test_history_change_feed_and_upkeep_go_on_as_before(place):
    table = daily(Delta(place), configuration={"delta.enableChangeDataFeed": "true"})
    table.open().delete("id = 3")
    table.open().update({"user": "-1"}, predicate="id = 1000004")
    place.put(f"dt={DAYS[0]}/uncommitted.parquet", encoded(visits(99)))
    versions = [table.rows(version) for version in range(4)]

    assert statuses(compacted(table)) == {f"dt={day}": "compacted" for day in DAYS}
    assert len(table.live()) == 3 and next(iter(table.open().history(1)))["operation"] == "OPTIMIZE"
    assert [table.rows(version) for version in range(4)] == versions
    assert sorted(pl.read_delta(table.url, storage_options=table.options)["id"]) == table.ids()
    assert_settled(table)

    expected = sorted({*table.ids(), *visits(50)["id"].to_pylist()} - {5})
    table.append(visits(50, dt=DAYS[0])).open().delete("id = 5")
    changes = pa.table(table.open().load_cdf(starting_version=0).read_all())
    assert set(changes["_commit_version"].to_pylist()) == {0, 1, 2, 3, 5, 6}
    table.open().create_checkpoint()
    assert table.open().vacuum(retention_hours=0, dry_run=False, enforce_retention_duration=False)
    assert table.ids() == expected
    assert compacted(table)["totals"]["files_in"] == 2


def assert_partitions_kept(table, values):
    table.append(*(visits(n, len(values)).append_column("p", values) for n in range(2)), partition_by=["p"])
    written = sorted(repr(add["partitionValues"]) for add in table.last("add"))
    document = compacted(table)
    assert sorted(repr(add["partitionValues"]) for add in table.live()) == written
    assert len(pl.read_delta(table.url, storage_options=table.options)) == 2 * len(values)
    assert_settled(table)
    return set(by_path(document))


def test_odd_partition_values(place):
    values = pa.array([None, "plain", "a b", "a/b=c", "100%", "%2F", "é+#?:", "_x", ".."])
    paths = assert_partitions_kept(Delta(place), values)
    assert len(paths) == len(values) and {f"p={NULL}", "p=plain"} < paths


@pytest.mark.parametrize(
    "value", ["", -1, True, 1.5, Decimal("1.50"), b"\x01a", MOMENT.date(), MOMENT, MOMENT.replace(tzinfo=UTC)], ids=repr
)
def test_partition_values_of_each_type_and_null(table, value):
    assert f"p={NULL}" in assert_partitions_kept(table, pa.array([value, None]))


@pytest.mark.parametrize(
    ("flags", "days"),
    [(["--partitions", f"dt!={DAYS[1]}"], DAYS[::2]), (["--since", DAYS[1], "--until", DAYS[1]], [DAYS[1]])],
    ids=["partitions", "dates"],
)
def test_partitions_are_those_of_the_log_wherever_the_files_lie(table, flags, days):
    files = [table.new_file(visits(number), partitionValues={"dt": day}) for number, day in enumerate(DAYS * 2)]
    table.create(*files, fields=fields_of(visits(0, dt=MOMENT.date())), partition_by=["dt"])
    compacted(table, *flags)
    assert sorted(add["partitionValues"]["dt"] for add in table.last("add")) == days


def test_a_partitions_folder_stands_for_that_partition(place):
    table = daily(Delta(place))
    compacted(table, url=f"{table.url}/dt={DAYS[1]}")
    assert [file["partitionValues"] for file in table.last("add") + table.last("remove")] == [{"dt": DAYS[1]}] * 3


def test_a_prefix_and_a_glob_find_tables(tmp_path):
    tables = [Delta(OnDisk(tmp_path / "lake" / name)).append(visits(0), visits(1)) for name in "ab"]
    assert "--all-tables" in lakepress("compact", tmp_path / "lake", code=2).stderr
    document = compact(tmp_path / "lake", "--all-tables")
    assert [(each["format"], each["commit"]) for each in document["tables"]] == [("delta", "2")] * 2
    for table in tables:
        table.append(*map(visits, range(2, 12)))
    document = run(config(tmp_path / "c.toml", "lake/*/events"))
    assert by_table(document) == {"events": {"compacted"}}
    assert [(table.version(), len(table.live()), len(table.ids())) for table in tables] == [(13, 1, 240)] * 2


def test_a_dry_run_a_report_and_advice_see_the_snapshot_and_write_nothing(table, tmp_path):
    table.append(*(events(number, 2000) for number in range(4))).open().delete("id < 2000")
    (tmp_path / "q.sql").write_text("SELECT token FROM events WHERE id = 10000007")
    before, live = snapshot(tmp_path), table.live()
    plan = compact(table.url, "--dry-run")
    assert (statuses(plan), plan["totals"]["files_in"], plan["tables"][0]["commit"]) == ({"": "planned"}, 3, None)
    totals = as_json("report", table.url)["totals"]
    assert (totals["files"], totals["bytes"], totals["rows"]) == (3, sum(add["size"] for add in live), 6000)
    advice = as_json("advise", table.url, "--queries", tmp_path / "q.sql")
    assert (len(advice["queries"]), advice["unused"]) == (1, [])
    assert snapshot(tmp_path) == before
    compacted(table, *advice["compact_args"])


def test_undo_and_another_destination_are_refused(table, tmp_path):
    before = snapshot(table.append(visits(0), visits(1)).place.folder.parent)
    lakepress("compact", table.url, "--to", tmp_path / "lake" / "copy", code=2)
    assert snapshot(tmp_path / "lake") == before
    compacted(table)
    message = lakepress("undo", table.url, code=2).stderr
    assert "RESTORE" in message and "version" in message and table.version() == 2
    table.open().restore(1)
    assert (len(table.open().file_uris()), len(table.ids())) == (2, 40)


def leaves(rows):
    while any(pa.types.is_struct(field.type) for field in rows.schema):
        rows = rows.flatten()
    return dict(zip(rows.column_names, rows.columns, strict=True))


def flat(nested, prefix=""):
    found = {}
    for name, value in nested.items():
        found |= flat(value, f"{prefix}{name}.") if isinstance(value, dict) else {prefix + name: value}
    return found


def parsed(value, kind):
    if pa.types.is_timestamp(kind):
        return datetime.fromisoformat(value).replace(tzinfo=UTC if kind.tz else None)
    if pa.types.is_floating(kind):
        return pa.scalar(float(value), kind).as_py()
    return date.fromisoformat(value) if pa.types.is_date(kind) else value


def true_bounds(column):
    values = column.drop_null().to_pylist()
    is_unbounded = pa.types.is_floating(column.type) and not all(map(math.isfinite, values))
    if not values or is_unbounded or pa.types.is_nested(column.type) or column.type in (pa.binary(), pa.bool_()):
        return []
    least, most = min(values), max(values)
    if pa.types.is_timestamp(column.type):
        below, above = (timedelta(microseconds=rest % 1000) for rest in (least.microsecond, -most.microsecond))
        return [least - below, most + above]
    if pa.types.is_decimal(column.type):
        return [Context(15, ROUND_FLOOR).plus(least), Context(15, ROUND_CEILING).plus(most)]
    return [least[:32], most] if isinstance(least, str) else [least, most]


def assert_true_statistics(table, add, dropped=None):
    stats, rows = json.loads(add["stats"], parse_float=Decimal), table.read(add)
    lows, highs, nulls = (flat(stats[key]) for key in ("minValues", "maxValues", "nullCount"))
    assert stats["numRecords"] == len(rows) and stats.get("tightBounds", True)
    for name, column in leaves(rows).items():
        if name != dropped:
            bounds = [parsed(side[name], column.type) for side in (lows, highs) if side.get(name) is not None]
            assert bounds == true_bounds(column), name
            assert nulls.get(name, column.null_count if pa.types.is_nested(column.type) else None) == column.null_count


def every_type():
    moments = [MOMENT, datetime(1969, 12, 31, 23, 59, 59, 999999), datetime(2025, 1, 1)]
    columns = {
        "byte": (pa.int8(), [-128, 127, 0]),
        "short": (pa.int16(), [-32768, 32767, 0]),
        "integer": (pa.int32(), [-(2**31), 2**31 - 1, 0]),
        "long": (pa.int64(), [-(2**63), 2**63 - 1, 0]),
        "float": (pa.float32(), [0.1, -3.4e38, 0]),
        "double": (pa.float64(), [0.1 + 0.2, 5e-324, 0.25]),
        "nan": (pa.float64(), [1, math.nan, 2]),
        "infinite": (pa.float32(), [-math.inf, math.inf, 2]),
        "boolean": (pa.bool_(), [True, False, True]),
        "cents": (pa.decimal128(9, 2), [Decimal("-0.05"), Decimal("9999999.99"), 0]),
        "micros": (pa.decimal128(18, 6), [Decimal("-899999999999.999999"), Decimal("0.000001"), 0]),
        "wide": (pa.decimal128(38, 10), [Decimal("-0.0000000001"), Decimal(f"{'8' * 28}.0123456789"), 0]),
        "text": (pa.string(), ['"\\\n', "\U0001f600", "\uffee"]),
        "binary": (pa.binary(), [b"\x00", b"\xff", b"a"]),
        "date": (pa.date32(), [date(1, 1, 1), date(9999, 12, 31), MOMENT.date()]),
        "instant": (pa.timestamp("us", "UTC"), moments),
        "local": (pa.timestamp("us"), moments),
        "absent": (pa.int64(), [None] * 3),
        "list": (pa.list_(pa.int64()), [[1, None], [], [2]]),
        "map": (pa.map_(pa.string(), pa.int64()), [[("a", 1)], [], [("b", None)]]),
        "outer": (None, [{"inner": {"n": 4}, "s": "x"}, {"inner": None, "s": None}, {"inner": {"n": -4}, "s": "y"}]),
    }
    return pa.table({name: pa.array([*values, None], kind) for name, (kind, values) in columns.items()})


def test_statistics_of_every_type_are_true_and_readers_take_them_so(table):
    rows = every_type()
    table.append(rows.take([0]), rows.take([1, 2, 3]))
    compacted(table)
    (add,) = table.live()
    assert_true_statistics(table, add)
    table.open().create_checkpoint()
    (seen,) = pa.table(table.open().get_add_actions(flatten=True)).to_pylist()
    for name, column in leaves(rows).items():
        bounds = [seen.get(f"{side}.{name}") for side in ("min", "max")]
        assert bounds == (true_bounds(column) or [None, None]), name
    for name in ("float", "double", "nan", "wide", "text", "instant", "local"):
        for value in rows[name].to_pylist()[:3]:
            assert len(pl.scan_delta(table.url).filter(pl.col(name) == value).select(name).collect()) == 1, name


def test_statistics_of_int96_timestamps(table):
    rows = pa.table({"at": pa.array([MOMENT, datetime(1900, 1, 1, microsecond=1), None], pa.timestamp("us", "UTC"))})
    buffer = pa.BufferOutputStream()
    pq.write_table(rows, buffer, use_deprecated_int96_timestamps=True, store_schema=False)
    table.create(*(table.new_file(rows, buffer.getvalue().to_pybytes()) for _ in range(2)), fields=fields_of(rows))
    compacted(table)
    (add,) = table.live()
    assert_true_statistics(table, add)


def test_long_strings_get_short_bounds_that_hold(table):
    texts = {"letters": "z" * 999, "accents": "a" + "é" * 999, "highest": "a" + "\U0010ffff" * 999}
    table.append(*(pa.table({name: [text + end] for name, text in texts.items()}) for end in "ab"))
    compacted(table)
    stats = json.loads(table.live()[0]["stats"])
    for name, text in texts.items():
        low, high = stats["minValues"][name], stats["maxValues"][name]
        assert low <= text + "a" and text + "b" <= high and max(len(low), len(high)) <= 32


def test_readers_skip_files_by_our_statistics(table):
    table.append(*(events(number, 4000) for number in range(4)))
    compacted(table, "--sort", "user", "--target-size", "64KiB")
    assert len(table.live()) >= 3
    for add in table.live():
        assert_true_statistics(table, add)
    user = table.query('SELECT min("user") AS least FROM t')["least"][0].as_py()
    assert len(table.open().file_uris(file_pruning_predicate=f'"user" = {user}')) == 1
    assert len(list(table.open().to_pyarrow_dataset().get_fragments(ds.field("user") == user))) == 1
    assert_settled(table, "--sort", "user", "--target-size", "64KiB")


def test_files_from_before_a_column_was_added_merge_with_later_ones(table):
    table.append(visits(0), visits(1, score=1.5), visits(2, note="x").drop_columns("kind"), schema_mode="merge")
    compacted(table)
    (add,) = table.live()
    assert_true_statistics(table, add)
    assert json.loads(add["stats"])["nullCount"]["score"] == 40


def test_a_field_that_was_added_to_a_struct(table):
    places = [{"zone": 1}, {"zone": 2}, {"zone": 3, "city": "x"}, {"zone": 4, "city": "y"}]
    table.append(*(visits(number, place=place) for number, place in enumerate(places)), schema_mode="merge")
    assert compacted(table)["totals"]["files_in"] == 4
    for add in table.live():
        assert_true_statistics(table, add)


@pytest.mark.parametrize("size", ["65536", "64kb"])
def test_the_tables_target_size_is_the_default(table, size):
    files = [table.new_file(events(number, 400)) for number in range(24)]
    table.create(*files, fields=fields_of(events(0)), properties={"delta.targetFileSize": size})
    assert compact(table.url, "--dry-run", "--target-size", "8MiB")["totals"]["files_out"] == 1
    compacted(table)
    assert len(table.live()) > 1 and all(32768 <= add["size"] <= 131072 for add in table.live())


def test_deletion_vectors_of_each_kind_are_applied(place):
    table = Delta(place)
    table.create(*table.new_files(4), **WITH_VECTORS)
    table.delete_rows(table.live()[0], [1])
    for add, storage in zip(table.live()[1:], ["relative", "absolute", "inline"], strict=True):
        table.delete_rows(add, [1, 7, 19], storage)
    inputs = table.live()
    (partition,) = by_path(compacted(table)).values()
    assert (partition["rows"], partition["rows_deleted"]) == (71, 9)
    repeated = {identity(remove): remove.get("deletionVector") for remove in table.last("remove")}
    assert repeated == {identity(add): add.get("deletionVector") for add in inputs}
    (add,) = table.live()
    assert add.get("deletionVector") is None and len(table.read(add)) == 71
    assert_true_statistics(table, add)
    assert_settled(table)


@pytest.mark.parametrize("flags", [[], ["--sort", "user"]], ids=["unsorted", "sorted"])
def test_a_deletion_vector_across_row_groups(table, flags):
    rows, buffer = visits(0, 140_000).select(["id", "user"]), pa.BufferOutputStream()
    pq.write_table(rows, buffer, row_group_size=70_000, compression="zstd")
    table.create(table.new_file(rows, buffer.getvalue().to_pybytes()), **WITH_VECTORS)
    deleted = {69_999, *range(70_000, 131_000, 2), 139_999}
    table.delete_rows(table.live()[0], deleted, "relative")
    assert compact(table.url, "--max-deleted", "10%", *flags)["tables"][0]["commit"] == "2"
    (add,) = table.live()
    assert sorted(table.read(add)["id"].to_pylist()) == table.ids() == sorted(set(range(140_000)) - deleted)


@pytest.mark.parametrize(("count", "flags"), [(600, []), (200, ["--max-deleted", "10%"])])
def test_a_well_sized_file_is_rewritten_once_enough_of_it_is_deleted(table, count, flags):
    table.create(table.new_file(events(0, 2000)), fields=fields_of(events(0)), **WITH_VECTORS)
    flags = [*flags, "--target-size", table.live()[0]["size"]]
    assert_settled(table.delete_rows(table.live()[0], range(count - 1)), *flags)
    (partition,) = by_path(compacted(table.delete_rows(table.live()[0], range(count)), *flags)).values()
    assert (partition["code"], partition["rows_deleted"]) == ("deleted_rows", count)
    assert_settled(table, *flags)


def test_a_group_with_no_row_left_adds_no_file(table):
    table.create(*table.new_files(2), **WITH_VECTORS)
    for add in table.live():
        table.delete_rows(add, range(20))
    (partition,) = by_path(compacted(table)).values()
    assert (partition["rows_deleted"], table.live()) == (40, [])
    assert_settled(table)


def test_a_damaged_deletion_vector_is_never_applied(table):
    table.create(*table.new_files(1), **WITH_VECTORS).delete_rows(table.live()[0], range(10), "relative")
    (path,) = table.place.folder.glob("xy/*.bin")
    data = bytearray(path.read_bytes())
    data[-6] ^= 2
    path.write_bytes(data)
    before = table.place.files()
    compact(table.url, code=1)
    assert table.place.files() == before


def mapped_file(number, note_id, prefix="col"):
    """Of the columns that `mapped_fields` names."""
    rows, place = visits(number), pa.struct([stored(4, pa.int64(), prefix)])
    kinds = {1: pa.int64(), 2: pa.int64(), 3: place, note_id: pa.string()}
    columns = [rows["id"], rows["user"], [(number,)] * len(rows), [f"note {number}"] * len(rows)]
    return pa.table(columns, schema=pa.schema([stored(id, kind, prefix) for id, kind in kinds.items()]))


def mapped_fields(user="user", note_id=5):
    place = mapped("place", [mapped("zone", "long", 4)], 3)
    return [mapped("id", "long", 1), mapped(user, "long", 2), place, mapped("note", "string", note_id)]


def mapping(mode, highest_id):
    return {"delta.columnMapping.mode": mode, "delta.columnMapping.maxColumnId": str(highest_id)}


@pytest.mark.parametrize(("mode", "versions"), [("name", legacy(2, 5)), ("id", protocol("columnMapping"))])
def test_column_mapping_with_a_renamed_a_dropped_and_a_re_added_column(table, mode, versions):
    def files(numbers, note_id):
        return [table.new_file(mapped_file(n, note_id), partitionValues={"col-6": DAYS[0]}) for n in numbers]

    day = mapped("dt", "string", 6)
    options = {"protocol": versions, "partition_by": ["dt"], "properties": mapping(mode, 6)}
    table.create(*files([0, 1], 5), fields=[*mapped_fields(), day], **options)
    table.commit(table.new_schema([*mapped_fields("visitor")[:-1], day]))
    table.commit(table.new_schema([*mapped_fields("visitor", 7), day], mapping(mode, 7)), *files([2, 3], 7))

    assert "user" in lakepress("compact", table.url, "--sort", "user", code=2).stderr
    document = compacted(table, "--sort", "visitor,place.zone", "--partitions", f"dt={DAYS[0]}")
    assert by_path(document)[f"dt={DAYS[0]}"]["sort"] == "visitor,place.zone"
    assert set(table.query("SELECT note FROM t")["note"].to_pylist()) == {None, "note 2", "note 3"}
    (add,) = table.live()
    rows = table.read(add)
    assert add["partitionValues"] == {"col-6": DAYS[0]} and rows["col-2"].to_pylist() == sorted(
        rows["col-2"].to_pylist()
    )
    for field in [*rows.schema, *rows.schema.field("col-3").type]:
        assert field.name == f"col-{int(field.metadata[b'PARQUET:field_id'])}"
    assert_true_statistics(table, add, dropped="col-5")
    assert_settled(table, "--sort", "visitor,place.zone")


def test_mapping_by_id_finds_columns_whatever_the_files_call_them(table):
    files = [table.new_file(mapped_file(number, 5, "imported")) for number in range(2)]
    table.create(*files, fields=mapped_fields(), protocol=legacy(2, 5), properties=mapping("id", 5))
    compacted(table, "--sort", "user")
    (add,) = table.live()
    assert flat(json.loads(add["stats"])["maxValues"])["col-3.col-4"] == 1


@pytest.mark.parametrize(
    "columns", [[["col-2"], ["col-1"]], ["col-2", "col-1"]], ids=["paths as Spark writes", "names as in the protocol"]
)
def test_clustering_columns_are_the_default_and_another_providers_files_stay(table, columns):
    providers = [{}, {}, {"clusteringProvider": "liquid"}, {"clusteringProvider": "liquid"}]
    files = [table.new_file(mapped_file(number, 5), **provider) for number, provider in enumerate(providers)]
    options = {"fields": mapped_fields(), "properties": mapping("name", 5)}
    table.create(
        clustering(columns), *files, protocol=protocol("clustering", "domainMetadata", "columnMapping"), **options
    )
    assert by_path(compacted(table))[""]["cluster"] == "user,id"
    *theirs, ours = table.live()
    assert theirs == [file["add"] for file in files[2:]] and ours["clusteringProvider"] not in (None, "", "liquid")
    assert_true_statistics(table, ours)
    assert_settled(table)


@pytest.mark.parametrize("ahead", [-3_600_000, 3_600_000])
def test_an_in_commit_timestamp_is_the_time_or_just_after_the_last(table, ahead):
    started = now()
    options = {"protocol": protocol("inCommitTimestamp"), "properties": {"delta.enableInCommitTimestamps": "true"}}
    compacted(table.create(*table.new_files(), inCommitTimestamp=started + ahead, **options))
    least = max(started, started + ahead + 1)
    assert least <= table.last("commitInfo")[0]["inCommitTimestamp"] <= max(least, now())


@pytest.mark.parametrize(
    ("versions", "properties", "metadata"),
    [
        (legacy(1, 2), {"delta.appendOnly": "true"}, {"delta.invariants": '{"expression":{"expression":"id >= 0"}}'}),
        (legacy(1, 3), {"delta.constraints.positive": "id >= 0"}, {}),
        (legacy(1, 4), {"delta.enableChangeDataFeed": "true"}, {"delta.generationExpression": "id * 7919 % 1009"}),
        (
            legacy(2, 6),
            {},
            {"delta.identity.start": 0, "delta.identity.step": 1, "delta.identity.allowExplicitInsert": True},
        ),
        (protocol("appendOnly", "checkConstraints", "generatedColumns", "changeDataFeed", "timestampNtz"), {}, {}),
    ],
    ids=["append only", "constraints", "generated columns", "identity columns", "as features"],
)
def test_rules_for_new_rows_do_not_stop_a_compaction(table, versions, properties, metadata):
    fields = fields_of(visits(0))
    fields[1]["metadata"] = metadata
    compacted(table.create(*table.new_files(), protocol=versions, properties=properties, fields=fields))
    assert len(table.live()) == 1


@pytest.mark.parametrize(
    ("name", "versions"),
    [
        ("rowTracking", protocol("rowTracking", "domainMetadata")),
        ("catalogManaged", protocol("catalogManaged", "inCommitTimestamp")),
        ("icebergCompatV2", protocol("icebergCompatV2", "columnMapping")),
        ("futureWriting", protocol("futureWriting")),
        ("futureReading", protocol(for_readers=["futureReading"])),
    ],
)
def test_other_features_are_refused_by_name(table, tmp_path, name, versions):
    table.create(*table.new_files(), protocol=versions)
    before = snapshot(tmp_path)
    assert name in lakepress("compact", table.url, code=2).stderr
    assert snapshot(tmp_path) == before


def test_a_checkpoint_whose_commits_are_gone(place):
    table = daily(Delta(place))
    table.open().delete("id = 3")
    table.open().create_checkpoint()
    table.append(visits(50, dt=DAYS[0]))
    for version in range(3):
        place.delete(f"_delta_log/{version:020}.json")
    assert compacted(table)["totals"]["files_in"] == 7
    assert len(table.open().file_uris()) == 3


def test_a_v2_checkpoint_with_a_sidecar(table):
    table.create(*table.new_files(2), protocol=protocol("v2Checkpoint")).commit(table.new_file(visits(2)))
    adds = [{"add": add} for add in table.live()]
    kinds = pa.array([add | {"partitionValues": None} for add in table.live()]).type
    kind = pa.struct([(f.name, pa.map_(pa.string(), pa.string())) if f.type == pa.null() else f for f in kinds])
    sidecar, name = encoded(pa.Table.from_pylist(adds, pa.schema([("add", kind)]))), f"{uuid.uuid4()}.parquet"
    table.place.put(f"_delta_log/_sidecars/{name}", sidecar)
    pointer = {"sidecar": {"path": name, "sizeInBytes": len(sidecar), "modificationTime": now()}}
    actions = [{"checkpointMetadata": {"version": 1}}, *table.log()[0][1:3], pointer]
    table.place.put(f"_delta_log/{1:020}.checkpoint.{uuid.uuid4()}.json", "\n".join(map(json.dumps, actions)).encode())
    table.place.delete(f"_delta_log/{0:020}.json")
    assert compacted(table)["totals"]["rows"] == 60
    assert len(table.open().file_uris()) == 1


@pytest.mark.parametrize(
    "name", ["delta.compatibility.symlinkFormatManifest.enabled", "delta.universalFormat.enabledFormats"]
)
def test_a_table_with_a_second_list_of_its_files_is_refused(table, name):
    table.create(*table.new_files(), properties={name: "true" if name.endswith("enabled") else "hudi"})
    assert name in lakepress("compact", table.url, code=2).stderr


@pytest.mark.parametrize(("keys", "is_bounded"), [({}, True), ({"org.apache.spark.legacyDateTime": ""}, False)])
def test_dates_that_spark_moves_as_it_reads_get_no_bounds(table, keys, is_bounded):
    rows = pa.table({"id": [1, 2], "day": [date(1000, 1, 1), date(2025, 1, 1)]}).replace_schema_metadata(keys)
    table.create(table.new_file(rows), table.new_file(rows), fields=fields_of(rows))
    compact(table.url)
    (add,) = table.live()
    assert ("day" in json.loads(add["stats"])["minValues"]) == is_bounded


def test_a_live_file_is_data_whatever_its_name(table):
    adds = []
    for number, name in enumerate(
        ["bare", "_a.parquet", ".b.parquet", "c.tmp", "e.orc", "_metadata", "000001_0", "train.pq"]
    ):
        table.place.put(name, data := encoded(visits(number)))
        facts = {"path": name, "size": len(data), "partitionValues": {}}
        adds.append({"add": facts | {"modificationTime": now(), "dataChange": True}})
    assert compacted(table.create(*adds))["totals"]["files_in"] == len(adds)
    assert len(table.live()) == 1


def test_a_clustering_column_that_no_file_has_yet(table):
    features, fields = protocol("clustering", "domainMetadata"), fields_of(visits(0, new=1))
    table.create(clustering([["new"], ["user"]]), *table.new_files(), protocol=features, fields=fields)
    assert by_path(compacted(table))[""]["sort"] == "user"


def test_a_table_on_azure_or_gcs(cloud, table):
    rows = daily(table).rows()
    for name, data in table.place.files().items():
        cloud.put(name, data)
    assert [compact(cloud.url)["tables"][0]["commit"] for _ in range(2)] == ["2", None]
    for name, data in cloud.files().items():
        table.place.put(name, data)
    assert (table.rows(), len(table.live()), table.strays(), cloud.unfinished()) == (rows, 3, [], [])


def test_a_date_filter_is_no_error_while_another_filter_hides_partitions(tmp_path):
    table = Delta(OnDisk(tmp_path)).append(visits(0, r="eu"), visits(1, r="us"), partition_by=["r"])
    assert compact(table.url, "--partitions", "r=eu", "--since", "2025-01-01")["totals"]["files_in"] == 0
    assert "spell a date" in compact(table.url, "--since", "2025-01-01", code=2)["errors"][0]
