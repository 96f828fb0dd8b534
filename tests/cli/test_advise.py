"""`advise`, and `--queries` on the other commands."""

import json
import shlex

import duckdb
import pytest
from lakes import (
    as_json,
    by_path,
    compact,
    content,
    damage_a_page,
    data_files,
    lakepress,
    make_lake,
    snapshot,
    statuses,
)
from scans import bytes_read, make_visits

QUERIES = [
    "SELECT token FROM visits WHERE visitor = 1234",
    "SELECT count(DISTINCT token) FROM visits v WHERE v.visitor IN (5, 40000)",
    "SELECT max(token) FROM visits WHERE day BETWEEN DATE '2025-01-01' AND DATE '2025-01-07'",
    "SELECT count(DISTINCT product) FROM visits",
]


@pytest.fixture
def visits(tmp_path):
    return make_visits(tmp_path / "lake" / "visits")


def saved(path, queries):
    path.write_text(";\n".join(queries))
    return path


def test_advice_only_reads_predicts_what_duckdb_reads_and_settles(visits, tmp_path):
    queries = saved(tmp_path / "q.sql", [*QUERIES, "SELEKT 1", "SELECT 1 FROM users"])

    def shares():
        size = sum(path.stat().st_size for path in data_files(visits))
        return [bytes_read(visits, query) / size for query in QUERIES]

    untouched, rows, before = snapshot(tmp_path), content(visits), shares()
    advice = as_json("advise", visits, "--queries", queries)
    assert snapshot(tmp_path) == untouched
    assert {name.split(":")[0] for name in advice["layout"]["cluster"].split(",")} == {"visitor", "day"}
    unused = [(query["code"], query["source"]) for query in advice["unused"]]
    assert unused == [("unparsed", f"{queries}:5"), ("no_filter", f"{queries}:4"), ("other_table", f"{queries}:6")]
    assert shlex.split(advice["command"]) == ["lakepress", "compact", str(visits), *advice["compact_args"]]
    text = lakepress("advise", visits, "--queries", queries).stdout
    assert advice["command"] in text and "SELEKT" in text

    compact(visits, *advice["compact_args"])
    after = shares()
    assert content(visits) == rows and sum(after[:3]) < sum(before[:3]) / 4
    assert [query["share_before"] for query in advice["queries"]] == pytest.approx(before, abs=0.1)
    assert [query["share_after"] for query in advice["queries"]] == pytest.approx(after, abs=0.1)
    assert as_json("advise", visits, "--queries", queries)["layout"] == advice["layout"] | {"is_current": True}
    assert statuses(compact(visits, "--queries", queries)) == {"": "unchanged"}
    (tmp_path / "c.toml").write_text(advice["config"])
    assert statuses(as_json("run", "-c", tmp_path / "c.toml", "--min-age", 0)) == {"": "unchanged"}


def test_frequency_decides_and_a_rare_lookup_gets_a_bloom_filter(visits, tmp_path):
    def layout(counts):
        conditions = ["visitor = 1234", "product = 'product-000777'", "token = '7777777777777777'"]
        lines = [
            json.dumps({"query": f"SELECT * FROM visits WHERE {condition}", "count": count})
            for condition, count in zip(conditions, counts, strict=True)
        ]
        (tmp_path / "h.jsonl").write_text("\n".join(lines))
        found = as_json("advise", visits, "--queries", tmp_path / "h.jsonl")["layout"]
        return (found["sort"] or found["cluster"]).split(",")[0].split(":")[0], found["bloom"]

    assert layout([10_000, 1, 0]) == ("visitor", None)
    assert layout([1, 10_000, 0]) == ("product", None)
    assert layout([0, 300, 10]) == ("product", "token")


def test_compact_report_and_run_follow_the_queries(tmp_path):
    queries = saved(tmp_path / "q.sql", ["SELECT * FROM hits WHERE token = '77' AND dt = '2025-12-19'"])
    lake = make_lake(tmp_path / "made", rows=5000)
    damage = data_files(lake)[0]
    assert "--queries" in json.dumps(as_json("report", lake, "--queries", queries)["findings"])
    (tmp_path / "c.toml").write_text('[[table]]\nurl = "made"\nqueries = "q.sql"\nmin-age = 0\nmin-files = 2')
    run = ["run", "-c", tmp_path / "c.toml"]
    for call, order in [
        (run, None),
        ([*run, "--table-name", "hits"], "token"),
        (["compact", lake, "--queries", queries], "token"),
    ]:
        planned = as_json(*call, "--dry-run")
        assert {partition["sort"] for partition in by_path(planned).values()} == {order}
    assert any('"hits" is taken for it' in notice for notice in planned["notices"])
    named = as_json("advise", lake, "--queries", queries, "--table-name", "other")
    assert (named["layout"], named["compact_args"]) == (None, ["--any-names"])
    damage_a_page(damage)
    assert as_json("advise", lake, "--queries", queries)["layout"]["sort"] == "token"


def test_a_prefix_over_several_tables_gets_no_advice(tmp_path):
    for name in ("a", "b"):
        make_lake(tmp_path / "lake" / name)
    queries = saved(tmp_path / "q.sql", ["SELECT 1 FROM a WHERE id = 1"])
    assert "is for one table" in as_json("advise", tmp_path / "lake", "--queries", queries, code=2)["errors"][0]
    assert "--queries" in lakepress("advise", tmp_path / "lake", code=2).stderr


def test_a_bucket_gets_the_advice_that_a_disk_does(visits, bucket, tmp_path):
    queries, url = saved(tmp_path / "q.sql", QUERIES), bucket.upload(visits, "visits")
    on_disk, in_bucket = (as_json("advise", table, "--queries", queries) for table in (visits, url))
    assert (in_bucket["layout"], in_bucket["queries"]) == (on_disk["layout"], on_disk["queries"])
    assert by_path(compact(url, "--queries", queries))[""]["cluster"] == on_disk["layout"]["cluster"]
    assert content(bucket.download("visits")) == content(visits)


def test_advice_takes_no_bloom_filter_from_a_partition_that_it_did_not_see(tmp_path):
    lake = make_lake(tmp_path / "events", [f"p={number:02}" for number in range(12)], files=2)
    for partition, column in [("p=00", "amount"), ("p=01", "token")]:
        compact(lake / partition, "--bloom", column)
    compact(lake, "--queries", saved(tmp_path / "q.sql", ["SELECT * FROM events WHERE id = 5"]))
    query = "SELECT path_in_schema FROM parquet_metadata(?) WHERE bloom_filter_length > 0"
    assert ("amount",) in duckdb.execute(query, [f"{lake}/p=00/*.parquet"]).fetchall()


def test_more_queries_than_fit_in_memory_are_refused(lake, tmp_path):
    queries = saved(tmp_path / "q.sql", [f"SELECT 1 FROM events WHERE id = {number}" for number in range(60_000)])
    assert "raise --memory" in lakepress("advise", lake, "--queries", queries, "--memory", "256MiB", code=2).stderr
