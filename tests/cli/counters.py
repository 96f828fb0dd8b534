"""Each engine's own way to count the rows of a table."""

import os
from collections import Counter

import datafusion
import duckdb
import polars
import pyarrow.dataset
import pyarrow.fs

FAILED = "error"


def on_disk(folder, spark=None):
    def by_duckdb():
        with duckdb.connect(config={"threads": 2}) as db:
            return db.execute("SELECT count(*) FROM read_parquet(?)", [f"{folder}/**/*.parquet"]).fetchone()[0]

    def by_datafusion():
        return datafusion.SessionContext().read_parquet(f"{folder}/").count()

    engines = {
        "DuckDB": by_duckdb,
        "Polars": lambda: polars.scan_parquet(f"{folder}/**/*.parquet").select(polars.len()).collect().item(),
        "pyarrow": lambda: pyarrow.dataset.dataset(folder, partitioning="hive").count_rows(),
        "DataFusion": by_datafusion,
    }
    return engines | ({"Spark": lambda: spark.read.parquet(str(folder)).count()} if spark else {})


def on_s3(table):
    key, secret, region = (os.environ[f"AWS_{name}"] for name in ("ACCESS_KEY_ID", "SECRET_ACCESS_KEY", "REGION"))
    store = pyarrow.fs.S3FileSystem(access_key=key, secret_key=secret, region=region, endpoint_override=table.endpoint)
    options = {"aws_access_key_id": key, "aws_secret_access_key": secret, "aws_region": region}
    options |= {"aws_endpoint_url": table.endpoint, "aws_allow_http": "true"}

    def by_polars():
        frame = polars.scan_parquet(f"{table.url}/**/*.parquet", storage_options=options, credential_provider=None)
        return frame.select(polars.len()).collect().item()

    def by_pyarrow():
        path = table.url.removeprefix("s3://")
        return pyarrow.dataset.dataset(path, filesystem=store, partitioning="hive").count_rows()

    return {"Polars": by_polars, "pyarrow": by_pyarrow}


def answer(count):
    try:
        return count()
    except (Exception, polars.exceptions.PanicException):
        return FAILED


def answers(engines):
    return {engine: answer(count) for engine, count in engines.items()}


def tally(answers, right):
    kinds = Counter("right" if each == right else FAILED if each == FAILED else "wrong" for each in answers)
    return {kind: kinds[kind] for kind in ("right", FAILED, "wrong")}
