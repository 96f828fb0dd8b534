"""Tables with real writers' names, on every store, and runs that are watched or killed inside a swap."""

import ctypes
import os
import random
import select
import struct
import tempfile
import threading
import uuid
from contextlib import closing, contextmanager
from pathlib import Path
from urllib.parse import quote

from buckets import Bucket
from clouds import InAzure, InGcs
from lakes import events, start
from places import InBucket, OnDisk, encoded
from proxy import RESET, Proxy

PARTITION = "dt=1"
STATE = "_lakepress/events/"


def uuid_of(number):
    return uuid.UUID(int=random.Random(number).getrandbits(128), version=4)


WRITERS = {
    "spark": lambda number: f"part-{number:05}-{uuid_of(number // 3)}-c000.snappy.parquet",
    "bucketed spark": lambda number: f"part-{number:05}-{uuid_of(number)}_00006.c000.zstd.parquet",
    "hive": lambda number: "000000_0" + (f"_copy_{number}" if number else ""),
    "athena": lambda number: f"20251219_0815{number:02}_00042_xk7qz_{uuid_of(number)}",
    "kafka connect": lambda number: f"payments+{number % 3}+{number * 977:010}.snappy.parquet",
    "pandas": lambda number: f"{uuid_of(number).hex}-0.parquet",
    "numbered": lambda number: f"chunk_{number * 19}.parquet",
}


def is_marker(name):
    return "recover" in name


# By the names that were in the partition at first, and those that are there now.
MOMENTS = {
    "marked": lambda old, now: old < now and all(map(is_marker, now - old)),
    "published": lambda old, now: old < now and not all(map(is_marker, now - old)),
    "half deleted": lambda old, now: bool(old - now and old & now),
    "deleted": lambda old, now: not old & now and any(map(is_marker, now)),
}


class Watched:
    """`watch(look, *arguments)` runs a command, and calls `look` with the partition's names after each change.

    It kills the run as soon as `look` gives true, and returns the exit code and all that was printed.
    """

    def add(self, numbers, writer="spark", partition=PARTITION, rows=50):
        """Returns the new files by their names."""
        files = {f"{partition}/{WRITERS[writer](number)}": encoded(events(number, rows)) for number in numbers}
        return self.put_all(files)

    def put_all(self, files):
        for name, data in files.items():
            self.put(name, data)
        return files

    def markers(self):
        return sorted(filter(is_marker, self.names()))

    def stages(self, *arguments):
        """Each set of names that the partition has during a command that succeeds."""
        seen = [self.names()]
        code, output = self.watch(lambda names: seen.append(names) if names != seen[-1] else None, *arguments)
        assert code == 0, output
        return seen


class Disk(Watched, OnDisk):
    ADDED, REMOVED, FOLDER = 0x100 | 0x80, 0x200 | 0x40, 0x4000_0000

    def names(self):
        return {path.name for path in (self.folder / PARTITION).iterdir() if path.is_file()}

    @contextmanager
    def notifier(self):
        libc = ctypes.CDLL(None)
        with open(libc.inotify_init1(os.O_CLOEXEC), "rb", buffering=0) as changes:
            path = os.fsencode(self.folder / PARTITION)
            assert libc.inotify_add_watch(changes.fileno(), path, self.ADDED | self.REMOVED) > 0
            yield changes

    def watch(self, look, *arguments):
        """The kernel tells of every change in order, but the run does not wait for `look`."""
        names = self.names()
        with self.notifier() as changes:
            process = start(*arguments)
            while True:
                has_ended = process.poll() is not None
                data = changes.read(1 << 16) if select.select([changes], [], [], 0.005)[0] else b""
                if has_ended and not data:
                    break
                while data:
                    _, mask, _, length = struct.unpack_from("iIII", data)
                    name, data = data[16 : 16 + length].rstrip(b"\0").decode(), data[16 + length :]
                    if not mask & self.FOLDER:
                        names = names | {name} if mask & self.ADDED else names - {name}
                        if look(names):
                            process.kill()
        output = "".join(process.communicate())
        return process.returncode, output


class Remote(Watched):
    def names(self):
        names = (key.rpartition(f"events/{PARTITION}/")[2] for key in self.keys(f"events/{PARTITION}/"))
        return {name for name in names if "/" not in name}

    def objects(self, prefix=""):
        return {key: self.get(key) for key in self.keys(prefix)}

    def state_files(self, kind=""):
        return sorted(self.keys(STATE + kind))

    def lose_state(self):
        for key in self.state_files():
            self.remove(key)

    def delete(self, name):
        self.remove(f"events/{name}")

    def put(self, name, data):
        self.store(f"events/{name}", data)

    def watch(self, look, *arguments):
        return self.watch_writes(lambda _: look(self.names()), *arguments)

    def watch_writes(self, look, *arguments):
        """`look` is given each request that writes, once the store has acted on it. No other write passes meanwhile."""
        turn, killed, failures = threading.Lock(), threading.Event(), []

        def rule(request):
            if request.method in ("GET", "HEAD"):
                return None
            with turn:
                if killed.is_set():
                    return RESET
                answer = request.forward()
                try:
                    if not look(request):
                        return answer
                except Exception as failure:
                    failures.append(failure)
                killed.set()
                process.kill()
                return RESET

        with closing(Proxy(self.endpoint)) as proxy:
            proxy.rule = rule
            with turn:
                process = start(*arguments, *self.through(proxy))
            output = "".join(process.communicate(timeout=300))
        if failures:
            raise failures[0]
        return process.returncode, output


class S3(Remote, InBucket):
    def __init__(self, bucket):
        super().__init__(bucket)
        self.endpoint, self.get, self.store, self.remove = bucket.endpoint, bucket.get, bucket.put, bucket.delete

    def keys(self, prefix):
        return list(self.bucket.objects(prefix))

    def files(self):
        """The hidden ones too."""
        return {key.removeprefix("events/"): data for key, data in self.objects("events/").items()}

    def through(self, proxy):
        return proxy.flags


class Azure(Remote, InAzure):
    def store(self, key, data):
        self.container.upload_blob(key, data, overwrite=True)

    def remove(self, key):
        self.container.delete_blob(key)


class Gcs(Remote, InGcs):
    def store(self, key, data):
        self.request("PUT", quote(f"/{key}"), data).close()

    def remove(self, key):
        self.request("DELETE", quote(f"/{key}")).close()


def maker(request, store):
    """A function that makes empty tables on "disk", "s3", "versioned" S3, "azure" or "gcs"."""
    scratch = request.getfixturevalue("tmp_path")
    if store == "disk":
        return lambda: Disk(Path(tempfile.mkdtemp(dir=scratch)))
    if store in ("azure", "gcs"):
        request.getfixturevalue(f"{store}_server")
        return {"azure": Azure, "gcs": Gcs}[store]
    endpoint = request.getfixturevalue("s3_server")

    def in_bucket():
        bucket = Bucket(endpoint, scratch)
        if store == "versioned":
            bucket.enable_versioning()
        return S3(bucket)

    return in_bucket


def cut_short(new_table, moment, prepare):
    """A new table, as `kill -9` leaves it at that moment. `prepare` fills it and gives the command.

    A run on disk may be past the moment when the signal lands, and is then tried again with another table.
    """

    def commits(table):
        return sum(name.endswith(".2.json") for name in table.state_files("journal"))

    for _ in range(100):
        table = new_table()
        arguments = prepare(table)
        old, earlier = table.names(), commits(table)
        code, output = table.watch(lambda now, old=old: MOMENTS[moment](old, now), *arguments)
        assert code in (0, -9), output
        is_committed = commits(table) > earlier
        if code and MOMENTS[moment](old, table.names()) and is_committed == moment.endswith("deleted"):
            return table
        assert isinstance(table, Disk), f"the run was never {moment}"
    raise AssertionError(f"no run was caught when {moment}")


def ids_of(numbers, rows=50):
    return sorted(id for number in numbers for id in events(number, rows)["id"].to_pylist())


def compacting(*flags, files=7, writer="spark"):
    """For `cut_short`."""

    def prepare(table):
        table.originals, table.expected = table.add(range(files), writer), ids_of(range(files))
        return "compact", table.url, *flags

    return prepare
