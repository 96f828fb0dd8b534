"""A Spark cluster on loopback: a master, and two executors of one core, each in a process of its own."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from unittest.mock import patch

from pyspark.sql import SparkSession

ROOT = Path(__file__).resolve().parents[1]


def environment(binary: str) -> dict[str, str]:
    """With the checkout's package and this binary, in place of a wheel."""
    java = ROOT / ".tools/java/lib/jvm"
    return ({"JAVA_HOME": str(java)} if java.exists() else {}) | {
        "SPARK_LOCAL_IP": "127.0.0.1",
        "SPARK_LOCAL_HOSTNAME": "localhost",
        "PYSPARK_PYTHON": sys.executable,
        "PYTHONPATH": str(ROOT / "python"),
        "LAKEPRESS_BINARY": binary,
    }


@contextmanager
def cluster(binary: str, executor_mib: int) -> Iterator[SparkSession]:
    """Give the session once both executors are there."""
    with patch.dict(os.environ, environment(binary)):
        settings = {f"spark.executorEnv.{name}": os.environ[name] for name in ("PYTHONPATH", "LAKEPRESS_BINARY")} | {
            "spark.ui.enabled": "false",
            "spark.ui.showConsoleProgress": "false",
            "spark.executor.memory": f"{executor_mib}m",
            "spark.cores.max": "2",
            "spark.scheduler.minRegisteredResourcesRatio": "1",
            "spark.sql.parquet.outputTimestampType": "TIMESTAMP_MICROS",
        }
        with (
            SparkSession.builder.master(f"local-cluster[2,1,{executor_mib}]").config(map={**settings}).getOrCreate()
        ) as spark:
            yield spark
