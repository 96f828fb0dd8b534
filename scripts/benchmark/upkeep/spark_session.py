"""Holds a Spark session in the engines' Python environment. Run as `spark_session.py JDBC_URL CLASS_PATH`.

It runs each line of its input as a statement, and prints the seconds that it took.
"""

import os
import sys
import time

from pyspark.sql import SparkSession


def serve(jdbc_url: str, class_path: str) -> None:
    settings = {
        "spark.driver.extraClassPath": class_path,
        "spark.driver.memory": "8g",
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        # The default of 200 is for a cluster.
        "spark.sql.shuffle.partitions": str(len(os.sched_getaffinity(0))),
        "spark.sql.extensions": "org.apache.iceberg.spark.extensions.IcebergSparkSessionExtensions",
        "spark.sql.catalog.bench": "org.apache.iceberg.spark.SparkCatalog",
        "spark.sql.catalog.bench.type": "jdbc",
        "spark.sql.catalog.bench.uri": jdbc_url,
        "spark.sql.catalog.bench.warehouse": os.getcwd(),
        # The table is put back between runs.
        "spark.sql.catalog.bench.cache-enabled": "false",
    }
    spark = SparkSession.builder.master("local[*]").config(map={**settings}).getOrCreate()
    for statement in sys.stdin:
        started = time.perf_counter()
        # A procedure runs at once. Its result is not fetched, since that would only add to Spark's time.
        spark.sql(statement)
        print(time.perf_counter() - started, flush=True)
    spark.stop()


if __name__ == "__main__":
    serve(*sys.argv[1:])
