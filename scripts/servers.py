"""Real servers on loopback, each fresh for as long as it is needed."""

import base64
import os
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
import time
import urllib.error
import urllib.request
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import gcs_mock

if TYPE_CHECKING:
    from azure.storage.blob import BlobServiceClient

TOOLS = Path(__file__).resolve().parent.parent / ".tools"
ACCESS_KEY = "lakepress-test"
SECRET_KEY = "lakepress-test-secret"
AZURE_ACCOUNT = "lakepresstest"
AZURE_KEY = base64.b64encode(SECRET_KEY.encode()).decode()


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return int(probe.getsockname()[1])


def answers(url: str) -> bool:
    try:
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url, timeout=2):
            return True
    except urllib.error.HTTPError as refusal:
        return refusal.code == 400
    except OSError:
        return False


@contextmanager
def serving(
    command: list[str],
    environment: dict[str, str],
    ready_url: str,
    log: Path,
    probe: Callable[[str], bool] = answers,
    stop: signal.Signals = signal.SIGKILL,
    **user: Any,
) -> Iterator[None]:
    """Keep a server running, from the moment that it answers."""
    with log.open("wb") as output:
        server = subprocess.Popen(command, env=environment, stdout=output, stderr=output, cwd=log.parent, **user)
    try:
        deadline = time.monotonic() + 90
        while not probe(ready_url):
            if server.poll() is not None or time.monotonic() > deadline:
                raise RuntimeError(f"{command[0]} did not start:\n{log.read_text()}")
            time.sleep(0.1)
        yield
    finally:
        server.send_signal(stop)
        server.wait()


@contextmanager
def minio() -> Iterator[str]:
    """Yield the server's endpoint."""
    address = f"127.0.0.1:{free_port()}"
    with tempfile.TemporaryDirectory(prefix="lakepress-minio-") as folder:
        environment = {
            "PATH": os.environ["PATH"],
            "HOME": folder,
            "MINIO_ROOT_USER": ACCESS_KEY,
            "MINIO_ROOT_PASSWORD": SECRET_KEY,
            "MINIO_UPDATE": "off",
            "MINIO_BROWSER": "off",
            "MINIO_KMS_SECRET_KEY": "test-key:" + "A" * 43 + "=",
        }
        command = [str(TOOLS / "minio/bin/minio"), "server", "--quiet", "--address", address, f"{folder}/data"]
        with serving(command, environment, f"http://{address}/minio/health/cluster", Path(folder, "log")):
            yield f"http://{address}"


@contextmanager
def seaweedfs(iceberg_port: int = 0) -> Iterator[str]:
    """Yield the endpoint of its S3 gateway. With a port, it serves an Iceberg REST catalog too."""
    with tempfile.TemporaryDirectory(prefix="lakepress-seaweedfs-") as folder:
        ports = {
            f"{part}.port{kind}": free_port() for part in ("master", "volume", "filer", "s3") for kind in ("", ".grpc")
        }
        command = [str(TOOLS / "seaweedfs/bin/weed"), "server", f"-dir={folder}", "-ip=127.0.0.1", "-ip.bind=127.0.0.1"]
        command += [
            "-s3",
            f"-s3.port.iceberg={iceberg_port}",
            "-master.telemetry=false",
            "-master.volumeSizeLimitMB=64",
            "-volume.max=100",
        ]
        command += [f"-{flag}={port}" for flag, port in ports.items()]
        environment = {"HOME": folder, "AWS_ACCESS_KEY_ID": ACCESS_KEY, "AWS_SECRET_ACCESS_KEY": SECRET_KEY}
        endpoint = f"http://127.0.0.1:{ports['s3.port']}"
        with serving(command, environment, f"{endpoint}/status", Path(folder, "log")):
            yield endpoint


@contextmanager
def postgresql() -> Iterator[str]:
    """Yield the URI of a database, with its password."""
    programs, port = TOOLS / "postgresql/bin", free_port()
    uri = f"postgresql://lakepress:{SECRET_KEY}@127.0.0.1:{port}/postgres"

    def is_ready(uri: str) -> bool:
        return subprocess.run([programs / "pg_isready", "--quiet", "--dbname", uri], check=False).returncode == 0

    with tempfile.TemporaryDirectory(prefix="lakepress-postgresql-") as folder:
        # It will not run as root.
        user: dict[str, Any] = {"user": "nobody"} if os.geteuid() == 0 else {}
        if user:
            shutil.chown(folder, **user)
        Path(folder, "password").write_text(SECRET_KEY)
        flags = ["--username=lakepress", "--pwfile=password", "--auth=scram-sha-256", "--encoding=UTF8", "--no-sync"]
        create = [str(programs / "initdb"), *flags, "data"]
        subprocess.run(create, cwd=folder, env={}, stdout=subprocess.DEVNULL, check=True, **user)
        command = [str(programs / "postgres"), "-D", "data", "-F", "-h", "127.0.0.1", "-p", str(port), "-k", ""]
        with serving(command, {}, uri, Path(folder, "log"), is_ready, signal.SIGINT, **user):
            yield uri


@contextmanager
def moto() -> Iterator[str]:
    """Yield the endpoint of a mock of AWS, for its Glue."""
    port = free_port()
    endpoint = f"http://127.0.0.1:{port}"
    with tempfile.TemporaryDirectory(prefix="lakepress-moto-") as folder:
        command = [sys.executable, "-m", "moto.server", "--host", "127.0.0.1", "--port", str(port)]
        environment = {"HOME": folder, "AWS_EC2_METADATA_DISABLED": "true"}
        with serving(command, environment, f"{endpoint}/moto-api/data.json", Path(folder, "log")):
            yield endpoint


def blob_service(endpoint: str) -> "BlobServiceClient":
    # The rest of this module serves a Python with no packages too.
    from azure.storage.blob import BlobServiceClient

    return BlobServiceClient(
        endpoint, {"account_name": AZURE_ACCOUNT, "account_key": AZURE_KEY}, use_env_settings=False
    )


@contextmanager
def azurite() -> Iterator[str]:
    """Yield the endpoint of its account, which has a container named "contract"."""
    port = free_port()
    with tempfile.TemporaryDirectory(prefix="lakepress-azurite-") as folder:
        command = [
            str(TOOLS / "azurite/node_modules/.bin/azurite-blob"),
            "--blobHost",
            "127.0.0.1",
            f"--blobPort={port}",
        ]
        command += ["--silent", "--disableTelemetry", "--skipApiVersionCheck", "--inMemoryPersistence"]
        environment = {
            "PATH": f"{TOOLS / 'node/bin'}:{os.environ['PATH']}",
            "AZURITE_ACCOUNTS": f"{AZURE_ACCOUNT}:{AZURE_KEY}",
        }
        with serving(command, environment, f"http://127.0.0.1:{port}", Path(folder, "log")):
            endpoint = f"http://127.0.0.1:{port}/{AZURE_ACCOUNT}"
            blob_service(endpoint).create_container("contract")
            yield endpoint


@contextmanager
def nowhere() -> Iterator[str]:
    """Yield an endpoint that refuses every connection: its port is held, and nothing listens."""
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield f"http://127.0.0.1:{held.getsockname()[1]}"


@dataclass(frozen=True)
class Store:
    serving: Callable[[], AbstractContextManager[str]]
    # The variable that leads clients to it, and the one that tells tests that it runs.
    for_clients: str
    for_tests: str

    def variables(self, endpoint: str) -> dict[str, str]:
        return {self.for_clients: endpoint, self.for_tests: endpoint}


STORES = {
    "s3": Store(minio, "AWS_ENDPOINT_URL", "LAKEPRESS_TEST_ENDPOINT"),
    "azure": Store(azurite, "AZURE_STORAGE_ENDPOINT", "LAKEPRESS_TEST_AZURE"),
    "gcs": Store(gcs_mock.serving, "GOOGLE_BASE_URL", "LAKEPRESS_TEST_GCS"),
}


def client_environment(endpoint: str, azure: str, gcs: str) -> dict[str, str]:
    """This process's environment, changed so that it can reach no other store."""
    kept = {name: value for name, value in os.environ.items() if not name.startswith(("AWS_", "AZURE_", "GOOGLE_"))}
    return kept | {
        "AZURE_STORAGE_ENDPOINT": azure,
        "AZURE_STORAGE_ACCOUNT_NAME": AZURE_ACCOUNT,
        "AZURE_STORAGE_ACCOUNT_KEY": AZURE_KEY,
        "GOOGLE_BASE_URL": gcs,
        "GOOGLE_BEARER_TOKEN": gcs_mock.TOKEN,
        "AWS_ENDPOINT_URL": endpoint,
        "AWS_ACCESS_KEY_ID": ACCESS_KEY,
        "AWS_SECRET_ACCESS_KEY": SECRET_KEY,
        "AWS_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": os.devnull,
        "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
        "NO_PROXY": "127.0.0.1",
        "no_proxy": "127.0.0.1",
    }
