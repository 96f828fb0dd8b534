"""Files whose columns all carry field ids may belong to a table whose log lies elsewhere."""

import duckdb
import lakepress as package
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from fleets import config, run
from lakes import BINARY, as_json, compact, data_files, ids, lakepress, skipped, snapshot, write
from places import encoded
from plans import Plan

NESTED = pa.schema(
    {
        "id": pa.int64(),
        "stops": pa.list_(pa.struct({"city": pa.string(), "minutes": pa.int32()})),
        "fares": pa.map_(pa.string(), pa.float64()),
        "driver": pa.struct({"name": pa.string()}),
    }
)
PROTOBUF = {"parquet.proto.class": "rides.Ride", "parquet.proto.descriptor": 'name: "Ride"'}
THRIFT = {"thrift.class": "rides.Ride", "thrift.descriptor": '{"id": "STRUCT", "children": []}'}


@pytest.fixture
def table(tmp_path):
    return tmp_path / "lake" / "rides"


def rides(number):
    row = {"id": number, "stops": [{"city": "Oslo", "minutes": 4}], "fares": [("day", 1.5)], "driver": {"name": "Ada"}}
    return pa.Table.from_pylist([row], NESTED)


def numbered(number, field_ids=(1, 2), keys=None):
    fields = [
        pa.field(name, pa.int64(), metadata=id and {"PARQUET:field_id": str(id)})
        for name, id in zip(["id", "fare"], field_ids, strict=True)
    ]
    return pa.table([[number], [7]], schema=pa.schema(fields, keys))


def fill(table, **options):
    for number in range(3):
        write(table / f"ride-{number}.parquet", numbered(number, **options))


def field_ids(path):
    return [(field.metadata or {}).get(b"PARQUET:field_id") for field in pq.read_schema(path)]


def assert_is_refused(document):
    assert document["totals"]["files_in"] == 0 and document["errors"]
    assert all("--not-in-a-table" in error for error in document["errors"])


@pytest.mark.parametrize("columns", [["id"], NESTED.names], ids=["flat", "nested"])
def test_the_data_folder_of_a_pyiceberg_table_is_refused_and_the_table_stays_whole(catalog, table, columns):
    batches = [rides(number).select(columns) for number in range(5)]
    iceberg = catalog.create(batches[0].schema, properties={"write.data.path": f"file://{table}"}).append(*batches)
    before = snapshot(table)
    assert len(data_files(table)) == 5 and b"iceberg.schema" not in pq.read_metadata(data_files(table)[0]).metadata
    document = compact(table, code=1)
    assert_is_refused(document)
    assert (len(document["errors"]), len(skipped(document)), snapshot(table)) == (1, 5, before)

    # The way out that the message names.
    assert "field ids" in document["errors"][0] and "iceberg://" in document["errors"][0]
    assert iceberg.run()["totals"]["files_in"] == 5
    assert sorted(iceberg.load().scan().to_arrow()["id"].to_pylist()) == list(range(5))
    before = snapshot(table)
    assert_is_refused(compact(table, code=1))
    assert snapshot(table) == before


def test_duckdbs_nested_files_with_ids_are_refused(table):
    table.mkdir(parents=True)
    for number in range(3):
        duckdb.register("ride", rides(number))
        duckdb.execute(f"COPY ride TO '{table}/{number}.parquet' (FIELD_IDS 'auto')")
    before = snapshot(table)
    assert_is_refused(compact(table, code=1))
    assert snapshot(table) == before


@pytest.mark.parametrize(
    "flags",
    [["--dry-run"], ["--yes", "--any-names", "--not-bucketed"], ["--rewrite-all", "--merge-schema", "--sort", "id"]],
    ids=" ".join,
)
def test_no_other_flag_lifts_the_refusal(table, flags):
    fill(table)
    before = snapshot(table)
    assert_is_refused(compact(table, *flags, code=1))
    assert snapshot(table) == before


def test_plain_files_beside_them_are_merged(place):
    for number in range(6):
        place.put(f"ride-{number}.parquet", encoded(numbered(number, (1, 2) if number < 3 else (None, None))))
    theirs = dict(sorted(place.files().items())[:3])
    assert skipped(compact(place.url, "--merge-schema", code=1)).keys() == theirs.keys()
    assert theirs.items() <= place.files().items() and (len(place.files()), place.ids()) == (4, list(range(6)))


@pytest.mark.parametrize("keys", [PROTOBUF, THRIFT], ids=["protobuf", "thrift"])
def test_a_footer_that_explains_the_ids_needs_no_flag_and_neither_does_the_output(table, keys):
    fill(table, keys=keys)
    assert compact(table)["totals"]["files_in"] == 3
    write(table / "late.parquet", numbered(3, keys=keys))
    assert compact(table)["totals"]["files_in"] == 2
    assert (ids(table), [field_ids(path) for path in data_files(table)]) == ([0, 1, 2, 3], [[b"1", b"2"]])


@pytest.mark.parametrize("keys", [{"writer.model.name": "avro"}, {"owner": "thrift.team"}], ids=str)
def test_other_keys_explain_nothing(table, keys):
    fill(table, keys=keys)
    assert_is_refused(compact(table, code=1))


@pytest.mark.parametrize("some", [(1, None), (None, 2)], ids=str)
def test_ids_on_only_some_columns_need_no_flag(table, some):
    fill(table, field_ids=some)
    assert compact(table)["errors"] == []
    assert [field_ids(path) for path in data_files(table)] == [[id and str(id).encode() for id in some]]


def test_the_flag_merges_them_and_keeps_the_ids(table):
    fill(table)
    compact(table, code=1)
    assert compact(table, "--not-in-a-table")["errors"] == []
    assert (ids(table), [field_ids(path) for path in data_files(table)]) == ([0, 1, 2], [[b"1", b"2"]])


@pytest.mark.parametrize("way", ["config", "plan", "python"])
def test_the_flag_by_other_ways(table, tmp_path, monkeypatch, way):
    fill(table)
    if way == "config":
        assert_is_refused(run(config(tmp_path / "c.toml", table), code=1))
        run(config(tmp_path / "c.toml", {"url": table, "not-in-a-table": True}))
    elif way == "plan":
        assert_is_refused(as_json("plan", table, "--out", tmp_path / "plan.json", "--tasks", 1, code=1))
        Plan(table, tmp_path / "plan.json", "--not-in-a-table").work_all().commit()
    else:
        monkeypatch.setenv("LAKEPRESS_BINARY", BINARY)
        with pytest.raises(package.Error, match="not.in.a.table"):
            package.compact(table)
        package.compact(table, not_in_a_table=True)
    assert (ids(table), len(data_files(table))) == ([0, 1, 2], 1)


def test_the_report_names_the_cause_and_does_not_call_the_files_damaged(table):
    fill(table)
    done = lakepress("report", table, code=1)
    assert "--not-in-a-table" in done.stdout + done.stderr and "damaged" not in done.stdout


def test_the_flag_does_not_open_a_table_whose_log_is_in_sight(catalog, tmp_path):
    iceberg = catalog.filled()
    before = catalog.stored()
    done = lakepress("compact", f"{iceberg.load().location()}/data", "--not-in-a-table", code=None)
    assert done.returncode in (1, 2) and "Iceberg" in done.stderr and catalog.stored() == before
