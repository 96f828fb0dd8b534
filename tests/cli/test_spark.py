"""Tables that a real Spark writes, and reads again."""

import os
import subprocess
import sys

import footers
import pytest
from heaps import BY_DAY, conversion, convert, order_ids, orders, put
from lakes import as_json, by_path, compact, data_files, events, lakepress, write
from scans import make_visits
from servers import TOOLS
from test_readers import FILTERS, awkward_lake


@pytest.fixture(scope="module")
def session(tmp_path_factory):
    from pyspark.sql import SparkSession

    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SPARK_LOCAL_IP", "127.0.0.1")
        patch.setenv("SPARK_LOCAL_HOSTNAME", "localhost")
        patch.setenv("PYSPARK_PYTHON", sys.executable)
        if (TOOLS / "java").exists():
            patch.setenv("JAVA_HOME", os.fspath(TOOLS / "java/lib/jvm"))
        settings = {
            "spark.ui.enabled": "false",
            "spark.sql.shuffle.partitions": "2",
            "spark.sql.session.timeZone": "America/Los_Angeles",
            "spark.sql.warehouse.dir": str(tmp_path_factory.mktemp("warehouse")),
        }
        session = SparkSession.builder.master("local[2]").config(map=settings).getOrCreate()
        yield session
        session.stop()


@pytest.fixture
def spark(session):
    return session.newSession()


def rows(frame):
    return frame.schema, sorted(row[0] for row in frame.selectExpr("cast(struct(*) AS string)").collect())


def old_dates(spark, first):
    times = "'0001-01-01 00:00:00', '1500-02-28 12:00:00', '1883-11-18', '9999-12-31 23:59:59.999999'"
    return spark.range(first, first + 8, numPartitions=2).selectExpr(
        "id",
        f"timestamp(array({times})[id % 4]) at",
        "date(array('0001-01-01', '1000-03-01', '1582-10-04', '9999-12-31')[id % 4]) day",
    )


@pytest.mark.parametrize("kind", ["INT96", "TIMESTAMP_MICROS"])
def test_each_calendar_merges_with_its_own(spark, tmp_path, kind):
    lake = tmp_path / "t"
    spark.conf.set("spark.sql.parquet.outputTimestampType", kind)
    for first, mode in enumerate(["LEGACY", "CORRECTED"]):
        spark.conf.set("spark.sql.parquet.datetimeRebaseModeInWrite", mode)
        spark.conf.set("spark.sql.parquet.int96RebaseModeInWrite", mode)
        old_dates(spark, 8 * first).write.mode("append").parquet(str(lake))
    before = rows(spark.read.parquet(str(lake)))
    assert "0001-01-01 00:00:00" in before[1][0]
    document = compact(lake, "--sort", "at")
    assert "legacyDateTime" in by_path(document)[""]["reason"] and len(data_files(lake)) == 2
    assert any("will not prune" in notice for notice in document["notices"]) == (kind == "INT96")
    assert rows(spark.read.parquet(str(lake))) == before
    for path in data_files(lake):
        assert footers.read(path).created_by.startswith(b"parquet-mr-lakepress" if kind == "INT96" else b"lakepress")
        times = [row[0] for row in spark.read.parquet(str(path)).selectExpr("unix_micros(at)").collect()]
        assert times == sorted(times)
    assert compact(lake, "--sort", "at")["totals"]["files_in"] == 0


@pytest.mark.parametrize(
    "settings",
    [
        {"spark.sql.parquet.writeLegacyFormat": "true", "spark.sql.parquet.compression.codec": "lz4"},
        {
            "parquet.writer.version": "v2",
            "parquet.enable.dictionary": "false",
            "parquet.bloom.filter.enabled#text": "true",
        },
    ],
    ids=["legacy lists and Hadoop LZ4", "delta encodings and a bloom filter"],
)
def test_nested_types(spark, tmp_path, settings):
    lake = tmp_path / "t"
    for name, value in settings.items():
        spark.conf.set(name, value)
    spark.range(3000, numPartitions=3).selectExpr(
        "id",
        "concat('key-', id % 997) text",
        "sequence(0, id % 4) dense",
        "if(id % 5 = 0, null, array(named_struct('a', id), null)) holes",
        "map(id, array(array(id), array())) deep",
        "cast(-id / 7 AS decimal(9, 2)) small",
        "cast(id / 7 AS decimal(38, 10)) wide",
        "cast(id AS varchar(10)) bounded",
    ).write.parquet(str(lake))
    before = rows(spark.read.parquet(str(lake)))
    compact(lake, "--sort", "small", "--row-group-rows", "500")
    assert (len(data_files(lake)), rows(spark.read.parquet(str(lake)))) == (1, before)
    assert spark.read.parquet(str(lake)).where("text = 'key-5'").count() == 4


def test_a_bucketed_join(spark, tmp_path):
    for name in ("left", "right"):
        for first in (0, 500):
            frame = spark.range(first, first + 500, numPartitions=2).selectExpr("id % 100 AS k", f"-id AS {name}_value")
            writer = frame.write.mode("append").option("path", str(tmp_path / name))
            writer.bucketBy(4, "k").sortBy("k").saveAsTable(f"{name}_table")
    spark.conf.set("spark.sql.autoBroadcastJoinThreshold", "-1")

    def joined():
        for name in ("left", "right"):
            spark.catalog.refreshTable(f"{name}_table")
        frame = spark.table("left_table").join(spark.table("right_table"), "k")
        assert "Exchange" not in frame._jdf.queryExecution().executedPlan().toString()
        return rows(frame), spark.table("left_table").where("k = 7").count()

    before = joined()
    compact(tmp_path / "left", "--sort", "left_value")
    compact(tmp_path / "right")
    assert (len(data_files(tmp_path / "left")), len(before[0][1]), joined()) == (4, 10_000, before)


def test_a_united_schema_reads_as_spark_merges_it(spark, tmp_path):
    lake = tmp_path / "t"
    for columns in (
        ["id", "named_struct('a', id) s"],
        ["id", "named_struct('b', 'x') s", "array(id) l"],
        ["1.5 d", "id"],
    ):
        spark.range(4, numPartitions=1).selectExpr(*columns).write.mode("append").parquet(str(lake))
    columns = ["id", "s.a", "s.b", "s IS NULL", "l", "d"]
    before = rows(spark.read.option("mergeSchema", "true").parquet(str(lake)).selectExpr(*columns))
    compact(lake, "--merge-schema")
    assert (len(data_files(lake)), rows(spark.read.parquet(str(lake)).selectExpr(*columns))) == (1, before)


def test_filters_find_the_same_rows_with_pushdown_as_without(spark, tmp_path):
    lake = awkward_lake(tmp_path / "t")

    def counts():
        frame = spark.read.parquet(str(lake))
        return [frame.where(condition.replace("'nan'::DOUBLE", "double('nan')")).count() for condition in FILTERS]

    spark.conf.set("spark.sql.parquet.filterPushdown", "false")
    before = counts()
    compact(lake, "--sort", "real", "--row-group-rows", "300")
    spark.conf.set("spark.sql.parquet.filterPushdown", "true")
    assert counts() == before


@pytest.mark.parametrize("codec", ["zstd", "snappy", "gzip", "lz4", "none"])
def test_codecs(spark, tmp_path, codec):
    lake = write(tmp_path / "t" / "a.parquet", events(1)).parent
    before = rows(spark.read.parquet(str(lake)))
    lakepress("compact", lake, "--sort", "user", "--codec", codec)
    assert rows(spark.read.parquet(str(lake))) == before


def test_advice_comes_from_a_real_event_log(tmp_path):
    lake, logs = make_visits(tmp_path / "visits" / "dt=2025-12-19", files=20).parent, tmp_path / "logs"
    logs.mkdir()
    job = f"""
from pyspark.sql import SparkSession
settings = {{"spark.ui.enabled": "false", "spark.eventLog.enabled": "true", "spark.eventLog.dir": "{logs}",
    "spark.eventLog.rolling.enabled": "true", "spark.eventLog.compress": "true"}}
spark = SparkSession.builder.master("local[1]").config(map=settings).getOrCreate()
visits = spark.read.parquet("{lake}")
for _ in range(3):
    visits.where("visitor IN (5, 1234) AND dt = '2025-12-19'").select("token").collect()
visits.createTempView("v")
spark.sql("SELECT max(token) FROM v WHERE day BETWEEN '2025-01-01' AND '2025-01-07' OR day IS NULL").collect()
visits.where("product LIKE 'product-0007%' AND dt > '2025-12-19'").count()
spark.stop()
"""
    java = {"JAVA_HOME": os.fspath(TOOLS / "java/lib/jvm")} if (TOOLS / "java").exists() else {}
    environment = os.environ | java | {"SPARK_LOCAL_IP": "127.0.0.1", "SPARK_LOCAL_HOSTNAME": "localhost"}
    subprocess.run([sys.executable, "-c", job], env=environment, cwd=tmp_path, check=True, capture_output=True)
    assert [path.suffix for path in logs.glob("eventlog_v2_*/events_*")] == [".zstd"]
    advice = as_json("advise", lake, "--queries", logs, "--table-name", "visits")
    assert [query["runs"] for query in advice["queries"]] == [3, 1, 1] and not advice["unused"]
    assert [query["bytes_before"] > 0 for query in advice["queries"]] == [True, True, False]
    assert {name.split(":")[0] for name in advice["layout"]["cluster"].split(",")} >= {"visitor", "day"}


def test_a_bucketed_conversion_joins_with_no_shuffle(spark, tmp_path):
    spark.conf.set("spark.sql.autoBroadcastJoinThreshold", "-1")
    source = put(tmp_path / "a.csv", "".join(orders(number, 300) for number in range(2)).replace("u3", "üñ3"))
    table = tmp_path / "it's mine" / "orders"
    made = conversion(convert(source, table, *BY_DAY, "--bucket-by", "user:5", "--sort", "user"))
    spark.sql(made["create_table"]), spark.sql(made["repair_table"])
    users = spark.createDataFrame(
        [(name, index) for index, name in enumerate(["u0", "u1", "üñ3"])], "user string, n int"
    )
    users.write.bucketBy(5, "user").saveAsTable("users")
    joined = spark.table("orders").join(spark.table("users"), "user").select("id", "n")
    wanted = {0: 0, 1: 1, 3: 2}
    expected = [(id, wanted[id % 10_000 % 7]) for id in order_ids(range(2), 300) if id % 10_000 % 7 in wanted]
    assert sorted(map(tuple, joined.collect())) == expected
    plan = joined._jdf.queryExecution().executedPlan().toString()
    assert "SortMergeJoin" in plan and "Exchange" not in plan


def test_buckets_are_sparks_for_every_type(spark, tmp_path):
    values = {
        "tiny": "tinyint(id - 20)",
        "big": "(id - 20) * 987654321987",
        "text": "if(id = 3, null, repeat('é', int(id % 5)) || id)",
        "bytes": "unhex(hex(id * 12345))",
        "day": "date_from_unix_date(int(id - 20))",
        "at": "timestamp_micros((id - 20) * 987654321987)",
        "yes": "id % 2 = 0",
        "real": "float((20 - id) / -7)",
        "double": "(20 - id) / -7",
        "money": "cast((id - 20) / 4 AS decimal(9, 2))",
        "long": "cast((id - 20) * 64 AS decimal(30, 0))",
    }
    spark.range(40).selectExpr(*(f"{sql} AS `{name}`" for name, sql in values.items())).write.parquet(
        str(tmp_path / "in")
    )
    keys = ",".join(values)
    convert(tmp_path / "in", tmp_path / "t", "--bucket-by", f"{keys}:7")
    columns = ",".join(f"`{name}`" for name in values)
    named = "int(regexp_extract(input_file_name(), '_([0-9]{5})[.]c000', 1))"
    found = spark.read.parquet(str(tmp_path / "t")).selectExpr(f"pmod(hash({columns}), 7)", named).collect()
    assert len(found) == 40 and all(theirs == ours for theirs, ours in found)
