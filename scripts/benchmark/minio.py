"""A MinIO of the benchmark's own, whose buckets are filled from a lake and checked against it."""

import shutil
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path

import servers

from . import lakes

NUMBERS = count()


class Minio:
    def __init__(self, endpoint: str, scratch: Path) -> None:
        scratch.mkdir(parents=True, exist_ok=True)
        self.scratch, self.environment = scratch, servers.client_environment(endpoint, "", "")
        self.address = endpoint.replace("//", f"//{servers.ACCESS_KEY}:{servers.SECRET_KEY}@")

    def mc(self, *arguments: str) -> None:
        command = [str(servers.TOOLS / "mc/bin/mc"), "--config-dir", str(self.scratch / "mc"), "--quiet", *arguments]
        subprocess.run(
            command, env=self.environment | {"MC_HOST_s": self.address}, check=True, stdout=subprocess.DEVNULL
        )

    @contextmanager
    def holding(self, source: Path) -> Iterator[str]:
        """Yield the URL of a copy of the lake, which must have the same rows afterwards."""
        bucket, copy = f"bench-{next(NUMBERS)}", self.scratch / "copy"
        self.mc("mb", f"s/{bucket}")
        self.mc("mirror", str(source), f"s/{bucket}/table")
        yield f"s3://{bucket}/table"
        shutil.rmtree(copy, ignore_errors=True)
        self.mc("mirror", f"s/{bucket}/table", str(copy))
        if lakes.content(copy) != lakes.content(source):
            raise RuntimeError("the rows have changed")
        self.mc("rb", "--force", f"s/{bucket}")
