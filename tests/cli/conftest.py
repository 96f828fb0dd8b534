import itertools
import os

import pytest
from buckets import Bucket
from catalogs import Sqlite
from clouds import InAzure, InGcs
from lakes import make_lake
from places import InBucket, OnDisk
from proxy import Proxy


@pytest.fixture(autouse=True)
def own_cache(tmp_path_factory, monkeypatch):
    """Keeps spill files out of the user's cache folder."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.getbasetemp() / "cache"))


@pytest.fixture(autouse=True, scope="session")
def any_names():
    """Most tests number their files, as in part-0.parquet, and are not about names."""
    os.environ["LAKEPRESS_ANY_NAMES"] = "true"


@pytest.fixture
def lake(tmp_path):
    return make_lake(tmp_path / "lake" / "events")


@pytest.fixture
def bucket(tmp_path):
    endpoint = os.environ.get("LAKEPRESS_TEST_ENDPOINT")
    if not endpoint:
        pytest.fail("S3 tests need their server: run scripts/test")
    return Bucket(endpoint, tmp_path)


@pytest.fixture
def proxy(bucket):
    proxy = Proxy(bucket.endpoint)
    yield proxy
    proxy.close()


@pytest.fixture(params=["disk", "s3"])
def new_place(request, tmp_path):
    numbers = itertools.count()
    if request.param == "disk":
        return lambda: OnDisk(tmp_path / f"place-{next(numbers)}")
    endpoint = request.getfixturevalue("bucket").endpoint
    return lambda: InBucket(Bucket(endpoint, tmp_path))


@pytest.fixture
def place(new_place):
    return new_place()


@pytest.fixture(params=[InAzure, InGcs], ids=["azure", "gcs"])
def cloud(request):
    return request.param()


@pytest.fixture
def catalog(request, tmp_path):
    """Of Iceberg tables on disk, or in a bucket if it is given "s3"."""
    return Sqlite(tmp_path, request.getfixturevalue("bucket") if getattr(request, "param", None) == "s3" else None)
