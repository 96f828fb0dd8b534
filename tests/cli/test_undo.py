"""`undo`, `history` and `clean`."""

import json
import time

import pytest
from lakes import as_json, compact, events, lakepress, make_lake, statuses
from places import InBucket, encoded


def runs(place):
    return as_json("history", place.url)["tables"][0]["runs"]


def groups(document):
    return {group["path"]: group["status"] for table in document["tables"] for group in table["groups"]}


def test_undo_restores_every_byte_and_keeps_later_files(place, lake):
    place.fill(lake)
    originals = place.files()
    run = compact(place.url, "--sort", "user")["run_id"]
    compact(place.url, "--sort", "user")
    late = {"dt=2025-12-19/late.parquet": encoded(events(50))}
    place.put(*next(iter(late.items())))
    (past,) = runs(place)
    assert (past["run_id"], past["status"], past["files_in"], past["rows"]) == (run, "done", 8, 1600)
    assert past["kept_until"] > past["started"] and run in lakepress("history", place.url).stdout

    before = place.files(), place.state_files()
    assert set(groups(as_json("undo", place.url, "--dry-run")).values()) == {"planned"}
    assert (place.files(), place.state_files()) == before
    assert set(groups(as_json("undo", place.url)).values()) == {"restored"}
    assert place.files() == originals | late
    assert (place.litter(), place.state_files("kept")) == ([], [])
    assert [(each["status"], each["undoes"]) for each in runs(place)] == [("undone", None), ("done", run)]

    assert "no run to undo" in lakepress("undo", place.url).stdout
    assert set(groups(as_json("undo", place.url, "--run", run)).values()) == {"already_undone"}
    assert "lakepress history" in lakepress("undo", place.url, "--run", "nonsense", code=2).stderr
    # What `undo` put back is no replay.
    assert compact(place.url)["totals"]["files_in"] == 9


def test_runs_are_undone_from_the_last(place, lake):
    place.fill(lake)
    originals = place.files()
    first = compact(place.url)["run_id"]
    compact(place.url, "--sort", "user")
    assert "undo that one first" in lakepress("undo", place.url, "--run", first, code=1).stderr
    lakepress("undo", place.url)
    lakepress("undo", place.url)
    assert place.files() == originals


def test_a_group_that_does_not_qualify_is_named_and_the_others_are_restored(place, tmp_path):
    for day, name in enumerate(["dropped", "taken", "rewritten", "good"]):
        for number in range(2):
            place.put(f"p={name}/part-{number}.parquet", encoded(events(2 * day + number)))
    originals = place.files()
    compact(place.url)
    outputs = {name.split("/")[0]: name for name in place.files()}
    place.delete(outputs["p=dropped"])
    place.put("p=taken/part-1.parquet", encoded(events(50)))
    place.put(outputs["p=rewritten"], encoded(events(51)))
    expected = {name: data for name, data in place.files().items() if "good" not in name}

    document = as_json("undo", place.url, code=1)
    assert groups(document) == {
        "p=dropped": "refused",
        "p=taken": "refused",
        "p=rewritten": "refused",
        "p=good": "restored",
    }
    assert len(document["errors"]) == 3 and any("part-1.parquet is taken" in error for error in document["errors"])
    assert place.files() == expected | {name: data for name, data in originals.items() if "good" in name}
    assert runs(place)[0]["status"] == "partly_undone"


def test_a_damaged_original_is_never_restored(lake, tmp_path):
    compact(lake / "dt=2025-12-19")
    held = next((lake.parent / "_lakepress").rglob("*.held"))
    held.write_bytes(held.read_bytes()[::-1])
    assert "is not as it was" in lakepress("undo", lake, code=1).stderr
    assert len(list((lake / "dt=2025-12-19").iterdir())) == 1


def test_originals_go_when_their_time_is_up_and_not_before(place, lake):
    expected = place.fill(lake)
    compact(f"{place.url}/dt=2025-12-19", "--keep", "2s")
    compact(f"{place.url}/dt=2025-12-20")
    time.sleep(3.1)
    document = compact(place.url)
    assert set(statuses(document).values()) == {"unchanged"}
    assert [run["kept_until"] is None for run in runs(place)] == [True, False]

    kept = place.state_files("kept")
    assert as_json("clean", place.url)["tables"][0]["swaps_kept"] == 1
    assert as_json("clean", place.url, "--keep", "0", "--dry-run")["tables"][0]["swaps_dropped"] == 1
    assert kept and place.state_files("kept") == kept
    lakepress("clean", place.url, "--keep", "0")
    assert place.state_files("kept") == []
    assert "not kept any more" in lakepress("undo", place.url, code=1).stderr
    assert place.ids() == expected


def test_keep_zero_leaves_nothing_to_undo(place, lake):
    place.fill(lake)
    compact(place.url, "--keep", "0")
    assert place.state_files("kept") == []
    assert "--keep 0" in lakepress("undo", place.url, code=1).stderr


def test_a_versioned_bucket_keeps_originals_by_itself(bucket, lake):
    place = InBucket(bucket)
    place.put("dt=2025-12-19/before-versioning.parquet", encoded(events(50)))
    bucket.enable_versioning()
    place.fill(lake)
    originals = place.files()
    compact(place.url)
    (archive,) = bucket.objects("_lakepress/events/kept/").values()
    assert archive["Size"] == len(encoded(events(50))) + 16
    lakepress("undo", place.url)
    assert place.files() == originals

    compact(place.url)
    for version in bucket.client.list_object_versions(Bucket=bucket.name, Prefix="events/dt=2025-12-20/part-1.")[
        "Versions"
    ]:
        bucket.client.delete_object(Bucket=bucket.name, Key=version["Key"], VersionId=version["VersionId"])
    assert groups(as_json("undo", place.url, code=1)) == {"dt=2025-12-19": "restored", "dt=2025-12-20": "refused"}


def test_a_journal_of_a_newer_format_or_a_damaged_one_stops_the_work(lake):
    compact(lake)
    for end in (lake.parent / "_lakepress").rglob("*.3.json"):
        end.unlink()
    newer, damaged = sorted((lake.parent / "_lakepress").rglob("*.0.json"))
    newer.write_text('{"format_version": 3}')
    damaged.write_text("{")
    message = lakepress("recover", lake, code=3).stderr
    assert f"{newer}; upgrade" in message and f"{damaged} is damaged" in message


@pytest.mark.parametrize("marker", ["_committed_7", "_delta_log/0.json", "_temporary/0/part"])
def test_undo_leaves_a_partition_that_another_tool_has_claimed(place, tmp_path, marker):
    place.fill(make_lake(tmp_path / "source", ["dt=1"]))
    compact(place.url)
    place.put(
        f"dt=1/{marker}", json.dumps({"removed": [name.removeprefix("dt=1/") for name in place.files()]}).encode()
    )
    place.put("dt=2/other.parquet", encoded(events(9)))
    before = place.files()
    assert groups(as_json("undo", place.url, code=1)) == {"dt=1": "refused"}
    assert place.files() == before
