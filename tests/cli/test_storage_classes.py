"""Cold files are left unread, and nothing short-lived is written in a cold class."""

import re
from dataclasses import replace

import gcs_mock
import pytest
from clouds import InAzure, InGcs
from deltas import Delta, visits
from lakes import as_json, compact, events, skipped
from places import InBucket, encoded, filled

LONG_AGO = b"2020-01-01T00:00:00.000Z"
RESTORED = b"<RestoreStatus><IsRestoreInProgress>false</IsRestoreInProgress></RestoreStatus>"


def in_class(name, is_old=False, is_restored=False):
    """A rule by which MinIO answers as S3 does for a table whose files are all in one class."""

    def entry(request, found):
        text = found[0].replace(b">STANDARD<", b">%s<" % name.encode())
        text = re.sub(rb"(?<=<LastModified>)[^<]*", LONG_AGO, text) if is_old else text
        is_shown = is_restored and request.headers.get("x-amz-optional-object-attributes") == "RestoreStatus"
        return text.replace(b"</Contents>", RESTORED * is_shown + b"</Contents>")

    def rule(request):
        if request.action == "list":
            answer, old_file = request.forward(), rb"<Contents><Key>events/part-[^<]*</Key>.*?</Contents>"
            return replace(answer, body=re.sub(old_file, lambda found: entry(request, found), answer.body))
        if request.action == "get" and request.key.startswith("events/part-"):
            answer = request.forward()
            return replace(answer, headers=answer.headers | {"x-amz-storage-class": name})
        return request.forward_without("x-amz-storage-class") if "x-amz-storage-class" in request.headers else None

    def noting(request):
        request.storage_class = request.headers.get("x-amz-storage-class")
        return rule(request)

    return noting


def data_reads(proxy):
    return [each.key for each in proxy.requests if each.method == "GET" and each.key.endswith(".parquet")]


def classes_written(proxy):
    return {request.storage_class for request in proxy.requests} - {None, "STANDARD"}


@pytest.mark.parametrize("name", ["STANDARD_IA", "ONEZONE_IA", "GLACIER_IR"])
def test_a_class_with_fees_is_not_read_unless_asked(bucket, proxy, name):
    place, proxy.rule = filled(InBucket(bucket), 3), in_class(name)
    expected = place.ids()
    as_json("report", place.url, *proxy.flags)
    for flags in [["--dry-run"], []]:
        assert set(skipped(compact(place.url, *flags, *proxy.flags)).values()) == {"cold"}
    assert data_reads(proxy) == []
    compact(place.url, "--allow-cold", *proxy.flags)
    assert (place.ids(), len(place.files())) == (expected, 1)
    assert [request.key for request in proxy.requests if request.storage_class == name] == [*bucket.objects("events/")]


@pytest.mark.parametrize("name", ["GLACIER", "DEEP_ARCHIVE"])
@pytest.mark.parametrize("is_old", [False, True])
def test_a_restored_file_goes_to_the_standard_class_once_no_fee_is_due(bucket, proxy, name, is_old):
    place, proxy.rule = filled(InBucket(bucket), 3), in_class(name, is_old, is_restored=True)
    expected = place.ids()
    assert set(skipped(compact(place.url, *proxy.flags)).values()) == (set() if is_old else {"cold"})
    compact(place.url, "--allow-cold", *proxy.flags)
    assert (place.ids(), len(place.files()), classes_written(proxy)) == (expected, 1, set())


def test_intelligent_tiering_is_read_only_for_a_merge(bucket, proxy):
    place, proxy.rule = filled(InBucket(bucket), 1, 20_000), in_class("INTELLIGENT_TIERING", is_old=True)
    as_json("report", place.url, *proxy.flags)
    assert skipped(compact(place.url, "--dry-run", *proxy.flags)) == {"part-0.parquet": "cold"}
    assert data_reads(proxy) == []
    filled(place, 3, 20_000)
    assert compact(place.url, *proxy.flags)["totals"]["files_in"] == 3
    assert classes_written(proxy) == {"INTELLIGENT_TIERING"}


def test_the_old_files_of_a_table_with_a_log_are_looked_up(bucket, proxy):
    table = Delta(InBucket(bucket)).append(*map(visits, range(3)))
    for name, data in table.place.files().items():
        table.place.put(name, re.sub(rb'(?<="modificationTime":)\d+', b"1577836800000", data))
    proxy.rule = in_class("GLACIER_IR", is_old=True)
    assert list(skipped(compact(table.url, *proxy.flags)).values()) == ["cold"] * 3
    assert (data_reads(proxy), table.version()) == ([], 2)


@pytest.mark.parametrize("name", ["NEARLINE", "COLDLINE", "ARCHIVE"])
def test_gcs_writes_only_the_output_in_a_cold_class_and_never_in_the_archive(gcs_server, proxy_for, name):
    place = filled(InGcs(), 3, **{gcs_mock.CLASS: name})
    proxy = proxy_for(place)
    assert set(skipped(compact(place.url, *place.through(proxy))).values()) == {"cold"} and data_reads(proxy) == []
    compact(place.url, "--allow-cold", *place.through(proxy))
    [output] = place.keys("events/")
    writes = [each for each in proxy.requests if each.method == "PUT" and "uploadId" not in each.query]
    writes += [each for each in proxy.requests if each.action == "begin"]
    cold = {each.key: each.headers.get(gcs_mock.CLASS) for each in writes if each.headers[gcs_mock.CLASS] != "STANDARD"}
    assert cold == ({} if name == "ARCHIVE" else {output: name})


def test_azure_leaves_cool_and_archived_blobs_unread(azure_server, proxy_for):
    place = filled(InAzure(), 3)
    for tier in ["Cool", "Archive"]:
        place.put(f"{tier}.parquet", encoded(events(9)), standard_blob_tier=tier)
    proxy = proxy_for(place)
    assert skipped(compact(place.url, *place.through(proxy))) == {"Cool.parquet": "cold", "Archive.parquet": "archived"}
    assert len(place.keys("events/")) == 3 and all("part" in key for key in data_reads(proxy))


def test_a_cold_output_still_shows_that_its_inputs_have_come_back(bucket, proxy):
    place = filled(InBucket(bucket), 3)
    compact(place.url)
    place.lose_state()
    filled(place, 3)

    def rule(request):
        if request.action == "list":
            answer, output = (
                request.forward(),
                rb"(<Key>events/(?!part-\d\.parquet)[^<]*</Key>.*?<StorageClass>)STANDARD",
            )
            return replace(answer, body=re.sub(output, rb"\1STANDARD_IA", answer.body))

    proxy.rule = rule
    assert list(skipped(compact(place.url, "--dry-run", *proxy.flags)).values()) == ["cold"]
    compact(place.url, *proxy.flags, code=3)
    assert len(place.files()) == 4


def test_the_advice_for_a_copy_samples_no_cold_file(bucket, proxy, tmp_path):
    place, proxy.rule = filled(InBucket(bucket), 3), in_class("GLACIER_IR")
    (tmp_path / "q.sql").write_text("SELECT * FROM events WHERE id = 5")
    flags = ["--to", tmp_path / "copy", "--queries", tmp_path / "q.sql", "--dry-run", *proxy.flags]
    assert "has no Parquet file with rows to learn from" in compact(place.url, *flags)["notices"][0]
