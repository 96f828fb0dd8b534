"""The same job as a user would script it. Run as `peers.py JOB`, with a `Job` as JSON."""

import json
import os
import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

TARGET_BYTES = 256 * 2**20


@dataclass(frozen=True)
class Job:
    engine: str
    folders: list[tuple[str, str]]
    """Each partition, and where its new files go."""
    sort: list[str]
    level: int
    memory: str | None
    """A limit, which only DuckDB is given."""

    def order_by(self) -> str:
        return "ORDER BY " + ", ".join(map(quoted, self.sort)) if self.sort else ""


def quoted(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def with_duckdb(job: Job) -> None:
    import duckdb

    db = duckdb.connect(config={"temp_directory": "spill"})
    if job.memory:
        db.execute("SET memory_limit = ?", [job.memory])
    options = f"FORMAT parquet, COMPRESSION zstd, COMPRESSION_LEVEL {job.level}, FILE_SIZE_BYTES {TARGET_BYTES}"
    query = f"COPY (FROM read_parquet($source, hive_partitioning = false) {job.order_by()}) TO $target ({options})"
    for source, target in job.folders:
        db.execute(query, {"source": f"{source}/*.parquet", "target": target})


def with_polars(job: Job) -> None:
    import polars

    for source, target in job.folders:
        rows = polars.scan_parquet(f"{source}/*.parquet", hive_partitioning=False)
        rows = rows.sort(job.sort) if job.sort else rows
        rows.sink_parquet(f"{target}/all.parquet", compression="zstd", compression_level=job.level)


def with_datafusion(job: Job) -> None:
    import datafusion

    for source, target in job.folders:
        session = datafusion.SessionContext()
        session.register_parquet("rows", f"{source}/")
        rows = session.sql(f"SELECT * FROM rows {job.order_by()}")
        rows.write_parquet(f"{target}/all.parquet", compression="zstd", compression_level=job.level)


def with_spark(job: Job) -> None:
    os.environ.update(SPARK_LOCAL_IP="127.0.0.1", SPARK_LOCAL_HOSTNAME="localhost")
    if (java := Path(__file__).resolve().parents[2] / ".tools/java/lib/jvm").exists():
        os.environ["JAVA_HOME"] = str(java)
    from pyspark.sql import SparkSession

    settings = {
        "spark.driver.memory": "8g",
        "spark.ui.enabled": "false",
        "spark.sql.parquet.outputTimestampType": "TIMESTAMP_MICROS",
    }
    spark = SparkSession.builder.master("local[*]").config(map={**settings}).getOrCreate()
    in_spark(spark, job)
    spark.stop()


def in_spark(spark: "SparkSession", job: Job) -> None:
    for source, target in job.folders:
        files = max(1, round(sum(path.stat().st_size for path in Path(source).glob("*.parquet")) / TARGET_BYTES))
        rows = spark.read.parquet(source)
        rows = (
            rows.repartitionByRange(files, *job.sort).sortWithinPartitions(*job.sort)
            if job.sort
            else rows.coalesce(files)
        )
        rows.write.option("parquet.compression.codec.zstd.level", job.level).parquet(
            target, mode="overwrite", compression="zstd"
        )


PEERS: dict[str, Callable[[Job], None]] = {
    "DuckDB": with_duckdb,
    "Polars": with_polars,
    "DataFusion": with_datafusion,
    "Spark": with_spark,
}

if __name__ == "__main__":
    job = Job(**json.loads(sys.argv[1]))
    PEERS[job.engine](job)
