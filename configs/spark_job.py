r"""Compacts a table on a Spark cluster. The driver and every executor need the lakepress wheel.

Each task takes 1 GiB outside the JVM's heap, so the overhead is that for each core, and one more for Spark:

spark-submit --conf spark.executor.cores=4 --conf spark.executor.memory=1g --conf spark.executor.memoryOverhead=5g \
    spark_job.py s3://my-bucket/lake/events user_id,event_ts
"""

import sys

import lakepress.spark
from pyspark.sql import SparkSession

table, sort = sys.argv[1:]
with SparkSession.builder.appName("lakepress").getOrCreate() as spark:
    summary = lakepress.spark.compact(spark, table, sort=sort)
print(f"{summary.files_in:,} files into {summary.files_out:,}; run {summary.run_id}")
