"""`report`: its findings, its estimates, and its text and JSON."""

import os
import pty
import shlex
import subprocess
import unicodedata

import numpy as np
import pyarrow as pa
import pytest
from lakes import BINARY, as_json, by_path, compact, data_files, events, lakepress, make_lake, snapshot, write

SMALL = ["--target-size", "64KiB"]
HOSTILE = "<script>document.title='owned'<∕script>\x1b[31m<img src=x onerror=alert(1)>"


def report(*arguments, **options):
    return as_json("report", *arguments, **options)


def healthy(folder):
    """Partitions of one well-sized file each."""
    return make_lake(folder, [f"dt=2025-12-{day}" for day in range(10, 20)], files=1, rows=1500)


def hot(lake):
    random = np.random.default_rng(0)
    for path in data_files(lake):
        users = np.where(random.random(2000) < 0.4, random.integers(0, 5, 2000), random.integers(5, 10**6, 2000))
        write(path, events(0, 2000).set_column(1, "user", pa.array(users)).sort_by("user"))
    compact(lake, "--sort", "user", *SMALL)


def unsettled(lake):
    compact(lake / "dt=2025-12-10", "--rewrite-all", *SMALL)
    next(lake.parent.glob("_lakepress/t/journal/*/*.3.json")).unlink()


def over_partitioned(lake):
    for path in data_files(lake):
        path.unlink()
    make_lake(lake, [f"dt=2025-{month}-{day}" for month in (10, 11) for day in range(10, 30)], files=1, rows=100)


def add(name, table, **options):
    return lambda lake: write(lake / "dt=2025-12-10" / name, table, **options)


FAULTS = {
    "small_files": (lambda lake: make_lake(lake, ["dt=2025-12-20"], rows=20), "4 of 14 files are under 32 KiB"),
    "oversized_files": (add("big.parquet", events(50, 5000)), "1 file over 128 KiB"),
    "tiny_row_groups": (add("part-0.parquet", events(50, 70), row_group_size=1), "has 70 row groups"),
    "skew": (lambda lake: make_lake(lake, ["dt=2025-12-20"], files=7, rows=1500), "dt=2025-12-20"),
    "hot_keys": (hot, "belong to 5 values"),
    "over_partitioning": (over_partitioned, "only on dt by month, it would have 2 partitions"),
    "schema_drift": (add("new.parquet", events(50, 1500).append_column("more", pa.nulls(1500))), 'lacks "more"'),
    "missing_statistics": (add("bare.parquet", events(50, 1500), write_statistics=False), '"user" (9.1%)'),
    "uncompressed_files": (add("raw.parquet", events(50, 1500), compression="none"), "for 1 file"),
    "text_files": (lambda lake: (lake / "dt=2025-12-10" / "rows.csv.gz").write_text("a"), "1 CSV or JSON file"),
    "unreadable_files": (lambda lake: (lake / "dt=2025-12-10" / "cut.parquet").touch(), "dt=2025-12-10/cut.parquet"),
    "unsettled_runs": (unsettled, "in dt=2025-12-10"),
}


def test_a_healthy_lake_gets_no_finding_and_nothing_is_changed(tmp_path):
    lake = healthy(tmp_path / "t")
    before = snapshot(tmp_path)
    document = report(lake, *SMALL)
    size = sum(path.stat().st_size for path in data_files(lake))
    assert (document["findings"], document["estimated"]) == ([], False)
    assert [document["totals"][key] for key in ("files", "bytes", "partitions")] == [10, size, 10]
    assert "Healthy" in lakepress("report", lake, *SMALL).stdout
    assert snapshot(tmp_path) == before


@pytest.mark.parametrize("kind", FAULTS)
def test_each_fault_gets_its_finding_and_its_command_cures_it(tmp_path, kind):
    lake, (spoil, words) = healthy(tmp_path / "t"), FAULTS[kind]
    spoil(lake)
    (finding,) = report(lake, *SMALL, code=int(kind == "unreadable_files"))["findings"]
    assert finding["kind"] == kind and words in finding["message"]
    # Well-sized files of two schemas are not worth a merge. A conversion makes another table, and has its own test.
    if finding["command"] and kind != "schema_drift" and " convert " not in finding["command"]:
        lakepress(*shlex.split(finding["command"])[1:])
        assert kind not in [finding["kind"] for finding in report(lake, *SMALL)["findings"]]


@pytest.fixture(scope="module")
def many(tmp_path_factory):
    lake = tmp_path_factory.mktemp("many") / "t"
    for number in range(900):
        write(lake / f"p={number % 3}" / f"part-{number}.parquet", events(number, 20 + number % 200))
    return lake


def test_exact_agrees_with_the_dry_run_and_a_sample_comes_close(many, tmp_path):
    flags = ["--sort", "user", "--target-size", "256KiB"]
    plan, exact, sampled = compact(many, "--dry-run", *flags), report(many, "--exact", *flags), report(many, *flags)
    assert (exact["estimated"], exact["tables"][0]["footers_read"]) == (False, 900)
    assert all(by_path(exact)[path].items() >= partition.items() for path, partition in by_path(plan).items())
    assert sampled["estimated"] and sampled["tables"][0]["footers_read"] < 450
    for path, real in by_path(compact(many, "--to", tmp_path / "out", *flags)).items():
        predicted = by_path(sampled)[path]
        assert predicted["bytes_out"] == pytest.approx(real["bytes_out"], rel=0.1)
        assert abs(predicted["files_out"] - real["files_out"]) <= 1


def test_columns_codecs_and_key_ranges(many):
    (table,) = report(many, "--sort", "user", "--target-size", "256KiB")["tables"]
    columns = {column["name"]: column for column in table["columns"]}
    assert columns["id"]["lookup_share"] < 0.02 and columns["user"]["lookup_share"] > 0.9
    assert max(columns.values(), key=lambda column: column["byte_share"])["name"] == "token"
    assert columns["tags.list.element"]["lookup_share"] is None and "dictionary" in columns["kind"]["encodings"]
    sizes = {trial["codec"]: trial["size_share"] for trial in table["codecs"]}
    assert list(sizes) == ["none", "snappy", "lz4", "gzip:6", "zstd:1", "zstd:3", "zstd:9"]
    assert sizes["zstd:3"] < sizes["snappy"] < sizes["none"] == 1
    widths = {side: [high - low for low, high in table["key_ranges"][side]] for side in ("before", "after")}
    assert np.mean(widths["before"]) > 0.9 and sum(widths["after"]) == pytest.approx(1, abs=0.05)
    histogram = table["sizes"]["histogram"]
    assert [sum(bar[side] for bar in histogram) for side in ("before", "after")] == [900, table["after"]["files"]]


def test_money_follows_the_prices(lake):
    free = ["--price-storage", "0", "--price-put", "0"]
    (table,) = report(lake, *free, "--price-get", "1000", "--scans-per-day", "2")["tables"]
    # A footer and a row group for each of 8 files, and then of 2; and a listing of each partition.
    assert [table[side]["requests_per_scan"] for side in ("before", "after")] == [18, 6]
    assert [table[side]["money_per_month"] for side in ("before", "after")] == [16 * 60, 4 * 60]
    assert table["run"]["bytes_kept"] == table["before"]["bytes"]
    assert "such as 0.023" in lakepress("report", lake, "--price-get=-1", code=2).stderr


def test_tables_are_ranked_and_text_is_found_on_its_own(tmp_path):
    for name, files in [("a", 1), ("b", 30), ("c", 4)]:
        make_lake(tmp_path / name, ["dt=1"], files=files)
    (tmp_path / "logs").mkdir()
    (tmp_path / "logs" / "a.jsonl").write_text("{}")
    document = report(tmp_path)
    assert [table["url"][-1] for table in document["tables"]] == ["b", "c", "a"]
    assert [finding["kind"] for finding in document["findings"]] == ["small_files", "small_files", "text_files"]
    assert "3 tables, by gain for cost" in lakepress("report", tmp_path).stdout


def test_a_large_table_is_sampled(bucket, proxy, tmp_path):
    template = write(tmp_path / "template.parquet", events(0, 20))
    (tmp_path / "t").mkdir()
    for number in range(5100):
        os.link(template, tmp_path / "t" / f"part-{number}.parquet")
    document = report(bucket.upload(tmp_path / "t", "t"), "--sort", "user", *proxy.flags)
    assert document["totals"]["files_in"] == 5100
    assert {request.method for request in proxy.requests} <= {"GET", "HEAD"} and proxy.count("get") < 510


def hostile_lake(folder):
    for number in range(2):
        write(folder / f"p={HOSTILE}{'長' * 40}" / f"{number}.parquet", pa.table({HOSTILE: [number], "</script>": [1]}))
    return folder


def test_the_terminal_gets_100_columns_of_text_and_commands_that_paste(tmp_path):
    lake = hostile_lake(tmp_path / ("it's a long name " * 8))
    text = lakepress("report", lake, "--exclude", "*.old").stdout
    width = [sum(1 + (unicodedata.east_asian_width(c) == "W") for c in line) for line in text.splitlines()]
    assert max(width) <= 100 and "\x1b" not in text and "\\u{1b}" in text
    assert report(lake)["tables"][0]["columns"][0]["name"] == HOSTILE
    command = text[text.index("lakepress compact") :].split("\n\n")[0]
    words = subprocess.run(["sh", "-c", f"printf '%s\\n' {command}"], capture_output=True, text=True).stdout
    assert words.splitlines() == ["lakepress", "compact", str(lake), "--any-names", "--exclude", "*.old"]


@pytest.mark.parametrize("no_color", ["", "1"])
def test_no_color(lake, no_color):
    ours, theirs = pty.openpty()
    process = subprocess.Popen([BINARY, "report", lake], stdout=theirs, env=os.environ | {"NO_COLOR": no_color})
    assert (b"\x1b[1m" in os.read(ours, 200)) == (not no_color)
    process.kill()
    process.wait()


def test_a_page_that_cannot_be_written_is_found_first(lake, tmp_path):
    assert "a folder that exists" in lakepress("report", lake, "--html", tmp_path / "no" / "r.html", code=2).stderr


def test_a_suggested_command_does_just_what_was_reported(tmp_path):
    for name in "ab":
        make_lake(tmp_path / name)
    for arguments in ([tmp_path / "a" / "dt=2025-12-19"], [tmp_path, "--exclude", "a/*/part-0.parquet"]):
        document = report(*arguments)
        plan = as_json(*shlex.split(document["findings"][0]["command"])[1:], "--dry-run")
        assert plan["totals"]["files_in"] == document["totals"]["files_in"]


def test_a_sample_invents_no_drift_within_partitions(tmp_path):
    rows = [events(0, 20), events(0, 20).append_column("more", pa.nulls(20))]
    templates = [write(tmp_path / f"{index}.parquet", table) for index, table in enumerate(rows)]
    for number in range(1200):
        folder = tmp_path / "t" / f"p={number // 6:03}"
        folder.mkdir(parents=True, exist_ok=True)
        os.link(templates[number // 600], folder / f"{number}.parquet")
    document = report(tmp_path / "t")
    (drift,) = (finding for finding in document["findings"] if finding["kind"] == "schema_drift")
    assert (document["totals"]["files_in"], document["totals"]["files_out"], drift["command"]) == (1200, 200, None)


def test_what_was_not_examined_is_not_called_healthy(lake):
    assert "younger than --min-age" in report(lake, "--min-age", "1h")["tables"][0]["verdict"]
    (make_lake(lake.parent / "logged") / ".hoodie").mkdir()
    (lake / "dt=2025-12-19" / "schema.json").write_text("{}")
    document = report(lake.parent)
    assert (len(document["tables"]), [finding["kind"] for finding in document["findings"]]) == (1, ["small_files"])
    assert "is a Hudi table" in document["notices"][0]
