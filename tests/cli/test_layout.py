"""Clusterings, bloom filters, and partitions that stay clustered."""

import duckdb
import polars
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from lakes import by_path, compact, content, data_files, events, ids, lakepress, make_lake, statuses, write
from scans import bytes_read, datafusion_rows, make_visits


def test_a_clustering_prunes_on_each_column_and_is_done_once(tmp_path):
    lake = make_visits(tmp_path / "visits")
    before = content(lake)
    compact(lake, "--sort", "visitor", "--target-size", "2MiB")
    flags = ["--zorder", "visitor,product", "--target-size", "2MiB", "--row-group-rows", 16384, "--page-rows", 1024]
    done = by_path(compact(lake, *flags))[""]
    assert (done["code"], done["sort"], done["cluster"]) == ("unsorted", None, "visitor,product")
    assert content(lake) == before
    whole = bytes_read(lake, "SELECT max(token), max(visitor), max(product) FROM visits")
    for condition in ["visitor = 1234", "product = 'product-000777'"]:
        assert bytes_read(lake, f"SELECT * FROM visits WHERE {condition}") < whole / 6
    assert statuses(compact(lake, *flags)) == {"": "unchanged"}
    assert 'cluster = ["visitor", "product"]' in lakepress("init", lake).stdout


def test_every_engine_finds_the_same_rows_in_small_pages(tmp_path):
    lake = make_lake(tmp_path / "events", partitions=[""], files=3, rows=20_000)
    conditions = ["user = 77", "user BETWEEN 10 AND 300 AND amount > 0.9", "kind IS NULL AND user < 50", "token < '01'"]
    queries = [f"SELECT id FROM events WHERE {condition} ORDER BY id" for condition in conditions]
    queries = [query.replace("user", '"user"') for query in queries] + ['SELECT "user" FROM events ORDER BY "user"']

    def answers():
        events = duckdb.read_parquet(f"{lake}/*.parquet")  # noqa: F841
        frame = polars.SQLContext(events=polars.scan_parquet(lake))
        engines = [
            lambda query: events.query("events", query).fetchall(),
            lambda query: frame.execute(query, eager=True).rows(),
            lambda query: datafusion_rows(lake, query),
        ]
        return [engine(query) for engine in engines for query in queries]

    before = answers()
    compact(lake, "--cluster", "user:4,amount,kind", "--page-rows", 512, "--bloom", "token,user")
    assert all(before) and answers() == before


def test_new_files_take_the_clustering_and_leave_settled_ones_alone(tmp_path):
    lake = make_lake(tmp_path / "events", partitions=[""], files=4, rows=20_000)
    size = ["--target-size", "200KiB"]
    compact(lake, "--cluster", "user,amount", *size)
    settled, codes, expected = set(data_files(lake)), [], ids(lake)
    for number in range(10, 22):
        for part in range(2):
            rows = events(10 * number + part, 1500)
            write(lake / f"new-{number}-{part}.parquet", rows)
            expected += rows["id"].to_pylist()
        done = by_path(compact(lake, *size))[""]
        assert done["cluster"] == "user,amount"
        codes.append("overlap" in done["reason"])
        assert number > 14 or settled <= set(data_files(lake))
        assert statuses(compact(lake, *size)) == {"": "unchanged"}
    assert any(codes) and not settled & set(data_files(lake))
    assert ids(lake) == sorted(expected)


def test_bloom_filters_go_where_they_are_asked_for(lake):
    def with_filters():
        query = "SELECT DISTINCT path_in_schema FROM parquet_metadata(?) WHERE bloom_filter_length > 0"
        return {name for (name,) in duckdb.execute(query, [list(map(str, data_files(lake)))]).fetchall()}

    compact(lake, "--bloom", "token,place.zone", "--bloom-fpp", "0.1%")
    assert with_filters() == {"token", "place, zone"}
    path = data_files(lake)[0]
    probe = "SELECT bloom_filter_excludes FROM parquet_bloom_probe(?, 'token', ?)"
    tokens = [pq.read_table(path)["token"][5].as_py(), "absent"]
    assert [duckdb.execute(probe, [str(path), token]).fetchall() for token in tokens] == [[(False,)], [(True,)]]
    compact(lake, "--bloom", "", "--rewrite-all")
    assert with_filters() == set()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--cluster", "user,amont"], 'the nearest column to cluster on is "amount"'),
        (["--cluster", "user,dt"], "it is a partition column"),
        (["--cluster", "user:desc,id"], "is not a weight"),
        (["--cluster", "a,b,c,d,e,f,g,h,i"], "over 8 columns"),
        (["--cluster", "user,id", "--sort", "id"], "cannot be used with"),
        (["--bloom", "tokn"], '"token"'),
        (["--bloom-fpp", "1"], "give a rate"),
        (["--queries", "absent.sql"], "cannot read the queries in absent.sql"),
    ],
)
def test_a_wrong_layout_is_refused(lake, flags, message):
    before = data_files(lake)
    assert message in lakepress("compact", lake, *flags, code=2).stderr
    assert data_files(lake) == before


def test_a_tables_own_order_beats_that_of_the_defaults(lake, tmp_path):
    config = tmp_path / "lakepress.toml"
    config.write_text(
        f'[defaults]\nsort = "id"\nmin-age = 0\nmin-files = 2\n[[table]]\nurl = "{lake}"\nzorder = ["user:2", "id"]\n'
    )
    assert "Clustered on user:2,id" in lakepress("run", "-c", config, "--dry-run").stdout
    assert "Sorted on kind" in lakepress("run", "-c", config, "--dry-run", "--sort", "kind").stdout


@pytest.mark.parametrize("flags", [[], ["--sort", "f"], ["--sort", "f:desc"], ["--cluster", "f:8,k"]])
def test_one_nan_hides_no_row_from_datafusion(tmp_path, flags):
    lake, values = tmp_path / "t", [float("nan"), *(number / 40_000 for number in range(1, 40_000))]
    for part in range(4):
        rows = range(10_000 * part, 10_000 * (part + 1))
        write(lake / f"{part}.parquet", pa.table({"f": values[rows.start : rows.stop], "k": [row % 7 for row in rows]}))
    compact(lake, "--row-group-rows", 10_000, *flags)
    for condition, count in [("f > 0.9 AND f < 2", 3999), ("f < 0.1", 3999)]:
        assert len(datafusion_rows(lake, f"SELECT k FROM t WHERE {condition}")) == count
