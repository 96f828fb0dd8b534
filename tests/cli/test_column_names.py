"""A struct's field `"s"."f"` and a flat column `"s.f"` are two columns."""

import re
import shlex

import duckdb
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from fleets import config, run
from heaps import convert
from lakes import by_path, compact, data_files, lakepress, read_in_name_order, snapshot, write
from plans import Plan

FIELD, FLAT = '"geo"."zone"', '"geo.zone"'
both = pytest.mark.parametrize("name", [FIELD, FLAT], ids=["field", "flat"])


def twins(number, names=(FIELD, FLAT)):
    random = np.random.default_rng(number)
    columns = {
        FIELD: ("geo", pa.StructArray.from_arrays([random.integers(0, 10**6, 1000)], ["zone"])),
        FLAT: ("geo.zone", random.integers(0, 10**6, 1000)),
    }
    return pa.table(dict(columns[name] for name in names) | {"same": np.zeros(1000, np.int64)})


def fill(table, numbers=range(3), **options):
    for number in numbers:
        write(table / f"{number}.parquet", twins(number, **options))
    return table


@pytest.fixture
def table(tmp_path):
    return fill(tmp_path / "lake" / "places")


def values(rows, name):
    return (rows["geo"].combine_chunks().field("zone") if name == FIELD else rows["geo.zone"]).to_numpy()


def in_order(table, names=(FIELD, FLAT)):
    rows = read_in_name_order(table)
    return [name for name in names if np.all(np.diff(values(rows, name)) >= 0)]


def with_bloom_filters(table):
    (path,) = data_files(table)
    query = "SELECT DISTINCT path_in_schema FROM parquet_metadata(?) WHERE bloom_filter_offset IS NOT NULL"
    names = {"geo, zone": FIELD, "geo.zone": FLAT}
    return sorted(names[found] for (found,) in duckdb.execute(query, [str(path)]).fetchall())


@both
@pytest.mark.parametrize("names", [(FIELD, FLAT), (FLAT, FIELD)], ids=["field first", "flat first"])
def test_sort_takes_the_column_that_is_named_and_later_runs_keep_to_it(tmp_path, name, names):
    table = fill(tmp_path / "places", names=names)
    assert by_path(compact(table, "--sort", name))[""]["sort"] == name and in_order(table) == [name]
    assert compact(table, "--sort", name)["totals"]["files_in"] == 0
    fill(table, [3, 4], names=names)
    assert compact(table)["totals"]["files_in"] == 3 and in_order(table) == [name]


def test_an_order_by_one_is_not_an_order_by_the_other(table):
    for name in (FIELD, FLAT, 'geo."zone"', FLAT, '"geo".zone'):
        assert compact(table, "--sort", name)["totals"]["rows"] == 3000
        assert in_order(table) == [FLAT if name == FLAT else FIELD]


def test_both_in_one_list_are_not_one_named_twice(table):
    document = compact(table, "--sort", f"{FIELD}:desc,{FLAT}", "--bloom", f"{FIELD},{FLAT}")
    assert by_path(document)[""]["sort"] == f"{FIELD}:desc,{FLAT}"
    assert np.all(np.diff(values(read_in_name_order(table), FIELD)) <= 0)
    assert with_bloom_filters(table) == sorted([FIELD, FLAT])


@both
def test_cluster(table, name):
    compact(table, "--cluster", f"{name},same", "--row-group-rows", 600)
    file = pq.ParquetFile(*data_files(table))
    groups = [file.read_row_group(index) for index in range(file.num_row_groups)]
    spans = {each: np.mean([np.ptp(values(group, each)) for group in groups]) for each in (FIELD, FLAT)}
    assert [each for each, span in spans.items() if span < 500_000] == [name]


@both
def test_bloom_and_later_runs_keep_to_it(table, name):
    compact(table, "--bloom", name)
    assert with_bloom_filters(table) == [name]
    compact(fill(table, [3, 4]))
    assert with_bloom_filters(table) == [name]


@both
@pytest.mark.parametrize("way", ["convert", "plan", "config", "to"])
def test_other_commands(table, tmp_path, name, way):
    other, result = FLAT if name == FIELD else FIELD, tmp_path / "copy" / "places"
    flags = ["--sort", name, "--bloom", other]
    if way == "convert":
        convert(table, result, *flags)
    elif way == "to":
        compact(table, "--to", result, *flags)
    elif way == "plan":
        Plan(result := table, tmp_path / "plan.json", *flags).work_all().commit()
    else:
        run(config(tmp_path / "c.toml", {"url": (result := table), "sort": [name], "bloom": [other]}))
    assert (in_order(result), with_bloom_filters(result)) == ([name], [other])


@pytest.mark.parametrize(
    ("command", "flag", "rest"),
    [
        ("compact", "--sort", ""),
        ("compact", "--cluster", ",same"),
        ("compact", "--bloom", ""),
        ("convert", "--sort", ""),
        ("convert", "--bloom", ""),
        ("plan", "--sort", ""),
        ("report", "--sort", ""),
    ],
)
def test_a_bare_name_that_could_mean_either_is_a_wrong_call(table, tmp_path, command, flag, rest):
    more = {"convert": [tmp_path / "copy"], "plan": ["--out", tmp_path / "plan.json", "--tasks", 1]}.get(command, [])
    before = snapshot(table)
    message = lakepress(command, table, *more, flag, f"geo.zone{rest}", code=2).stderr
    assert FIELD in message and FLAT in message
    assert (snapshot(table), data_files(tmp_path / "copy"), list(tmp_path.glob("*.json"))) == (before, [], [])


def test_the_advice_works_as_it_is_typed_into_a_shell(table):
    message = lakepress("compact", table, "--sort", "geo.zone", code=2).stderr
    found = []
    for spelling in dict.fromkeys(re.findall(r"'\"geo[^' ]*'", message)):
        compact(table, "--sort", *shlex.split(spelling))
        found += in_order(table)
    assert sorted(found) == sorted([FIELD, FLAT]), message


@both
def test_a_bare_name_takes_the_only_one_that_there_is(tmp_path, name):
    table = fill(tmp_path / "places", names=[name])
    compact(table, "--sort", "geo.zone", "--bloom", "geo.zone")
    assert (in_order(table, [name]), with_bloom_filters(table)) == ([name], [name])


@pytest.mark.parametrize("flag", ["--sort", "--bloom"])
def test_a_field_is_not_found_where_there_is_only_the_flat_column(tmp_path, flag):
    table = fill(tmp_path / "places", names=[FLAT])
    before = snapshot(table)
    assert "geo" in lakepress("compact", table, flag, FIELD, code=2).stderr and snapshot(table) == before


def test_dots_at_different_depths(tmp_path):
    orders = {'"a.b"."c"': [1, 2, 0], '"a"."b.c"': [2, 0, 1], '"a"."b"."c"': [2, 1, 0]}
    for id in range(3):
        first, second, third = (order.index(id) for order in orders.values())
        row = {"id": id, "a.b": {"c": first}, "a": {"b.c": second, "b": {"c": third}}}
        write(tmp_path / "t" / f"{id}.parquet", pa.Table.from_pylist([row]))
    for name, order in orders.items():
        compact(tmp_path / "t", "--sort", name)
        assert read_in_name_order(tmp_path / "t")["id"].to_pylist() == order
