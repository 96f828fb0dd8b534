"""Runs each contender's job on a fresh table, and checks the rows that are left and the files that are gone."""

import json
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from subprocess import PIPE, Popen
from typing import Any
from urllib.parse import urlsplit

import psycopg2  # type: ignore[import-untyped]
from servers import TOOLS

from ..limits import LIMIT
from ..runs import BINARY, Failed, measure
from . import delta_log, delta_vacuum, iceberg_log
from .tables import DELTA, Table, content

ENGINES = TOOLS / "engines"
ICEBERG_JAR = "iceberg/lib/*/site-packages/*/jars/iceberg-spark-runtime-3.5_2.12-*.jar"
NAME = "lake.events"
PROCEDURES = ["rewrite_data_files", "rewrite_manifests", "expire_snapshots", "remove_orphan_files"]


@dataclass(frozen=True)
class Run:
    steps: dict[str, float]
    """The seconds of each step."""
    peak_bytes: int | None
    live_files: int = 0
    """How many it has left."""

    @property
    def seconds(self) -> float:
        return sum(self.steps.values())


Job = Callable[[Table], Run]


class Catalog:
    """A JDBC catalog in PostgreSQL, with one table."""

    def __init__(self, uri: str) -> None:
        self.uri = uri
        columns = ["catalog_name", "table_namespace", "table_name", "metadata_location", "previous_metadata_location"]
        self.execute(f"CREATE TABLE iceberg_tables ({', '.join(f'{name} text' for name in columns)})")
        self.execute("INSERT INTO iceberg_tables VALUES ('bench', %s, %s)", *NAME.split("."))

    def execute(self, statement: str, *values: str) -> str:
        with closing(psycopg2.connect(self.uri)) as connection, connection, connection.cursor() as cursor:
            cursor.execute(statement, values)
            return str(cursor.fetchone()[0]) if cursor.description else ""

    def point_at(self, metadata: str) -> None:
        self.execute("UPDATE iceberg_tables SET metadata_location = %s", metadata)

    def current(self) -> str:
        return self.execute("SELECT metadata_location FROM iceberg_tables")

    def jdbc_url(self) -> str:
        uri = urlsplit(self.uri)
        return f"jdbc:postgresql://127.0.0.1:{uri.port}{uri.path}?user={uri.username}&password={uri.password}"


@dataclass
class Referee:
    """Every run on a table must keep its rows, delete the data files that are due, and agree with the first run."""

    catalog: Catalog
    rows: dict[Table, tuple[int, int]] = field(default_factory=dict)
    live_before: dict[Table, int] = field(default_factory=dict)
    deleted: dict[Table, set[str]] = field(default_factory=dict)

    def live_files(self, table: Table) -> list[str]:
        if table.format == DELTA:
            return delta_log.live_files(table.path)
        return iceberg_log.live_files(self.catalog.current())

    def run(self, job: Job, table: Table) -> Run:
        table.reset()
        if table.format != DELTA:
            self.catalog.point_at(f"file://{table.path}/{table.metadata_files[-1]}")
        if table not in self.rows:
            live = self.live_files(table)
            self.rows[table], self.live_before[table] = content(live), len(live)
        os.sync()
        run = job(table)

        live = self.live_files(table)
        if content(live) != self.rows[table]:
            raise RuntimeError(f"{[*run.steps]} changed the rows of {table.path}")
        # How many files leave Iceberg's metadata log depends on the number of commits that a job makes.
        deleted = table.deleted() - set(table.metadata_files[-1 - iceberg_log.LOGGED_METADATA :])
        wrong = {name for name in deleted if not name.startswith("metadata/")} ^ table.due
        wrong |= deleted ^ self.deleted.setdefault(table, deleted)
        if wrong:
            raise RuntimeError(f"{[*run.steps]} is wrong on {len(wrong)} files, such as {table.path / min(wrong)}")
        return replace(run, live_files=len(live))

    def lakepress(self, table: Table) -> Run:
        """Compacts and vacuums an Iceberg table. A Delta table is only vacuumed, as it is by its peer."""
        folder, steps = table.path.parent, {}
        target = "table" if table.format == DELTA else f"iceberg://{NAME}"
        environment = os.environ | ({} if table.format == DELTA else {"LAKEPRESS_CATALOG": self.catalog.uri})
        if table.format != DELTA:
            flags = ["--memory", LIMIT, "--spill-dir", "spill", "--json"]
            steps["compact"] = measure([BINARY, "compact", target, *flags], folder, environment)
            if not json.loads(steps["compact"].output)["totals"]["files_in"]:
                raise RuntimeError(f"compact merged no file of {table.path}")
        steps["vacuum"] = measure([BINARY, "vacuum", target, "--json"], folder, environment)
        peak = max(step.peak_bytes for step in steps.values())
        return Run({name: step.seconds for name, step in steps.items()}, peak)


def deltalake(table: Table) -> Run:
    figures = measure([sys.executable, "-P", delta_vacuum.__file__, "table"], table.path.parent)
    return Run({"load and vacuum": float(figures.output)}, figures.peak_bytes)


def installed(pattern: str) -> Path:
    found = sorted(ENGINES.glob(pattern))
    if not found:
        raise RuntimeError(f"{ENGINES / pattern} is missing: run scripts/setup-engines")
    return found[0]


def spark_version() -> str:
    versions = installed("python/lib/*/site-packages/pyspark-*-info"), installed(ICEBERG_JAR)
    return "Spark {} with Iceberg {}".format(*(path.stem.split("-")[-1] for path in versions))


@contextmanager
def spark(catalog: Catalog, folder: Path) -> Iterator[Job]:
    """Yields the job of Iceberg's four procedures, with their defaults, in a session that lasts."""
    jars = [
        installed(ICEBERG_JAR),
        installed("trino/opt/trino-server/plugin/postgresql/postgresql-*.jar"),
    ]
    python, script = installed("python/bin/python"), Path(__file__).with_name("spark_session.py")
    command = [str(python), "-I", str(script), catalog.jdbc_url(), os.pathsep.join(map(str, jars))]
    environment = {"PATH": os.environ["PATH"], "SPARK_LOCAL_IP": "127.0.0.1", "SPARK_LOCAL_HOSTNAME": "localhost"}
    if (java := ENGINES / "java/lib/jvm").exists():
        environment["JAVA_HOME"] = str(java)
    log = folder / "spark.log"

    def call(procedure: str) -> float:
        assert session.stdin and session.stdout
        print(f"CALL bench.system.{procedure}('{NAME}')", file=session.stdin, flush=True)
        answer = session.stdout.readline()
        if not answer:
            raise Failed(f"Spark's {procedure} failed: see {log}")
        print(f"{float(answer):7.1f} s  {procedure}", file=sys.stderr)
        return float(answer)

    options: dict[str, Any] = {"stdin": PIPE, "stdout": PIPE, "text": True, "cwd": folder, "env": environment}
    with log.open("w") as errors, Popen(command, stderr=errors, **options) as session:
        yield lambda _: Run({procedure: call(procedure) for procedure in PROCEDURES}, None)
