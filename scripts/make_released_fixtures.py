"""Store what a released binary writes, for tests/cli/test_released.py to finish with every later one.

    .tools/python/bin/python scripts/make_released_fixtures.py PATH/TO/lakepress

It needs strace, and makes tests/released/VERSION/. A release's fixtures are never made again.

Each is a tar of `files/`, the folder or the bucket as the binary left it, and `facts.json`: where it lay,
what the bucket said of each object, and what the tests are to expect.
"""

import argparse
import hashlib
import importlib
import io
import json
import os
import shutil
import signal
import subprocess
import sys
import tarfile
import tempfile
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import boto3  # type: ignore[import-untyped]
import pyarrow as pa
import pyarrow.parquet as pq
from deltalake import write_deltalake
from pyiceberg.catalog.sql import SqlCatalog
from servers import ACCESS_KEY, SECRET_KEY, client_environment, minio

ROOT = Path(__file__).resolve().parent.parent
# Footers and records name their folder, so it is one that says nothing of the machine.
HOME = Path("/tmp/lakepress-fixtures")
# So that originals and journals last with no change to their times.
KEEP = ["--keep", "36500d"]
DAYS = ("2025-12-19", "2025-12-20")
ROWS = 20

CONFIG = """\
format-version = 1

[defaults]
target-size = "128MiB"
min-age = "15m"
min-files = 3
keep = "7d"
memory = "512MiB"
max-duration = "45m"
max-bytes = "200GiB"
metrics-file = "lakepress.prom"

[[convert]]
url = "heap"
to = "converted/orders"
partition-by = "dt=day(at)"

[[table]]
url = "lake/*"
exclude = ["scratch"]

[[table]]
url = "lake/sorted"
sort = ["user:desc", "id"]
codec = "snappy"
bloom = ["kind"]
partitions = "dt>=2025-12-20"
idle-for = "30m"

[[table]]
url = "lake/trial"
dry-run = true
"""


def visits(number: int) -> pa.Table:
    """Rows that no other number gives."""
    ids = range(number * 1000, number * 1000 + ROWS)
    kinds = [["view", "buy", None][id % 3] for id in ids]
    return pa.table({"id": ids, "user": [id * 7919 % 1009 for id in ids], "kind": kinds})


def encoded(table: pa.Table, **options: Any) -> bytes:
    buffer = io.BytesIO()
    pq.write_table(table, buffer, **options)
    return buffer.getvalue()


def orders(number: int) -> bytes:
    lines = (f"{number * 1000 + row},{DAYS[row % 2]} 10:00:00,u{row % 7}\n" for row in range(ROWS))
    return ("id,at,user\n" + "".join(lines)).encode()


class Fixture:
    """A folder or a bucket, in which the binary is run."""

    def __init__(self, binary: Path, home: str) -> None:
        self.binary, self.home, self.table = binary, home, f"{home}/events"
        self.facts: dict[str, Any] = {"home": home, "originals": {}}

    def put(self, name: str, data: bytes) -> None:
        raise NotImplementedError

    def files(self) -> dict[str, tuple[bytes, float]]:
        """Each one's bytes and time, by name."""
        raise NotImplementedError

    def kill_compact(self, is_committed: bool) -> None:
        """Once some inputs are deleted, or else between publishing and the commit record."""
        raise NotImplementedError

    def run(self, *arguments: str) -> Any:
        done = subprocess.run([self.binary, *arguments, "--json"], stdout=subprocess.PIPE, check=True)
        return json.loads(done.stdout)

    def add(self, folder: str, number: int, data: bytes) -> None:
        name = f"{folder}/part-{number:05}-{uuid.uuid4()}.c000.snappy.parquet"
        self.put(name, data)
        self.facts["originals"][name] = hashlib.sha256(data).hexdigest()

    def fill(self, table: str = "events", days: Sequence[str] = DAYS, files: int = 3) -> None:
        for number in range(len(days) * files):
            self.add(f"{table}/dt={days[number // files]}", number % files, encoded(visits(number)))
        self.facts["rows"] = pa.concat_tables(map(visits, range(len(days) * files))).to_pylist()

    def names(self, suffix: str) -> list[str]:
        return [name for name in self.files() if name.endswith(suffix)]

    def record(self, step: int) -> Any:
        return json.loads(self.files()[self.names(f".{step}.json")[0]][0])

    def pack(self, path: Path) -> None:
        members = {f"files/{name}": file for name, file in sorted(self.files().items())}
        members["facts.json"] = json.dumps(self.facts, indent=1).encode(), time.time()
        with tarfile.open(path, "w:xz") as tar:
            for name, (data, modified) in members.items():
                member = tarfile.TarInfo(name)
                member.size, member.mtime = len(data), modified
                tar.addfile(member, io.BytesIO(data))


class OnDisk(Fixture):
    def __init__(self, binary: Path, name: str) -> None:
        self.folder = HOME / name
        super().__init__(binary, str(self.folder))

    def put(self, name: str, data: bytes) -> None:
        path, yesterday = self.folder / name, time.time() - 86_400
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(data)
        os.utime(path, (yesterday, yesterday))

    def files(self) -> dict[str, tuple[bytes, float]]:
        paths = (path for path in self.folder.rglob("*") if path.is_file())
        return {str(path.relative_to(self.folder)): (path.read_bytes(), path.stat().st_mtime) for path in paths}

    def kill_compact(self, is_committed: bool) -> None:
        def is_due() -> bool:
            count = len(list(Path(self.table).glob("*/*.parquet"))) - len(self.facts["originals"])
            return count < 0 if is_committed else count > 0

        # Each call that gives a file its name is held up once it has acted.
        calls = "/^(rename|link)"
        strace = ["strace", "-D", "-f", "-qq", "-o", os.devnull, f"--trace={calls}", f"--inject={calls}:delay_exit=1s"]
        process = subprocess.Popen([*strace, str(self.binary), "compact", self.table, *KEEP])
        while process.poll() is None and not is_due():
            time.sleep(0.05)
        process.kill()
        assert process.wait() == -signal.SIGKILL


class InBucket(Fixture):
    def __init__(self, binary: Path, name: str) -> None:
        self.bucket, self.client = f"released-{name}", boto3.client("s3")
        super().__init__(binary, f"s3://{self.bucket}")
        self.client.create_bucket(Bucket=self.bucket)

    def put(self, name: str, data: bytes) -> None:
        self.client.put_object(Bucket=self.bucket, Key=name, Body=data)

    def files(self) -> dict[str, tuple[bytes, float]]:
        """With the deleted data files that a versioned bucket still has."""
        files, self.facts["objects"] = {}, {}
        for item in self.client.list_object_versions(Bucket=self.bucket).get("Versions", []):
            key, version = item["Key"], item["VersionId"]
            if item["IsLatest"] or key.endswith(".parquet"):
                assert key not in files
                answer = self.client.get_object(Bucket=self.bucket, Key=key, VersionId=version)
                files[key] = answer["Body"].read(), item["LastModified"].timestamp()
                self.facts["objects"][key] = {
                    "etag": item["ETag"].strip('"'),
                    "version": None if version == "null" else version,
                    "metadata": answer["Metadata"],
                    "is_deleted": not item["IsLatest"],
                }
        return files

    def pack(self, path: Path) -> None:
        assert not self.client.list_multipart_uploads(Bucket=self.bucket).get("Uploads"), "a tar cannot hold these"
        super().pack(path)

    def kill_compact(self, is_committed: bool) -> None:
        proxies = importlib.import_module("proxy")

        def rule(request: Any) -> Any:
            publishes = request.action == "publish" and request.key.endswith(".parquet")
            if not (request.deletes_data() if is_committed else publishes):
                return None
            request.forward()
            process.kill()
            return proxies.RESET

        with closing(proxies.Proxy(os.environ["AWS_ENDPOINT_URL"])) as proxy:
            proxy.rule = rule
            process = subprocess.Popen([self.binary, "compact", self.table, *KEEP, *proxy.flags])
            assert process.wait() == -signal.SIGKILL


def compact(fixture: Fixture, *flags: str) -> list[Any]:
    """Gives how the originals of a swap are kept."""
    fixture.facts["run_id"] = fixture.run("compact", fixture.table, *KEEP, *flags)["run_id"]
    return list(fixture.record(1)["body"]["proceed"]["kept"])


def done(fixture: OnDisk) -> None:
    fixture.fill()
    assert compact(fixture, "--sort", "user") == ["file"] * 3


def kept_archive(fixture: InBucket) -> None:
    fixture.fill()
    assert all("archived" in kept for kept in compact(fixture))


def kept_copy(fixture: InBucket) -> None:
    fixture.fill(days=DAYS[:1], files=2)
    large = visits(2).set_column(2, "kind", pa.array(["x" * 900_000] * ROWS))
    fixture.add(f"events/dt={DAYS[0]}", 2, encoded(large, compression="none", use_dictionary=False))
    assert compact(fixture).count("file") == 1


def kept_versions(fixture: InBucket) -> None:
    fixture.client.put_bucket_versioning(Bucket=fixture.bucket, VersioningConfiguration={"Status": "Enabled"})
    fixture.fill()
    assert all("version" in kept for kept in compact(fixture))


def killed(fixture: Fixture, is_committed: bool) -> None:
    fixture.fill(days=DAYS[:1], files=7)
    fixture.kill_compact(is_committed)
    left = [name for name in fixture.names(".parquet") if name in fixture.facts["originals"]]
    assert len(fixture.names(".parquet")) == len(left) + 1 and not fixture.names(".3.json")
    assert len(fixture.names(".2.json")) == is_committed and (0 < len(left) < 7 if is_committed else len(left) == 7)
    fixture.facts["run_id"] = Path(fixture.names(".0.json")[0]).name.split(".")[0]


def ledger(fixture: OnDisk) -> None:
    for number in range(3):
        fixture.put(f"heap/{number}.csv", orders(number))
        # Two batches.
        if number > 0:
            fixture.run("convert", f"{fixture.home}/heap", fixture.table, "--partition-by", "dt=day(at)")


def half_done_plan(fixture: Fixture, table: str, *reach: str) -> None:
    plan = f"{fixture.home}/plan.json"
    fixture.facts["run_id"] = fixture.run("plan", table, "--out", plan, "--tasks=2", "--sort=user", *reach)["run_id"]
    fixture.run("work", plan, "--task=0", *reach)
    assert sum("/done/" in name for name in fixture.files()) == 1


def plan_plain(fixture: InBucket) -> None:
    fixture.fill()
    half_done_plan(fixture, fixture.table)


def batches(fixture: Fixture) -> list[pa.Table]:
    """Three for each day."""
    tables = [visits(number).append_column("dt", pa.repeat(DAYS[number // 3], ROWS)) for number in range(6)]
    fixture.facts["rows"] = pa.concat_tables(tables).to_pylist()
    return tables


def plan_delta(fixture: InBucket) -> None:
    options = {"AWS_ALLOW_HTTP": "true"}
    for batch in batches(fixture):
        write_deltalake(fixture.table, batch, mode="append", partition_by=["dt"], storage_options=options)
    half_done_plan(fixture, fixture.table)


def plan_iceberg(fixture: InBucket) -> None:
    properties = {
        "uri": f"sqlite:///{HOME}/catalog.db",
        "warehouse": f"{fixture.home}/warehouse",
        "s3.endpoint": os.environ["AWS_ENDPOINT_URL"],
        "s3.region": os.environ["AWS_REGION"],
        "s3.access-key-id": ACCESS_KEY,
        "s3.secret-access-key": SECRET_KEY,
        "py-io-impl": "pyiceberg.io.pyarrow.PyArrowFileIO",
    }
    catalog, tables = SqlCatalog("default", **properties), batches(fixture)
    catalog.create_namespace("lake")
    table = catalog.create_table("lake.events", tables[0].schema)
    with table.update_spec() as spec:
        spec.add_identity("dt")
    for batch in tables:
        table.append(batch)
    fixture.facts["metadata"] = table.metadata_location
    half_done_plan(fixture, "iceberg://lake.events", "--catalog", properties["uri"])


def configs(fixture: OnDisk) -> None:
    """One that `init` wrote, and one with every kind of section."""
    for table in ("events", "lake/plain", "lake/sorted", "lake/trial", "lake/scratch"):
        fixture.fill(table, files=5)
    fixture.put("heap/0.csv", orders(0))
    fixture.put("init.toml", subprocess.check_output([fixture.binary, "init", fixture.table]))
    fixture.put("lakepress.toml", CONFIG.encode())
    for name in ("init.toml", "lakepress.toml"):
        fixture.run("run", "--config", f"{fixture.home}/{name}", "--dry-run")


RECIPES: dict[str, tuple[Callable[[Path, str], Fixture], Callable[[Any], None]]] = {
    "done": (OnDisk, done),
    "kept-archive": (InBucket, kept_archive),
    "kept-copy": (InBucket, kept_copy),
    "kept-versions": (InBucket, kept_versions),
    "published-disk": (OnDisk, partial(killed, is_committed=False)),
    "published-s3": (InBucket, partial(killed, is_committed=False)),
    "half-deleted-disk": (OnDisk, partial(killed, is_committed=True)),
    "half-deleted-s3": (InBucket, partial(killed, is_committed=True)),
    "ledger": (OnDisk, ledger),
    "plan-plain": (InBucket, plan_plain),
    "plan-delta": (InBucket, plan_delta),
    "plan-iceberg": (InBucket, plan_iceberg),
    "configs": (OnDisk, configs),
}


@contextmanager
def workshop() -> Iterator[None]:
    """An empty `HOME`, and an environment that leads only to a fresh MinIO and sets no option."""
    HOME.mkdir()
    try:
        with minio() as s3:
            environment = client_environment(s3, s3, s3) | {"XDG_CACHE_HOME": str(HOME / "cache")}
            os.environ.clear()
            os.environ.update({name: value for name, value in environment.items() if not name.startswith("LAKEPRESS_")})
            yield
    finally:
        shutil.rmtree(HOME)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("binary", type=Path, help="a released lakepress")
    binary = parser.parse_args().binary.resolve()
    out = ROOT / "tests/released" / subprocess.check_output([binary, "--version"], text=True).split()[1]
    if out.exists():
        sys.exit(f"{out} is there already, and a release's fixtures stay as they are")
    sys.path.append(str(ROOT / "tests/cli"))
    os.umask(0o022)
    with workshop(), tempfile.TemporaryDirectory() as made:
        for name, (place, recipe) in RECIPES.items():
            fixture = place(binary, name)
            recipe(fixture)
            fixture.pack(Path(made, f"{name}.tar.xz"))
        out.mkdir(parents=True)
        for path in Path(made).iterdir():
            shutil.move(path, out)


if __name__ == "__main__":
    main()
