"""A compaction on MinIO, with and without the delay of a distant store."""

import asyncio
import json
import shutil
import subprocess
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from itertools import count
from pathlib import Path

import servers

from . import lakes
from .page import table
from .race import in_turn, peak, seconds
from .runs import BINARY, Figures, measure

DELAY = 0.030


async def pump(reader: asyncio.StreamReader, writer: asyncio.StreamWriter, delay: float) -> None:
    loop = asyncio.get_running_loop()
    with suppress(ConnectionError):
        while data := await reader.read(1 << 20):
            loop.call_later(delay, writer.write, data) if delay else writer.write(data)
    loop.call_later(delay, writer.close)


@contextmanager
def delayed(endpoint: str) -> Iterator[str]:
    """Yield an endpoint that holds back all that a client sends."""

    async def relay(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        answers, requests = await asyncio.open_connection("127.0.0.1", int(endpoint.rpartition(":")[2]))
        await asyncio.gather(pump(reader, requests, DELAY), pump(answers, writer, 0))

    loop = asyncio.new_event_loop()
    server = loop.run_until_complete(asyncio.start_server(relay, "127.0.0.1", 0, backlog=512))
    threading.Thread(target=loop.run_forever, daemon=True).start()
    try:
        yield f"http://127.0.0.1:{server.sockets[0].getsockname()[1]}"
    finally:
        loop.call_soon_threadsafe(server.close)


def compare(source: Path, sort: str, scratch: Path, rounds: int) -> str:
    scratch.mkdir(parents=True, exist_ok=True)
    expected, numbers = lakes.content(source), count()
    with servers.minio() as direct, delayed(direct) as distant:
        environment = servers.client_environment(direct, "", "")
        address = direct.replace("//", f"//{servers.ACCESS_KEY}:{servers.SECRET_KEY}@")

        def mc(*arguments: str) -> None:
            command = [str(servers.TOOLS / "mc/bin/mc"), "--config-dir", str(scratch / "mc"), "--quiet", *arguments]
            subprocess.run(command, env=environment | {"MC_HOST_s": address}, check=True, stdout=subprocess.DEVNULL)

        def run(endpoint: str) -> Figures:
            bucket, copy = f"bench-{next(numbers)}", scratch / "copy"
            mc("mb", f"s/{bucket}")
            mc("mirror", str(source), f"s/{bucket}/table")
            flags = ["--sort", sort, "--endpoint", endpoint, "--spill-dir", "spill", "--json"]
            figures = measure([BINARY, "compact", f"s3://{bucket}/table", *flags], scratch, environment)
            shutil.rmtree(copy, ignore_errors=True)
            mc("mirror", f"s/{bucket}/table", str(copy))
            if lakes.content(copy) != expected:
                raise RuntimeError("the rows have changed")
            return figures

        names = {"lakepress, direct": direct, f"lakepress, {DELAY * 1000:.0f} ms added": distant}
        runs = in_turn({name: partial(run, endpoint) for name, endpoint in names.items()}, rounds)
    rows = []
    for name, each in runs.items():
        requests = json.loads(each[0].output)["requests"]
        rows.append([name, f"{seconds(each):.1f}", peak(each), f"{requests['total']:,}", f"{requests['get']:,}"])
    return table([f"{len(list(source.iterdir())):,} files", "Seconds", "Peak MiB", "Requests", "Of which GET"], rows)
