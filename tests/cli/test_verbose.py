"""`--verbose` and `RUST_LOG`: what they show of a run, and what they never show."""

import json
import os

import pytest
from lakes import lakepress
from proxy import error


def diagnostics(done):
    records = [json.loads(line) for line in done.stderr.splitlines()]
    return [record for record in records if record["event"] == "diagnostic"]


def test_nothing_is_logged_unless_asked(lake):
    assert diagnostics(lakepress("compact", lake, "--log-format", "json", env={"RUST_LOG": ""})) == []


def test_the_stages_come_in_order_and_leave_the_result_alone(lake):
    done = lakepress("compact", lake, "--verbose", "--json", "--log-format", "json")
    records = diagnostics(done)
    targets = [record["target"].removeprefix("lakepress::") for record in records]
    stages = ["table::open", "pipeline::scan", "pipeline::plan::partition", "pipeline::execute::group"]
    assert sorted(stages, key=targets.index) == stages
    rewrites = [record["fields"] for record in records if record["message"] == "rewrote and proved"]
    assert sum(fields["rows"] for fields in rewrites) == json.loads(done.stdout)["totals"]["rows"]
    assert all(fields["ms"] >= 0 for fields in rewrites)


def test_a_retry_is_logged_with_its_cause(bucket, proxy, lake):
    refusals = [error(503, "SlowDown")]
    proxy.rule = lambda request: refusals.pop() if request.action == "part" and refusals else None
    done = lakepress("compact", bucket.upload(lake, "t"), *proxy.flags, "--verbose", "--log-format", "json", "-j", 1)
    [retry] = [record["fields"] for record in diagnostics(done) if record["message"] == "retrying a request"]
    assert (retry["status"], retry["cause"], retry["attempt"]) == (503, "SlowDown", 1)
    ends = [record["fields"] for record in diagnostics(done) if record["message"] == "request ended"]
    assert len(ends) == len(proxy.requests)


@pytest.mark.parametrize(
    ("setting", "has_stages", "has_requests"),
    [("info", True, False), ("debug", True, True), ("lakepress::store=debug", False, True), ("hyper", False, False)],
)
def test_rust_log_picks_among_the_lines(bucket, lake, setting, has_stages, has_requests):
    log = lakepress("compact", bucket.upload(lake, "t"), "--dry-run", env={"RUST_LOG": setting}).stderr
    assert ("lakepress::pipeline" in log, "request ended" in log) == (has_stages, has_requests)


def test_a_wrong_rust_log_is_named_and_stops_nothing(lake):
    assert "RUST_LOG is ignored" in lakepress("compact", lake, env={"RUST_LOG": "lakepress=loud"}).stderr


def test_no_level_shows_a_secret_or_a_librarys_log(bucket, proxy, lake):
    url = bucket.upload(lake, "t")
    done = lakepress("compact", url, *proxy.flags, "--log-format", "json", env={"RUST_LOG": "trace"})
    assert {record["target"].split("::")[0] for record in diagnostics(done)} == {"lakepress"}
    signatures = [request.headers["authorization"].rpartition("Signature=")[2] for request in proxy.requests]
    uploads = [upload for request in proxy.requests for upload in request.query.get("uploadId", [])]
    assert signatures and uploads
    assert [text for text in [os.environ["AWS_SECRET_ACCESS_KEY"], *signatures, *uploads] if text in done.stderr] == []
