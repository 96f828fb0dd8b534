"""Tables that engines write, each with the rows that it must hold by then."""

import itertools
import uuid

import pyarrow as pa
from deltalake import write_deltalake
from lakes import compact
from rows import SCHEMA, batch, columns, literal, retyped, rounded

OPTIONS = {"allow_http": "true"}
VECTORS = "'delta.enableDeletionVectors' = 'true'"


class Table:
    """Each kind of table has a `target`: the arguments that name it to lakepress."""

    def __init__(self, namespace):
        self.short_name = f"t_{uuid.uuid4().hex[:12]}"
        self.name = f"{namespace}.{self.short_name}"
        self.schema, self.rows, self.batches = SCHEMA, [], itertools.count()

    def relation(self, engine):
        return self.name

    def schema_in(self, engine):
        return self.schema

    def create(self, engine, clauses=""):
        engine.sql(f"CREATE TABLE {self.name} ({columns(self.schema_in(engine), engine.dialect)}) {clauses}")

    def leave_out(self, column):
        self.schema = self.schema.remove(self.schema.get_field_index(column))

    def next_arrow(self):
        """A batch for the caller to write."""
        rows = pa.Table.from_pylist(batch(next(self.batches)), self.schema)
        self.rows += rows.to_pylist(maps_as_pydicts="strict")
        return rows

    def insert(self, engine, commits=1, into=None):
        for _ in range(commits):
            self.insert_rows(engine, batch(next(self.batches)), into)

    def insert_rows(self, engine, rows, into=None):
        schema = self.schema_in(engine)
        rows = [{field.name: rounded(row[field.name], field.type) for field in schema} for row in rows]
        values = [", ".join(literal(row[field.name], field.type, engine.dialect) for field in schema) for row in rows]
        engine.sql(f"INSERT INTO {into or self.name} ({', '.join(schema.names)}) VALUES ({'), ('.join(values)})")
        self.rows += rows

    def forget(self, *ids):
        assert set(ids) <= {row["id"] for row in self.rows}
        self.rows = [row for row in self.rows if row["id"] not in ids]

    def delete(self, engine, *ids):
        engine.sql(f"DELETE FROM {self.name} WHERE id IN ({', '.join(map(str, ids))})")
        self.forget(*ids)

    def compact(self, *flags):
        """Fails unless files were merged and none was skipped, so that the engines then read what lakepress wrote."""
        document = compact(*self.target, *flags)
        totals = document["totals"]
        assert totals["files_in"] > totals["files_out"] > 0, document
        assert not [each for table in document["tables"] for each in table["partitions"] if each["skipped_files"]]


class Iceberg(Table):
    def __init__(self, catalog_url):
        super().__init__("iceberg.lake")
        self.identifier = f"lake.{self.short_name}"
        self.target = [f"iceberg://{self.identifier}", "--catalog", catalog_url]

    def metadata(self, spark, kind, what="*"):
        return spark.sql(f"SELECT {what} FROM {self.name}.{kind}")


class Delta(Table):
    def __init__(self, bucket):
        super().__init__("delta.lake")
        self.bucket, self.url = bucket, bucket.url(self.short_name)
        self.target = [self.url]

    def relation(self, engine):
        return {"duckdb": f"delta_scan('{self.url}')", "sail": f"delta.`{self.url}`"}.get(engine.name, self.name)

    def schema_in(self, engine):
        if engine.name != "trino" or "seen" not in self.schema.names:
            return self.schema
        # Trino's Delta connector has instants in milliseconds only.
        return retyped(self.schema, "seen", pa.timestamp("ms", "UTC"))

    def register(self, trino):
        trino.sql(f"CALL delta.system.register_table('lake', '{self.short_name}', '{self.url}')")

    def log(self):
        return sorted(key.rpartition("/")[2] for key in self.bucket.objects(f"{self.short_name}/_delta_log/"))


def checkpoints(table):
    return {name for name in table.log() if ".checkpoint." in name}


def write_with_deltalake(table, commits, **options):
    for _ in range(commits):
        write_deltalake(table.url, table.next_arrow(), mode="append", storage_options=OPTIONS, **options)


def assert_checkpoint_by(engine, table, commits):
    """An engine may only log a checkpoint's failure, so look for the file."""
    before = checkpoints(table)
    table.insert(engine, commits)
    assert checkpoints(table) > before, f"{engine.name} wrote no checkpoint"


class Hive(Table):
    def __init__(self, folder):
        super().__init__("default")
        self.target = [folder]
        # Hive has no such type, so Spark would store a schema that only Spark can read.
        self.leave_out("wall")

    def relation(self, engine):
        return f"hive.{self.name}" if engine.name == "trino" else self.name
