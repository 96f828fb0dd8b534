import os

import pytest
from buckets import Bucket
from lakes import make_lake


@pytest.fixture(autouse=True)
def own_cache(tmp_path_factory, monkeypatch):
    """Keeps spill files out of the user's cache folder."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.getbasetemp() / "cache"))


@pytest.fixture
def lake(tmp_path):
    return make_lake(tmp_path / "lake" / "events")


@pytest.fixture
def bucket(tmp_path):
    endpoint = os.environ.get("LAKEPRESS_TEST_ENDPOINT")
    if not endpoint:
        pytest.fail("S3 tests need their server: run scripts/test")
    return Bucket(endpoint, tmp_path)
