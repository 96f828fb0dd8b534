"""Nobody who cannot read a table can read its rows in the state."""

import base64
import json
import os
import random
import subprocess

import boto3
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from botocore.exceptions import ClientError
from deltas import Delta
from fleets import config
from lakes import as_json, compact, lakepress
from plans import Plan
from servers import TOOLS
from swaps import PARTITION, STATE, WRITERS, compacting, cut_short, ids_of, maker

WORD, SALARY = "confidential", 0x1D2C_3B4A_5968_0000
# Outputs then hold their values in the clear, as the inputs do.
BARE = ["--codec", "none"]


def on(*stores):
    return pytest.mark.parametrize("new_table", stores, indirect=True)


on_clouds = on("s3", "azure", "gcs")

pytestmark = pytest.mark.usefixtures("default_names")


@pytest.fixture
def new_table(request):
    return maker(request, getattr(request, "param", "s3"))


@pytest.fixture
def table(new_table):
    return new_table()


def spellings(secret):
    """As bytes, in hexadecimal, as a list in JSON, and in base64 at each alignment."""
    in_base64 = [base64.b64encode(secret[skip:][: (len(secret) - skip) // 3 * 3]) for skip in range(3)]
    listed = [separator.join(map(str, secret)).encode() for separator in (",", ", ")]
    return [secret, secret.hex().encode(), *listed, *(each for each in in_base64 if len(each) >= 8)]


# A word of every name, what all salaries share as numbers and as text, and the start of any Parquet file.
VALUES = [*spellings(WORD.encode()), *spellings(SALARY.to_bytes(8, "little")[2:]), str(SALARY)[:12].encode()]
VALUES += [b"PAR1\x15\x04\x15", b"PAR1\x15\x00\x15"]


def leaks(objects, secrets=VALUES):
    return [key for key, data in objects.items() if any(secret in data for secret in secrets)]


def salaries(number, rows=40, padding=0):
    ids, rng = np.arange(rows) + 1000 * number, random.Random(number)
    names = [f"{WORD}-{id}" for id in ids]
    return pa.table({"id": ids, "name": names, "salary": SALARY + ids, "photo": [rng.randbytes(padding) for _ in ids]})


def add_salaries(table, numbers, **options):
    files = {}
    for number in numbers:
        sink = pa.BufferOutputStream()
        pq.write_table(salaries(number, **options), sink, compression="none")
        files[f"{PARTITION}/{WRITERS['pandas'](number)}"] = sink.getvalue().to_pybytes()
    assert leaks(files) == list(files)
    return table.put_all(files)


def state_of(table):
    """All that lies outside the table."""
    return {key: table.get(key) for key in table.keys("") if not key.startswith("events/")}


def audited(table, *arguments, until=lambda request: False):
    """Runs a command. No write outside the table may carry a value, even to an upload that is left open."""
    writes = []

    def look(request):
        key = request.key.removeprefix(f"{getattr(table, 'name', '')}/")
        if key and not key.startswith("events/"):
            writes.append(key)
            assert leaks({key: request.body} | {each: table.get(each) for each in table.keys(key)}) == []
        return until(request)

    code, output = table.watch_writes(look, *arguments)
    assert writes and leaks(state_of(table)) == []
    return code, output


def succeeds(table, *arguments):
    code, output = audited(table, *arguments)
    assert code == 0, output
    return output


def key_of(table):
    (data,) = table.files().values()
    return base64.b64decode(json.loads(pq.read_metadata(pa.BufferReader(data)).metadata[b"lakepress"])["key"])


@on("s3", "versioned", "azure", "gcs")
def test_undo_through_two_merges_never_shows_a_value(table):
    first = add_salaries(table, range(3))
    succeeds(table, "compact", table.url, *BARE, "--sort", "salary")
    between = table.files() | add_salaries(table, range(3, 6))
    succeeds(table, "compact", table.url, *BARE, "--sort", "name")
    assert len(table.files()) == 1
    succeeds(table, "undo", table.url)
    assert table.files() == between
    succeeds(table, "undo", table.url)
    assert table.files() == first | {name: data for name, data in between.items() if name.endswith("-0.parquet")}


@on_clouds
def test_a_large_original_is_encrypted_too(table):
    originals = add_salaries(table, [0], padding=430_000) | add_salaries(table, [1, 2])
    assert max(map(len, originals.values())) > 16 << 20
    succeeds(table, "compact", table.url, *BARE)
    assert sum(map(len, table.objects(f"{STATE}kept/").values())) >= sum(map(len, originals.values()))
    lakepress("undo", table.url)
    assert table.files() == originals


@on_clouds
@pytest.mark.parametrize("record", [".1.json", ".2.json"], ids=["staged", "committed"])
def test_a_killed_run_and_its_recovery_show_no_value(table, record):
    add_salaries(table, range(3))
    expected = table.ids()
    code, _ = audited(table, "compact", table.url, *BARE, until=lambda request: request.key.endswith(record))
    assert code == -9 and table.state_files("kept")
    succeeds(table, "recover", table.url)
    assert (table.ids(), table.unfinished()) == (expected, [])


@on_clouds
def test_a_file_that_is_set_aside_is_encrypted_too(table):
    originals = add_salaries(table, range(3))
    compact(table.url, "--keep", "0")
    table.put_all(originals)
    succeeds(table, "recover", table.url)
    assert len(table.files()) == 1 and table.state_files("kept")


@on("s3", "gcs")
def test_a_plan_of_a_plain_table_holds_no_value(table, tmp_path):
    originals = add_salaries(table, range(4))
    plan = Plan(table.url, tmp_path / "plan.json", "--sort", "name,salary", *BARE, tasks=1)
    assert table.state_files("plans") and leaks(state_of(table) | {"plan": plan.path.read_bytes()}) == []
    succeeds(table, "work", plan.path, "--task", 0)
    succeeds(table, "commit", plan.path)
    lakepress("undo", table.url)
    assert table.files() == originals


def test_a_plan_holds_no_bounding_box(table, tmp_path):
    for number in range(3):
        about = {"encoding": "WKB", "geometry_types": [], "bbox": [13.37731 + number, 52.51627, 20.0, 60.0]}
        geo = json.dumps({"version": "1.1.0", "primary_column": "photo", "columns": {"photo": about}})
        sink = pa.BufferOutputStream()
        pq.write_table(salaries(number).replace_schema_metadata({"geo": geo}), sink)
        table.put(f"{PARTITION}/{WRITERS['pandas'](number)}", sink.getvalue().to_pybytes())
    plan = Plan(table.url, tmp_path / "plan.json", tasks=1).work_all()
    assert leaks(state_of(table), spellings(b"13.37731,")[:1] + spellings(b"52.51627")) == []
    plan.commit()
    (data,) = table.files().values()
    assert b"13.37731" in pq.read_metadata(pa.BufferReader(data)).metadata[b"geo"]


def assert_no_value_in_plan(plan, bucket):
    def stored():
        state = {key: bucket.get(key) for key in bucket.objects() if "_lakepress/" in key}
        return state | {"plan": plan.path.read_bytes()}

    assert leaks(stored()) == []
    plan.work_all()
    assert any("/done/" in key for key in stored()) and leaks(stored()) == []
    plan.commit()
    assert leaks(stored()) == []


def test_a_plan_of_a_delta_table_holds_no_value_and_its_commit_has_the_bounds(table, tmp_path):
    delta = Delta(table).append(*map(salaries, range(3)))
    assert_no_value_in_plan(Plan(delta.url, tmp_path / "plan.json", "--sort", "salary", tasks=1), table.bucket)
    (stats,) = (json.loads(add["stats"]) for add in delta.live())
    assert (stats["minValues"]["salary"], stats["maxValues"]["salary"]) == (SALARY, SALARY + 2039)
    assert (stats["minValues"]["name"], stats["numRecords"]) == (f"{WORD}-0", 120)


@pytest.mark.parametrize("catalog", ["s3"], indirect=True)
def test_a_plan_of_an_iceberg_table_holds_no_value_and_its_commit_has_the_bounds(catalog, bucket, tmp_path):
    iceberg = catalog.create(salaries(0).schema).append(*map(salaries, range(3)))
    plan = Plan(iceberg.url, tmp_path / "plan.json", "--sort", "salary", tasks=1, reach=iceberg.arguments[1:])
    assert_no_value_in_plan(plan, bucket)
    (file,) = iceberg.files()
    bounds = [int.from_bytes(file.metric(name)[3], "little") for name in ("lower_bounds", "upper_bounds")]
    assert bounds == [SALARY, SALARY + 2039] and file.metric("lower_bounds")[2] == f"{WORD}-0".encode()


def test_a_user_who_is_denied_the_table_finds_no_row_in_the_rest_of_the_bucket(table, tmp_path):
    bucket, secret = table.bucket, "analyst-secret"
    everything = f"arn:aws:s3:::{bucket.name}"
    statements = [
        {"Effect": "Allow", "Action": ["s3:GetObject", "s3:ListBucket"], "Resource": [everything, f"{everything}/*"]},
        {"Effect": "Deny", "Action": ["s3:GetObject"], "Resource": [f"{everything}/events/*"]},
    ]
    (tmp_path / "policy.json").write_text(json.dumps({"Version": "2012-10-17", "Statement": statements}))
    keys = f"{os.environ['AWS_ACCESS_KEY_ID']}:{os.environ['AWS_SECRET_ACCESS_KEY']}"
    host = bucket.endpoint.replace("//", f"//{keys}@")
    environment = {"MC_HOST_test": host, "HOME": str(tmp_path), "PATH": os.environ["PATH"]}
    for command in (
        ["user", "add", "test", bucket.name, secret],
        ["policy", "create", "test", bucket.name, tmp_path / "policy.json"],
        ["policy", "attach", "test", bucket.name, "--user", bucket.name],
    ):
        subprocess.run([TOOLS / "mc/bin/mc", "admin", *command], env=environment, check=True, capture_output=True)
    analyst = boto3.client(
        "s3", endpoint_url=bucket.endpoint, aws_access_key_id=bucket.name, aws_secret_access_key=secret
    )

    add_salaries(table, range(3))
    compact(table.url, *BARE)
    readable, denied = {}, []
    for key in bucket.objects():
        try:
            readable[key] = analyst.get_object(Bucket=bucket.name, Key=key)["Body"].read()
        except ClientError:
            denied.append(key)
    assert denied == table.keys("events/") and any("/kept/" in key for key in readable)
    assert leaks(readable, VALUES + spellings(key_of(table))) == []


@on_clouds
def test_dropping_the_partition_leaves_no_key(table):
    keys = []
    for numbers in (range(3), range(3, 6)):
        add_salaries(table, numbers)
        compact(table.url, *BARE)
        keys.append(key_of(table))
    assert keys[0] != keys[1] and len(keys[0]) == 32
    for name in table.files():
        table.delete(name)
    assert len(table.state_files("kept")) == 2
    assert leaks(table.objects(), VALUES + spellings(keys[0]) + spellings(keys[1])) == []
    lakepress("undo", table.url, code=1)
    assert table.files() == {}


def test_an_archive_that_was_tampered_with_is_refused(table):
    originals = add_salaries(table, range(3))
    compact(table.url)
    merged, ((key, archive),) = table.files(), table.objects(f"{STATE}kept/").items()
    middle = len(archive) // 2
    flipped = archive[:middle] + bytes([archive[middle] ^ 1]) + archive[middle + 1 :]
    for tampered in (flipped, archive[:-1], archive[middle:] + archive[:middle]):
        table.store(key, tampered)
        done = lakepress("undo", table.url, code=1)
        assert "kept" in done.stderr
        assert (table.files(), table.unfinished()) == (merged, [])
    table.store(key, archive)
    lakepress("undo", table.url)
    assert table.files() == originals


def test_the_key_is_in_nothing_that_is_printed(table, tmp_path):
    add_salaries(table, range(3))
    printed, metrics = {}, tmp_path / "metrics.prom"

    def say(*arguments):
        done = lakepress(*arguments, env={"RUST_LOG": "trace"})
        printed[arguments] = (done.stdout + done.stderr).encode()

    say("run", "--config", config(tmp_path / "config.toml", table.url), "--json", "--metrics-file", metrics)
    key = key_of(table)
    for style in (["--json", "--log-format", "json"], []):
        for command in (["report"], ["history"], ["recover"], ["compact", "--rewrite-all", "--dry-run"]):
            say(*command, table.url, *style)
    say("undo", table.url, "--json")
    assert leaks(printed | {"metrics": metrics.read_bytes()}, spellings(key)) == []


def test_a_copy_does_not_carry_the_key_to_another_table(table, tmp_path):
    add_salaries(table, range(3))
    compact(table.url)
    key = key_of(table)
    add_salaries(table, [3])
    compact(table.url, "--to", tmp_path / "copy")
    as_json("convert", table.url, tmp_path / "converted")
    copies = {path: path.read_bytes() for path in tmp_path.rglob("*.parquet")}
    assert len(copies) == 2 and leaks(copies, spellings(key)) == []


@on("disk", "s3", "azure", "gcs")
def test_withdrawn_files_lie_hidden_in_the_table_as_plain_parquet(new_table):
    table = cut_short(new_table, "published", compacting())
    table.delete([*table.originals][6])
    done = lakepress("recover", table.url)
    hidden = {name: data for name, data in table.files().items() if name not in table.originals}
    assert all(f"{table.url}/{name.rpartition('/')[0]}" in done.stdout + done.stderr for name in hidden)
    assert all(name.startswith((f"{PARTITION}/_", "_")) and not name.endswith(".parquet") for name in hidden)
    (data,) = (data for data in hidden.values() if data.startswith(b"PAR1"))
    assert sorted(pq.read_table(pa.BufferReader(data))["id"].to_pylist()) == ids_of(range(7))
    assert all(name.endswith(".json") for name in table.state_files()) and table.unfinished() == []

    assert compact(table.url)["totals"]["rows"] == 300
    lakepress("clean", table.url, "--keep", "0")
    assert hidden.items() < table.files().items()
