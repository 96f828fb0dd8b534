"""What a file's name says is not lost, and a name that its writer may use again is not merged away."""

import hashlib
import json
import re
import shlex
import uuid

import duckdb
import lakepress as package
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from fleets import EAGER, config, run
from heaps import convert, put
from lakes import BINARY, as_json, compact, data_files, events, ids, lakepress, snapshot, write
from places import encoded
from plans import Plan
from releases import RELEASED, Fixture
from terminal import on_a_terminal

CONDITION = "nothing reads these names or writes them again"
SPARK = "part-{n:05}-{uuid}-c000.zstd.parquet"
TICKERS = ["MSFT.parquet", "NVDA.parquet", "ORCL.parquet"]

# Each writer's pattern, and what its names say.
WRITERS = {
    "spark": (SPARK, ""),
    "spark in a partition": ("part-{n:05}-{uuid}.c000.snappy.parquet", ""),
    "spark 1": ("part-r-{n:05}-{uuid}.gz.parquet", ""),
    "databricks": ("part-{n:05}-tid-81736450918273645{n}-{uuid}-4{n}-1-c000.snappy.parquet", ""),
    "hive": ("000000_0_copy_1{n}", ""),
    "trino": ("{query}_{uuid}", ""),
    "trino with a dash": ("{query}-{uuid}.parquet", ""),
    "athena": ("{query}_{uuid}.gz.parquet", ""),
    "firehose": ("billing-stream-3-2025-03-14-09-1{n}-07-{uuid}.parquet", "billing-stream"),
    "kafka connect": ("payments+{n}+000001{n}200.snappy.parquet", "payments"),
    "kafka connect with a dotted topic": ("shop.refunds.v2+0+000001{n}200.parquet", "shop.refunds.v2"),
    "flink": ("part-{uuid}-{n}", ""),
    "flink with a prefix and a suffix": ("sensor-{uuid}-{n}-north.parquet", "sensor north"),
    "pandas": ("{hex}-0.parquet", ""),
    "awswrangler": ("{hex}.snappy.parquet", ""),
    "awswrangler with a prefix": ("invoices_{hex}.snappy.parquet", "invoices"),
    "a bare uuid": ("{uuid}.parquet", ""),
    "a uuid in capitals": ("{UUID}.parquet", ""),
    "words after a uuid": ("{uuid}_returns_emea.parquet", "returns emea"),
    "words among numbers": ("2025-03-1{n}-meter-{n}-gas-{uuid}.parquet", "meter gas"),
    "words that are not ascii": ("größe-売上-{uuid}.parquet", "größe 売上"),
}

pytestmark = pytest.mark.usefixtures("default_names")


@pytest.fixture
def table(tmp_path):
    return tmp_path / "lake" / "trades"


def named(pattern, numbers=range(3)):
    def name(n):
        id = uuid.uuid4()
        query = f"20250314_09150{n % 10}_{n:05}_k7x{'qzbw'[n % 4]}{n % 7 + 2}"
        return pattern.format(n=n, uuid=id, UUID=str(id).upper(), hex=id.hex, query=query)

    return [name(n) for n in numbers]


def add(folder, names, first=0):
    """Returns their ids."""
    for number, name in enumerate(names, first):
        write(folder / name, events(number, 5))
    return [id for number in range(first, first + len(names)) for id in events(number, 5)["id"].to_pylist()]


def held(folder):
    """Each file's ids, by its name."""
    return {path.name: sorted(pq.ParquetFile(path).read()["id"].to_pylist()) for path in sorted(folder.iterdir())}


def with_tickers(table):
    """Three files that only the flag merges, beside three that need none."""
    return add(table, TICKERS + named(SPARK))


def assert_asks_for_the_flag(document):
    (message,) = document["errors"]
    assert "--any-names" in message and CONDITION in message and "\n" not in message


@pytest.mark.parametrize(("pattern", "words"), WRITERS.values(), ids=WRITERS)
def test_names_that_are_written_once_merge_and_their_output_merges_with_more(table, pattern, words):
    expected = []
    for numbers in (range(3), range(3, 5)):
        expected += add(table, named(pattern, numbers), numbers[0])
        assert compact(table)["errors"] == []
        ((name, found),) = held(table).items()
        assert found == expected and [name.count(word) for word in words.split()] == [1] * len(words.split())


def test_what_pandas_and_duckdb_really_append(table):
    for number in range(3):
        rows = events(number, 5).select(["id"]).append_column("tool", pa.repeat("pandas", 5))
        rows.to_pandas().to_parquet(table, partition_cols=["tool"], index=False)
        options = "FORMAT parquet, PARTITION_BY (tool), APPEND, FILENAME_PATTERN 'trips_{uuid}'"
        duckdb.execute(f"COPY (SELECT id, 'duckdb' AS tool FROM rows) TO '{table}' ({options})")
    expected = ids(table)
    assert compact(table)["totals"]["files_in"] == 6
    assert (ids(table), len(data_files(table)), len(list(table.glob("tool=duckdb/trips_*")))) == (expected, 2, 1)


@pytest.mark.parametrize(
    "names",
    [
        TICKERS,
        named("2024-06-1{n}.parquet"),
        named("data_{n}.parquet"),
        named("part.{n}.parquet"),
        named("part-{n:05}.snappy.parquet"),
        named("{n:08}.parquet"),
        named("export_171800000{n}.parquet"),
        named("customer+{n}.parquet"),
        named("20240610_12000{n}.parquet"),
        [f"{hashlib.sha1(name.encode()).hexdigest()}.parquet" for name in TICKERS],
        [f"{hashlib.sha256(name.encode()).hexdigest()}.parquet" for name in TICKERS],
    ],
    ids=lambda names: names[0][:24],
)
def test_names_that_say_something_or_are_written_again_stay_until_the_flag_is_given(table, names):
    expected, before = add(table, names), snapshot(table)
    assert_asks_for_the_flag(compact(table, code=1))
    assert snapshot(table) == before
    assert compact(table, "--any-names")["errors"] == []
    assert list(held(table).values()) == [expected]


def test_hashes_of_keys_are_not_taken_for_uuids(table):
    """One in 32 has a UUID's version and variant by chance."""
    add(table, [f"{hashlib.md5(f'customer {number}'.encode()).hexdigest()}.parquet" for number in range(120)])
    before = held(table)
    assert_asks_for_the_flag(compact(table, code=1))
    assert sorted(before.keys() - held(table).keys()) == []


def test_the_rest_is_done_and_one_short_message_stands_for_all_partitions(place):
    for day in range(4):
        for number, name in enumerate(TICKERS + named(SPARK)):
            place.put(f"dt={day}/{name}", encoded(events(day * 10 + number, 5)))
    expected, tickers = place.ids(), {name: data for name, data in place.files().items() if "part-" not in name}
    done = lakepress("compact", place.url, code=1)
    (message,) = (line for line in (done.stdout + done.stderr).splitlines() if "--any-names" in line)
    assert CONDITION in message and len(message.replace(place.url, "")) < 250
    assert tickers.items() <= place.files().items() and (place.ids(), len(place.files())) == (expected, 4 * 4)
    assert_asks_for_the_flag(compact(place.url, code=1))


def test_a_job_that_writes_its_file_again_doubles_nothing(table):
    expected = add(table, named("snapshot_{n}.parquet"))
    compact(table, code=1)
    write(table / "snapshot_0.parquet", events(0, 6))
    assert ids(table) == sorted([*expected, 5])


@pytest.mark.parametrize("flags", [["--sort", "user"], ["--rewrite-all"], ["--target-size", "64KiB"]], ids=" ".join)
def test_no_other_reason_to_rewrite_takes_a_name_away(table, flags):
    write(table / "MSFT.parquet", events(0, 20_000))
    before = snapshot(table)
    assert_asks_for_the_flag(compact(table, *flags, code=1))
    assert snapshot(table) == before


def test_where_the_flag_would_change_nothing_it_is_not_mentioned(table):
    add(table / "dt=1", TICKERS[:1])
    add(table / "dt=2", named(SPARK))
    add(table / "dt=3", TICKERS)
    for flags in (["--dry-run"], []):
        done = lakepress("compact", table, "--partitions", "dt<3", *flags)
        assert "any-names" not in done.stdout + done.stderr
    assert len(data_files(table)) == 5
    assert compact(table, "--exclude", "MSFT*", "--exclude", "NVDA*")["errors"] == []


@pytest.mark.parametrize(
    ("pattern", "words"),
    [
        ("WORD-{uuid}.parquet", ["buys", "sells"]),
        ("{uuid}-WORD.parquet", ["buys", "sells"]),
        ("trades-{n}-WORD-{uuid}.parquet", ["buys", "sells"]),
        ("WORD_{hex}.snappy.parquet", ["q1", "q2"]),
        ("WORD-{uuid}.parquet", ["buys", "buys-late"]),
        ("WORD-{uuid}.parquet", ["size-m", "size-r"]),
        ("WORD+0+000000{n}.parquet", ["orders-1", "orders-2"]),
        ("WORD-1-2025-03-14-09-1{n}-07-{uuid}.parquet", ["web-logs", "app-logs"]),
    ],
    ids=lambda value: value if isinstance(value, str) else value[1],
)
def test_names_with_different_words_stay_apart(table, pattern, words):
    expected = {word: [] for word in words}
    for round in range(2):
        for index, word in enumerate(words):
            numbers = range(round * 4 + index * 2, round * 4 + index * 2 + 2)
            expected[word] += add(table, named(pattern.replace("WORD", word), numbers), numbers[0])
        assert_asks_for_the_flag(compact(table, code=1))
        assert sorted(held(table).values()) == sorted(expected.values())
        for word in words:
            assert [word in name for name, found in held(table).items() if found == expected[word]] == [True]
    compact(table, "--any-names")
    assert len(held(table)) == 1


def test_the_outputs_of_convert_merge_with_each_other_and_with_sparks(table, tmp_path):
    for number in range(2):
        put(tmp_path / "heap" / f"{number}.csv", f"id\n{number}\n")
        convert(tmp_path / "heap", table)
    assert compact(table)["totals"]["files_in"] == 2
    write(table / named(SPARK)[0], pq.read_table(data_files(table)[0]), store_schema=False)
    compact(table)
    assert list(held(table).values()) == [[0, 0, 1, 1]]


@pytest.mark.parametrize("release", sorted(path.name for path in RELEASED.iterdir()))
@pytest.mark.parametrize("name", ["done", "ledger"])
def test_the_outputs_of_a_release_merge_with_their_inputs_kind_and_no_other(tmp_path, release, name):
    fixture = Fixture(release, name)
    fixture.restore_on_disk(tmp_path / "restored")
    folder = fixture.place.folder / "dt=2025-12-19"
    file = pq.ParquetFile(data_files(folder)[0])
    rows, has_schema = file.read().replace_schema_metadata(), b"ARROW:schema" in file.metadata.metadata
    write(folder / named(SPARK)[0], rows.slice(0, 2), store_schema=has_schema)
    other = write(folder / named("audit-{uuid}.parquet")[0], rows.slice(2, 2), store_schema=has_schema)
    expected = ids(folder)
    assert_asks_for_the_flag(compact(folder, code=1))
    assert (ids(folder), len(data_files(folder)), other.exists()) == (expected, 2, True)


@pytest.mark.parametrize(("answers", "files"), [("yy", 1), ("ny", 4), (["", "y"], 4), ("yn", 6), ("nn", 6)])
def test_a_terminal_is_asked_instead(table, answers, files):
    expected = with_tickers(table)
    code, (about_names, about_the_plan), _ = on_a_terminal(answers, "compact", table)
    assert CONDITION in about_names and "MSFT.parquet" in about_names and "Go ahead?" in about_the_plan
    assert (code, ids(table), len(held(table))) == (0, expected, files)
    assert (held(table).keys() >= set(TICKERS)) == (files > 1)


def test_yes_is_not_the_answer_about_names(table):
    with_tickers(table)
    _, _, screen = on_a_terminal("", "compact", table, "--yes")
    assert "--any-names" in screen and held(table).keys() > set(TICKERS) and len(held(table)) == 4
    assert_asks_for_the_flag(compact(table, "--yes", code=1))


def test_a_terminal_is_not_asked_about_names_that_do_not_matter_or_with_the_flag(table):
    add(table / "dt=1", named(SPARK))
    add(table / "dt=2", TICKERS)
    for arguments in ([table / "dt=1"], [table, "--any-names"]):
        code, (question,), _ = on_a_terminal("y", "compact", *arguments)
        assert code == 0 and CONDITION not in question
    assert len(data_files(table)) == 2


def test_to_needs_no_flag(table, tmp_path):
    expected, before = with_tickers(table), snapshot(table)
    for flags in (["--dry-run"], []):
        done = lakepress("compact", table, "--to", tmp_path / "copy/trades", *flags)
        assert "any-names" not in done.stdout + done.stderr
    assert (list(held(tmp_path / "copy/trades").values()), snapshot(table)) == ([expected], before)


def test_the_dry_run_sizes_everything_and_shows_the_flag_with_its_condition(table):
    with_tickers(table)
    document, text = compact(table, "--dry-run"), lakepress("compact", table, "--dry-run").stdout
    assert document["totals"] == compact(table, "--dry-run", "--any-names")["totals"]
    assert (document["totals"]["files_in"], document["totals"]["files_out"], document["errors"]) == (6, 1, [])
    (notice,) = (notice for notice in document["notices"] if "--any-names" in notice)
    assert CONDITION in notice and "--any-names" in text and CONDITION in text


@pytest.mark.parametrize("flags", [[], ["--exact"]])
def test_the_report_sizes_everything_and_its_command_works(table, tmp_path, flags):
    expected = with_tickers(table)
    report = as_json("report", table, *flags)
    assert (report["totals"]["files_in"], report["totals"]["files_out"]) == (6, 1)
    text = lakepress("report", table, *flags, "--html", tmp_path / "page.html").stdout
    for shown in (" ".join(text.split()), (tmp_path / "page.html").read_text()):
        assert "--any-names" in shown and CONDITION in shown
    (finding,) = (each for each in report["findings"] if each["kind"] == "small_files")
    assert CONDITION in finding["message"]
    lakepress(*shlex.split(finding["command"])[1:])
    assert list(held(table).values()) == [expected]


def test_a_report_from_a_sample_of_footers_still_sees_the_one_name_that_matters(table):
    data = encoded(events(0, 2))
    for name in [*named(SPARK, range(1500)), "MSFT.parquet"]:
        put(table / name, data)
    report = as_json("report", table)
    (finding,) = (each for each in report["findings"] if each["kind"] == "small_files")
    assert report["estimated"] and "--any-names" in finding["command"] and "MSFT" in finding["message"]


def test_the_report_does_not_offer_the_flag_where_it_is_not_needed(table):
    add(table, named(SPARK))
    text = lakepress("report", table).stdout
    assert "lakepress compact" in text and "any-names" not in text


def test_init_writes_the_key_commented_out(table, tmp_path):
    expected, text = with_tickers(table), lakepress("init", table).stdout
    (line,) = (line for line in text.splitlines() if "any-names" in line)
    assert line.startswith("# any-names = true") and CONDITION in line
    eager = ["--min-age", "0s", "--min-files", "2", "--idle-for", "0s"]
    assert_asks_for_the_flag(run(put(tmp_path / "c.toml", text), *eager, code=1))
    run(put(tmp_path / "c.toml", text.replace(line, line.removeprefix("# "))), *eager)
    assert ids(table) == expected and not held(table).keys() & set(TICKERS)


def test_the_config_key_holds_for_its_table_alone_and_one_message_stands_for_the_others(tmp_path):
    tables = [tmp_path / "lake" / name for name in ("allowed", "first", "second")]
    for table in tables:
        add(table, TICKERS)
    path = config(tmp_path / "c.toml", {"url": tables[0], "any-names": True}, *tables[1:])
    assert_asks_for_the_flag(run(path, code=1))
    assert [len(held(table)) for table in tables] == [1, 3, 3]
    config(path, *tables[:2], {"url": tables[2], "any-names": False}, defaults=EAGER | {"any-names": True})
    assert_asks_for_the_flag(run(path, code=1))
    assert [len(held(table)) for table in tables] == [1, 1, 3]


def test_the_python_keyword(table, monkeypatch):
    monkeypatch.setenv("LAKEPRESS_BINARY", BINARY)
    expected = add(table, TICKERS)
    for options in ({}, {"any_names": False}):
        with pytest.raises(package.Error, match="any.names") as raised:
            package.compact(table, **options)
        assert (raised.value.exit_code, list(held(table))) == (1, TICKERS)
    assert package.compact(table, any_names=True).files_in == 3 and list(held(table).values()) == [expected]


def test_a_plan_leaves_such_names_out_whatever_its_tasks_are_told(table, tmp_path):
    expected, path = with_tickers(table), tmp_path / "plan.json"
    assert_asks_for_the_flag(as_json("plan", table, "--out", path, "--tasks", 1, code=1))
    lakepress("work", path, "--task", 0, env={"LAKEPRESS_ANY_NAMES": "true"})
    document = as_json("commit", path, code=1)
    assert_asks_for_the_flag(document)
    assert (document["totals"]["files_in"], ids(table), list(held(table))[:-1]) == (3, expected, TICKERS)


def test_a_plan_carries_the_flag_to_its_tasks(table, tmp_path):
    expected = with_tickers(table)
    assert Plan(table, tmp_path / "plan.json", "--any-names").work_all().commit()["errors"] == []
    assert list(held(table).values()) == [expected]


def test_tasks_keep_the_words_too(table, tmp_path):
    expected = []
    for first in (0, 2):
        expected += add(table, named("buys-{uuid}-emea.parquet", range(2)), first)
        Plan(table, tmp_path / "plan.json").work_all().commit()
        ((name, found),) = held(table).items()
        assert found == expected and name.startswith("buys-") and name.endswith("-emea.parquet")


# Each engine's pattern with B for the bucket, and how it reads the bucket from a name.
BUCKETS = {
    "spark": ("part-{n:05}-{uuid}_0000B.c000.snappy.parquet", r".*_(\d+)(?:\..*)?$"),
    "spark 2.0": ("part-r-{n:05}-{uuid}_0000B.snappy.parquet", r".*_(\d+)(?:\..*)?$"),
    "hive": ("00000B_0_copy_1{n}", r"(0\d+)_\d+.*"),
    "hive with a label": ("bucket_0000B_{n}", r"bucket_(\d+)"),
    "trino": ("00000B_0_{uuid}_{query}", r"(0\d+)_\d+.*"),
    "athena": ("{query}_bucket-0000B", r"\d{8}_\d{6}_\d{5}_[a-z0-9]{5}_bucket-(\d+)(?:[-_.].*)?$"),
    "awswrangler": ("{hex}_bucket-0000B.gz.parquet", r".*_bucket-(\d+)"),
}


@pytest.mark.parametrize(("pattern", "reader"), BUCKETS.values(), ids=BUCKETS)
def test_buckets_stay_apart_even_with_the_flag(table, pattern, reader):
    expected = {1: [], 2: []}
    for round in range(2):
        for bucket in expected:
            numbers = range(round * 4 + bucket * 2 - 2, round * 4 + bucket * 2)
            expected[bucket] += add(table, named(pattern.replace("B", str(bucket)), numbers), numbers[0])
        compact(table, "--any-names")
        found = [(int(re.match(reader, name)[1]), found) for name, found in held(table).items()]
        assert sorted(found) == list(expected.items())
    compact(table, "--any-names", "--not-bucketed")
    assert list(held(table).values()) == [sorted(expected[1] + expected[2])]


@pytest.mark.parametrize("engine", ["spark", "hive", "trino", "athena", "awswrangler"])
def test_buckets_need_no_flag_about_names_and_neither_does_merging_them(table, engine):
    pattern = BUCKETS[engine][0]
    expected = [add(table, named(pattern.replace("B", str(n)), range(n, n + 2)), n) for n in (0, 2)]
    assert compact(table)["errors"] == [] and sorted(held(table).values()) == expected
    assert compact(table, "--not-bucketed")["errors"] == [] and len(held(table)) == 1


@pytest.mark.parametrize(
    "splits", [("holdout", "pretrain"), ("test_easy", "test_hard"), ("fold-1", "fold-2"), ("wiki.de", "wiki.en")]
)
def test_splits_stay_apart_even_with_the_flag_and_on_later_runs(table, splits):
    expected = {split: [] for split in splits}
    for count in (2, 3):
        for index, split in enumerate(splits):
            names = named(f"{split}-{{n:05}}-of-{count:05}.parquet", range(count))
            expected[split] += add(table, names, count * 10 + index * 5)
        compact(table, "--any-names")
        assert compact(table, "--any-names", "--not-bucketed")["totals"]["files_in"] == 0
        found = [(split, found) for name, found in held(table).items() for split in splits if name.startswith(split)]
        assert found == list(expected.items())
        assert [len(list(table.glob(f"{split}-[0-9]*-of-[0-9]*.parquet"))) for split in splits] == [1, 1]


@pytest.mark.parametrize("flags", [[], ["--merge-schema"]])
def test_shards_whose_labels_differ_stay_apart_even_with_the_flag(table, flags):
    labels = [["spam", "ham"], ["ham", "spam"]]
    for number in range(4):
        features = {"label": {"names": labels[number % 2], "_type": "ClassLabel"}}
        key = json.dumps({"info": {"features": features}, "fingerprint": f"{number:016x}"})
        rows = pa.table({"id": [number], "label": [0]}).replace_schema_metadata({"huggingface": key})
        write(table / f"mail_{number}.parquet", rows)
    assert [compact(table, "--any-names", *flags)["totals"]["files_in"] for _ in range(2)] == [4, 0]
    found = []
    for rows in map(pq.read_table, data_files(table)):
        features = json.loads(rows.schema.metadata[b"huggingface"])["info"]["features"]
        found.append((sorted(rows["id"].to_pylist()), features["label"]["names"]))
    assert sorted(found) == [([0, 2], labels[0]), ([1, 3], labels[1])]
