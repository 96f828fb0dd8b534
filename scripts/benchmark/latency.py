"""A compaction on MinIO, with and without the delay of a distant store."""

import asyncio
import json
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path

import servers

from .minio import Minio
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
    with servers.minio() as direct, delayed(direct) as distant:
        minio = Minio(direct, scratch)

        def run(endpoint: str) -> Figures:
            with minio.holding(source) as url:
                flags = ["--sort", sort, "--endpoint", endpoint, "--spill-dir", "spill", "--json"]
                return measure([BINARY, "compact", url, *flags], scratch, minio.environment)

        names = {"lakepress, direct": direct, f"lakepress, {DELAY * 1000:.0f} ms added": distant}
        runs = in_turn({name: partial(run, endpoint) for name, endpoint in names.items()}, rounds)
    rows = []
    for name, each in runs.items():
        requests = json.loads(each[0].output)["requests"]
        rows.append([name, f"{seconds(each):.1f}", peak(each), f"{requests['total']:,}", f"{requests['get']:,}"])
    return table([f"{len(list(source.iterdir())):,} files", "Seconds", "Peak MiB", "Requests", "Of which GET"], rows)
