"""What a vacuum keeps of an Iceberg table, what it deletes, and what stops it."""

import json
import random

import pytest
from histories import (
    AT_ONCE,
    DAY,
    age,
    age_files,
    backdate,
    edit_metadata,
    files_by_kind,
    folder,
    on_disk,
    plant,
    reached,
    refused,
    replaced,
    snapshot_ids,
    stored,
    vacuum,
    vacuumed,
)
from iceberg_deletes import commit, position_deletes, read
from icebergs import visits
from lakes import lakepress
from plans import Plan
from terminal import on_a_terminal

DAY_MS = DAY * 1000


def manage(table):
    return table.load().manage_snapshots()


@pytest.mark.parametrize("catalog", ["disk", "s3"], indirect=True)
@pytest.mark.parametrize("version", ["1", "2"])
def test_only_what_the_kept_snapshots_reach_is_left(catalog, version):
    table = catalog.filled(properties={"format-version": version})
    table.compact()
    result = vacuumed(table, *AT_ONCE)
    assert files_by_kind(result) == {"data": 4, "manifest": 3, "manifest_list": 3}
    assert stored(table) == reached(table) and len(table.load().history()) == 1
    location = table.load().metadata_location
    assert (vacuumed(table, *AT_ONCE)["files"], table.load().metadata_location) == (0, location)
    assert len(table.append(visits(9)).rows()) == 50


@pytest.mark.parametrize(
    ("properties", "flags", "kept"),
    [
        ({}, [], 2),
        ({"history.expire.max-snapshot-age-ms": 7 * DAY_MS}, [], 3),
        ({"history.expire.max-snapshot-age-ms": 2 * DAY_MS}, [], 1),
        ({"history.expire.min-snapshots-to-keep": 4}, AT_ONCE, 4),
        ({}, ["--retain", "9d"], 4),
        ({}, ["--retain", "5d"], 2),
        ({}, ["--retain", "2d", "--force"], 1),
    ],
)
def test_the_retention_is_the_tables_unless_another_is_named(catalog, properties, flags, kept):
    table = replaced(catalog, 5, properties={key: str(value) for key, value in properties.items()})
    ids = backdate(table, 10, 8, 6, 4, 1)
    vacuumed(table, *flags)
    assert snapshot_ids(table) == ids[-kept:] and stored(table) == reached(table)


def test_ages_that_are_too_short_are_wrong_calls(catalog):
    table = replaced(catalog)
    assert all(words in refused(table, "--retain", "4d") for words in ("5d", "max-snapshot-age-ms", "--force"))
    assert "24 hours" in refused(table, "--orphan-age", "23h", "--force")
    assert "--force" in refused(table, "--retain", "0", "--dry-run")


def test_a_retention_in_minutes_is_not_taken_for_one_in_months(catalog):
    table = replaced(catalog)
    for retention in ("6M", "6m", "6 m "):
        assert "minutes or months" in refused(table, "--retain", retention, "--force")
    assert vacuumed(table, "--retain", "6min", "--force")["retain_seconds"] == 360


def test_branches_and_tags_keep_by_their_own_rules(catalog):
    table = replaced(catalog, 9)
    ids = snapshot_ids(table)
    manage(table).create_tag(ids[0], "stale", max_ref_age_ms=20 * DAY_MS).create_tag(ids[1], "audit").commit()
    manage(table).create_branch(ids[4], "two", min_snapshots_to_keep=2).commit()
    manage(table).create_branch(ids[6], "month", max_snapshot_age_ms=int(25.5 * DAY_MS)).commit()
    backdate(table, *range(30, 21, -1))
    assert vacuumed(table)["refs_expired"] == ["stale"]
    assert snapshot_ids(table) == [ids[index] for index in (1, 3, 4, 5, 6, 8)]
    assert set(table.load().refs()) == {"main", "audit", "two", "month"} and stored(table) == reached(table)
    # A query as of an earlier time must fail, and not read a snapshot from before the gap.
    assert [entry.snapshot_id for entry in table.load().history()] == [ids[8]]


def test_a_retention_that_is_named_holds_for_every_branch_and_tag(catalog):
    table = replaced(catalog)
    ids = snapshot_ids(table)
    manage(table).create_branch(ids[-1], "main", max_snapshot_age_ms=DAY_MS).commit()
    manage(table).create_tag(ids[1], "brief", max_ref_age_ms=DAY_MS).commit()
    backdate(table, 6, 4, 3, 2)
    assert not vacuumed(table, "--retain", "5d")["refs_expired"] and snapshot_ids(table) == ids[1:]
    assert vacuumed(table)["refs_expired"] == ["brief"] and snapshot_ids(table) == ids[3:]


@pytest.mark.parametrize("glob", ["events", "lake.events", "events/**", "{root}", "{root}/"])
def test_an_excluded_table_is_left_alone(catalog, glob):
    table = replaced(catalog)
    (result,) = vacuum(table, *AT_ONCE, "--exclude", glob.format(root=folder(table)))["tables"]
    assert "--exclude" in result["skipped"] and len(snapshot_ids(table)) == 4


def test_excluded_files_stay_and_verbose_names_the_others(catalog):
    table = catalog.filled()
    *spared, orphan = (plant(folder(table) / name) for name in ("stream/offsets/7", "data/a.txt", "data/lost.parquet"))
    log = lakepress("vacuum", *table.arguments, "--exclude", "stream", "--exclude", "*.txt", "--verbose").stderr
    assert all(path.exists() for path in spared) and not orphan.exists() and "data/lost.parquet" in log


def test_a_table_with_no_snapshot_yet_keeps_the_files_that_it_was_made_over(catalog):
    table = catalog.create()
    waiting = plant(folder(table) / "dt=1/part-0.parquet")
    assert "never had" in vacuumed(table)["notices"][0] and waiting.exists()


def test_a_rollback_keeps_files_that_a_later_snapshot_had_deleted(catalog):
    table = replaced(catalog, 4)
    ids = snapshot_ids(table)
    manage(table).rollback_to_snapshot(ids[1]).commit()
    backdate(table, 9, 8, 7, 1)
    vacuumed(table)
    assert snapshot_ids(table) == [ids[1], ids[3]] and len(table.rows()) == 20
    assert files_by_kind(vacuumed(table, *AT_ONCE))["data"] == 1
    assert len(table.rows()) == 20 and stored(table) == reached(table)


@pytest.mark.parametrize("seed", range(4))
def test_random_histories(catalog, seed):
    dice, table = random.Random(seed), catalog.create(by=["region"]).append(visits(0))
    for number in range(1, 14):
        some = dice.choice(snapshot_ids(table))
        [
            lambda: table.append(visits(number, dice.choice("ab"))),  # noqa: B023
            lambda: table.append(visits(number, "a"), visits(100 + number, "a")).run(),  # noqa: B023
            lambda: table.load().delete(f"user = {number % 10}"),  # noqa: B023
            lambda: manage(table).set_current_snapshot(some).commit(),  # noqa: B023
            lambda: manage(table).create_tag(some, f"tag{number}").commit(),  # noqa: B023
            lambda: manage(table).create_branch(some, f"branch{number}", min_snapshots_to_keep=2).commit(),  # noqa: B023
        ][dice.randrange(6)]()
    refs = table.load().refs()
    backdate(table, *sorted((dice.uniform(0, 20) for _ in snapshot_ids(table)), reverse=True))
    age_files(table)
    for flags in ([], AT_ONCE):
        vacuumed(table, *flags)
        assert stored(table) == reached(table) and table.load().refs() == refs


def test_delete_files_and_statistics_go_with_their_last_snapshot(catalog):
    table = catalog.filled()
    commit(table, position_deletes(table, {table.files()[0].path: [0]}, table.files()[0].file["partition"]))
    table.compact(read=read)
    old, *_, head = snapshot_ids(table)
    paths = {id: plant(folder(table) / f"metadata/{id}.stats") for id in (old, head)}
    sizes = {"file-size-in-bytes": 11, "file-footer-size-in-bytes": 1, "blob-metadata": []}
    statistics = [{"snapshot-id": id, "statistics-path": f"file://{path}"} | sizes for id, path in paths.items()]
    edit_metadata(table, lambda metadata: metadata.update(statistics=statistics))
    kinds = files_by_kind(vacuumed(table, *AT_ONCE, read=lambda table, id: id == head and read(table)))
    assert (kinds["delete"], kinds["statistics"], paths[old].exists(), paths[head].exists()) == (1, 1, False, True)
    assert [each.snapshot_id for each in table.load().metadata.statistics] == [head]


def test_orphans_go_by_their_own_age(catalog):
    table = catalog.filled(properties={"write.metadata.previous-versions-max": "2"})
    root = folder(table)
    age_files(table)
    old = ["data/region=a/a b%20é.parquet", "data/_key=1/x.parquet", "metadata/lost.avro", "notes.txt"]
    spared = [
        "_checkpoint/offsets",
        "data/.staging/x",
        "data/_SUCCESS",
        "metadata/version-hint.text",
        "data/.no.crc.tmp",
    ]
    for name in old + spared + ["data/region=a/.a b%20é.parquet.crc", "data/.gone.parquet.crc"]:
        plant(root / name)
    checksum = plant((live := on_disk(table.files()[0].path)).with_name(f".{live.name}.crc"))
    young, outside = plant(root / "data/young.parquet", days=2), plant(root.with_name("events2") / "x.parquet")
    (root / "data/link").symlink_to(outside.parent)
    assert files_by_kind(vacuumed(table, "--orphan-age", "11d")) == {}
    assert files_by_kind(vacuumed(table)) == {"orphan": 4, "metadata": 2, "checksum": 2}
    vacuumed(table, *AT_ONCE)
    assert all(path.exists() for path in [young, outside, checksum, *(root / name for name in spared)])
    assert files_by_kind(vacuumed(table, "--orphan-age", "24h")) == {"orphan": 1, "metadata": 1}


@pytest.mark.parametrize("spell", ["file:{}", "{}", "file://localhost{}", "file:///{}/", "file:///./{}"])
def test_a_path_is_found_however_it_is_spelt(catalog, spell):
    table = catalog.filled()
    root = folder(table)
    edit_metadata(table, lambda metadata: metadata.update(location=spell.format(root)))
    age(*root.rglob("*"), days=10)
    orphan, rows = plant(root / "data/orphan.parquet"), table.rows()
    assert files_by_kind(vacuum(table)["tables"][0]) == {"orphan": 1}
    assert (table.rows(), orphan.exists()) == (rows, False)


def test_files_that_the_log_reaches_by_another_way_are_spared(catalog, tmp_path):
    table = catalog.filled()
    root = folder(table)
    (tmp_path / "alias").symlink_to(root.parent)
    edit_metadata(table, lambda metadata: metadata.update(location=f"file://{tmp_path}/alias/{root.name}"))
    age(*root.rglob("*"), days=10)
    rows = table.rows()
    assert vacuum(table)["tables"][0]["files"] == 0 and table.rows() == rows


def test_nothing_outside_the_folder_is_deleted(catalog, tmp_path):
    table = catalog.filled(properties={"write.data.path": f"file://{tmp_path}/shared"})
    table.run()
    outside = set((tmp_path / "shared").rglob("*.parquet"))
    (notice,) = vacuumed(table, *AT_ONCE)["notices"]
    assert "outside" in notice and len(outside) == 6 and all(path.exists() for path in outside)


@pytest.mark.parametrize(
    ("properties", "words"),
    [
        ({"gc.enabled": "false"}, "gc.enabled"),
        ({"nessie.commit.id": "1f"}, "Nessie"),
        ({"delta-version": "3"}, "mirror"),
    ],
)
def test_a_table_whose_files_others_may_need_is_refused(catalog, properties, words):
    assert words in refused(replaced(catalog, properties=properties), *AT_ONCE)


def test_a_retention_that_cannot_be_read_is_not_guessed(catalog):
    table = replaced(catalog, properties={"history.expire.max-snapshot-age-ms": "30 days"})
    assert "max-snapshot-age-ms" in refused(table, code=1)


def header_of(data):
    return data[: data.index(data[-16:]) + 16]


@pytest.mark.parametrize("damage", [None, lambda data: data[:-20], header_of, lambda _: b""])
@pytest.mark.parametrize("kind", ["list", "manifest"])
@pytest.mark.parametrize("nth", [0, -1])
def test_a_manifest_that_cannot_be_read_stops_it(catalog, damage, kind, nth):
    table = replaced(catalog)
    age_files(table)
    snapshot = table.load().snapshots()[nth]
    path = on_disk(snapshot.manifest_list if kind == "list" else table.manifests(snapshot)[0]["manifest_path"])
    path.write_bytes(damage(path.read_bytes())) if damage else path.unlink()
    assert path.name in refused(table, *AT_ONCE, code=1)


def test_a_live_file_that_is_missing_stops_it(catalog):
    table = replaced(catalog)
    (path := on_disk(table.files()[0].path)).unlink()
    assert path.name in refused(table, *AT_ONCE, code=1)


FLINK = {"flink.job-id": "job1", "flink.operator-id": "sink", "flink.max-committed-checkpoint-id": "7"}


@pytest.mark.parametrize(
    ("summary", "id"),
    [
        (FLINK, "job1"),
        ({"kafka.connect.offsets.control.cg": '{"0": 5}'}, "control.cg"),
        ({"spark.sql.streaming.queryId": "q", "spark.sql.streaming.epochId": "3"}, "q"),
    ],
)
def test_an_idle_stream_can_still_walk_back_to_its_offsets(catalog, summary, id):
    table = catalog.create().append(visits(0), visits(1), snapshot_properties=summary).append(visits(2), visits(3))
    ids = snapshot_ids(table)
    (notice,) = vacuumed(table, *AT_ONCE)["notices"]
    assert snapshot_ids(table) == ids[1:] and f"--retired-writer {id}" in notice
    assert not vacuumed(table, *AT_ONCE, "--retired-writer", id)["notices"] and snapshot_ids(table) == ids[3:]


@pytest.mark.parametrize(("jobs", "kept"), [("1122", 1), ("2122", 3)])
def test_a_flink_job_holds_nothing_once_another_has_taken_its_place(catalog, jobs, kept):
    table = catalog.create()
    for number, job in enumerate(jobs):
        table.append(visits(number), snapshot_properties=FLINK | {"flink.job-id": job})
    assert vacuumed(table, *AT_ONCE)["versions_kept"] == kept


@pytest.mark.parametrize("is_in_sight", [True, False])
def test_an_open_plan_keeps_what_it_needs(catalog, tmp_path, is_in_sight):
    table = catalog.filled()
    state = [] if is_in_sight else ["--state", tmp_path / "elsewhere"]
    plan = Plan(table.url, tmp_path / "plan.json", *state, reach=table.arguments[1:]).work_all()
    if is_in_sight:
        table.append(visits(8, "c"))
    age_files(table)
    rows = table.rows()
    assert "orphan" not in vacuumed(table, *AT_ONCE)["kinds"]
    assert plan.commit()["totals"]["files_in"] == 4 and table.rows() == rows
    assert vacuumed(table, *AT_ONCE)["versions_kept"] == 1 and stored(table) == reached(table)


@pytest.mark.parametrize(("answer", "snapshots"), [("y", 1), ("n", 4), ("", 4)])
def test_a_terminal_is_asked_first(catalog, answer, snapshots):
    table = replaced(catalog)
    before = stored(table)
    code, (question,), _ = on_a_terminal([answer], "vacuum", *table.arguments, *AT_ONCE)
    assert all(words in question for words in ("would expire 3 of 4 snapshots", "data files", "cannot be undone"))
    assert (code, len(snapshot_ids(table)), stored(table) == before) == (0, snapshots, snapshots == 4)


def test_the_text_says_files_and_bytes_by_kind(catalog):
    table = replaced(catalog)
    plant(folder(table) / "data/orphan.parquet", content=bytes(2048))
    lines = [line.split() for line in lakepress("vacuum", *table.arguments, *AT_ONCE).stdout.splitlines()]
    assert ["orphans", "1", "2", "KiB"] in lines and ["expired", "3", "of", "4", "snapshots"] in lines
    assert lakepress("vacuum", *table.arguments, "--quiet").stdout == ""


def test_the_new_metadata_keeps_all_that_it_does_not_expire(catalog):
    table = replaced(catalog, properties={"write.metadata.previous-versions-max": "3"})
    edit_metadata(table, lambda metadata: metadata.update(unknown={"kept": [1]}))
    path = table.load().metadata_location
    before = json.loads(table.get(path))
    vacuumed(table, *AT_ONCE)
    after = json.loads(table.get(table.load().metadata_location))
    changed = {key for key in before | after if before.get(key) != after.get(key)}
    assert changed == {"snapshots", "snapshot-log", "metadata-log", "last-updated-ms"}
    assert [item["metadata-file"] for item in after["metadata-log"]][2:] == [path]
