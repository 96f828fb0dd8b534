import itertools
import os
from contextlib import closing, nullcontext
from unittest.mock import patch

import pytest
from buckets import Bucket
from catalogs import Glue, Postgres, Rest, Sqlite
from clouds import InAzure, InGcs
from lakes import make_lake
from places import InBucket, OnDisk
from proxy import Proxy
from servers import STORES, client_environment, moto, nowhere, postgresql


@pytest.fixture(autouse=True, scope="session")
def only_loopback():
    """No test sees the user's credentials, and a store's endpoint leads nowhere until a test asks for its server."""
    with nowhere() as absent, patch.dict(os.environ, client_environment(absent, absent, absent), clear=True):
        yield


def serve(store):
    """Starts its server, unless scripts/with_servers.py has one for all workers."""
    shared = os.environ.get(store.for_tests)
    with nullcontext(shared) if shared else store.serving() as endpoint:
        os.environ.update(store.variables(endpoint))
        yield endpoint


@pytest.fixture(scope="session")
def s3_server(only_loopback):
    yield from serve(STORES["s3"])


@pytest.fixture(scope="session")
def azure_server(only_loopback):
    yield from serve(STORES["azure"])


@pytest.fixture(scope="session")
def gcs_server(only_loopback):
    yield from serve(STORES["gcs"])


@pytest.fixture(autouse=True)
def own_cache(tmp_path_factory, monkeypatch):
    """Keeps spill files out of the user's cache folder."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.getbasetemp() / "cache"))


@pytest.fixture(autouse=True, scope="session")
def any_names(only_loopback):
    """Most tests number their files, as in part-0.parquet, and are not about names."""
    os.environ["LAKEPRESS_ANY_NAMES"] = "true"


@pytest.fixture
def lake(tmp_path):
    return make_lake(tmp_path / "lake" / "events")


@pytest.fixture
def bucket(s3_server, tmp_path):
    return Bucket(s3_server, tmp_path)


@pytest.fixture
def proxy(bucket):
    proxy = Proxy(bucket.endpoint)
    yield proxy
    proxy.close()


@pytest.fixture
def proxy_for():
    """Puts a proxy in front of a table in Azurite or in the mock of GCS."""
    proxies = []
    yield lambda cloud: proxies.append(Proxy(cloud.endpoint)) or proxies[-1]
    for proxy in proxies:
        proxy.close()


@pytest.fixture(params=["disk", "s3"])
def new_place(request, tmp_path):
    numbers = itertools.count()
    if request.param == "disk":
        return lambda: OnDisk(tmp_path / f"place-{next(numbers)}")
    endpoint = request.getfixturevalue("s3_server")
    return lambda: InBucket(Bucket(endpoint, tmp_path))


@pytest.fixture
def place(new_place):
    return new_place()


@pytest.fixture(params=["azure", "gcs"])
def cloud(request):
    request.getfixturevalue(f"{request.param}_server")
    return {"azure": InAzure, "gcs": InGcs}[request.param]()


@pytest.fixture
def catalog(request, tmp_path):
    """Of Iceberg tables on disk, or in a bucket if it is given "s3"."""
    return Sqlite(tmp_path, request.getfixturevalue("bucket") if getattr(request, "param", None) == "s3" else None)


@pytest.fixture
def default_names(monkeypatch):
    """For tests of the rules about names, which the others lift."""
    monkeypatch.delenv("LAKEPRESS_ANY_NAMES")


@pytest.fixture(scope="module")
def postgres_uri():
    with postgresql() as uri:
        yield uri


@pytest.fixture(scope="module")
def moto_endpoint():
    with moto() as endpoint:
        yield endpoint


@pytest.fixture
def rest(tmp_path):
    with closing(Rest(tmp_path)) as catalog:
        yield catalog


@pytest.fixture
def sqlite(tmp_path, bucket, proxy):
    return Sqlite(tmp_path, bucket, proxy)


@pytest.fixture
def postgres(postgres_uri, bucket, proxy):
    catalog = Postgres(postgres_uri, bucket, proxy)
    with catalog.client:
        yield catalog


@pytest.fixture
def glue(moto_endpoint, bucket, proxy, monkeypatch):
    catalog = Glue(moto_endpoint, bucket, proxy)
    monkeypatch.setenv("AWS_ENDPOINT_URL_GLUE", catalog.endpoint)
    with closing(catalog.front):
        yield catalog


@pytest.fixture
def each(request):
    """The catalog of the kind that it is given."""
    return request.getfixturevalue(request.param)
