"""`vacuum` on Delta tables. deltalake says what it would delete, and reads every version that is kept."""

import json
import random
import shutil
from urllib.parse import quote, unquote

import pyarrow as pa
import pytest
from delta_logs import LAST_CHECKPOINT, LOG, AgedDelta, ago, checkpoint_name, commit_name, removed
from deltas import of_kind, protocol, visits
from lakes import as_json, compact, lakepress
from places import InBucket, OnDisk, encoded

AT_ONCE = ["--retain", "0s", "--force"]
KINDS = ["classic", "parts", "v2 json", "v2 parquet"]


@pytest.fixture
def table(tmp_path):
    return AgedDelta(OnDisk(tmp_path / "lake"))


def vacuum(table, *flags):
    """Returns the names of the deleted files, and the report. A dry run must have foretold both."""
    before = table.place.files()
    (planned,) = as_json("vacuum", table.url, "--dry-run", *flags)["tables"]
    assert table.place.files() == before
    (report,) = as_json("vacuum", table.url, *flags)["tables"]
    after = table.place.files()
    gone = before.keys() - after.keys()
    assert all(before.get(name) == data for name, data in after.items())
    assert report == planned | {"dry_run": False}
    assert (report["files"], report["bytes"]) == (len(gone), sum(len(before[name]) for name in gone))
    return gone, report


def deleted(table, *flags):
    return vacuum(table, *flags)[0]


def counts(report):
    return {kind: amount["files"] for kind, amount in report["kinds"].items()}


def stopped(table, *flags, code=1):
    """Returns the message of a vacuum that has deleted nothing."""
    before = table.place.files()
    message = lakepress("vacuum", table.url, *flags, code=code).stderr
    assert table.place.files() == before
    return message


def paths(*actions):
    return {unquote(action["add"]["path"]) for action in actions}


def features(kind, *others):
    return protocol(*others, *["v2Checkpoint"] * kind.startswith("v2"))


def backdate(table, version, days):
    """Makes a commit that deltalake has just written, and its files, so many days old."""
    actions = table.log()[version]
    for remove in of_kind("remove", actions):
        remove["deletionTimestamp"] = ago(days)
    table.place.put(commit_name(version), "\n".join(map(json.dumps, actions)).encode())
    table.dated(days)


@pytest.mark.parametrize("seed", range(6))
def test_on_a_random_history_it_deletes_what_deltalake_would(table, seed):
    dice, parts = random.Random(seed), ["a", "b c", "50%", "x=y/z"]
    properties = {"delta.checkpointInterval": "1000"}
    table.append(visits(0, part="a"), partition_by=["part"], configuration=properties).dated(20)
    versions = {}
    for step in range(1, 15):
        days, version, part = 14.5 - step, table.version(), dice.choice(parts)
        change = dice.choice(["append", "append", "delete", "update", "optimize", "restore"])
        if change == "delete":
            table.open().delete(f"id % 7 = {dice.randrange(7)}")
        elif change == "update":
            table.open().update({"user": str(step)}, predicate="id % 5 = 1")
        elif change == "optimize":
            table.open().optimize.compact()
        elif change == "restore" and version > 2:
            table.open().restore(version - 2)
        else:
            table.append(pa.concat_tables([visits(step, part=part), visits(100 + step, part="a")]))
        if table.version() > version:
            backdate(table, table.version(), days)
        if dice.random() < 0.2:
            table.open().create_checkpoint()
        table.put(f"part=a/failed-{step}.parquet", days)
        if days < 8:
            versions[table.version()] = table.rows()

    expected = set(table.open().vacuum(dry_run=True, full=True))
    gone, report = vacuum(table)
    assert gone == expected and counts(report)["orphan"] == 7
    assert {version: table.rows(version) for version in versions} == versions
    assert not deleted(table)


def test_the_files_that_a_compaction_replaced(place):
    table = AgedDelta(place).append(*(visits(n, part="a b%20") for n in range(3)), partition_by=["part"])
    rows, old = table.rows(), {unquote(add["path"]) for add in table.live()}
    compact(table.url)
    assert not deleted(table)
    assert "delta.deletedFileRetentionDuration" in stopped(table, "--retain", "1h", code=2)
    gone, report = vacuum(table, *AT_ONCE)
    assert (gone, counts(report), report["format"], table.rows()) == (old, {"data": 3}, "delta", rows)
    assert (report["versions_expired"], report["versions_kept"]) == (0, 4)


@pytest.mark.parametrize("kind", [None, *KINDS])
def test_a_tombstone_is_as_old_as_it_says_or_else_as_its_commit(table, kind):
    old, young, old_undated, young_undated, back, live = files = table.new_files(6)
    table.create(*files, protocol=features(kind or "")).dated(20)
    table.commit(removed(old, 8), removed(young, 6), removed(old_undated, None), removed(back, 9)).dated(9)
    table.commit(removed(young_undated, None), back).dated(6)
    if kind:
        table.checkpoint(kind)
    table.age(old["add"]["path"], 0)
    assert deleted(table) == paths(old, old_undated)
    assert deleted(table, *AT_ONCE) == paths(young, young_undated)
    assert len(table.ids()) == 40 and paths(back, live) <= table.names()


@pytest.mark.parametrize("kind", KINDS)
def test_a_checkpoint_with_no_commit_before_it(table, kind):
    old, young, _ = files = table.new_files()
    table.create(*files, protocol=features(kind)).commit(removed(old, 8), removed(young, 6))
    table.checkpoint(kind).drop_log_before(1).dated(10)
    assert deleted(table) == paths(old)
    assert len(table.ids()) == 20


def test_a_large_checkpoint_is_read_in_parts_and_without_its_statistics(bucket, proxy):
    table, dice = AgedDelta(InBucket(bucket)), random.Random(0)
    files = [table.new_file(visits(n), stats=json.dumps({"noise": dice.randbytes(400_000).hex()})) for n in range(3)]
    table.create(*files).commit(removed(files[0], 8)).checkpoint().drop_log_before(1)
    assert deleted(table, *proxy.flags) == paths(files[0])
    ranges = [each.headers["range"][6:].split("-") for each in proxy.requests if ".checkpoint." in each.key]
    assert 0 < sum(int(last) - int(first) for first, last in ranges) < len(table.place.files()[checkpoint_name(1)]) / 2


def test_a_longer_retention_finds_the_tombstones_that_the_checkpoint_has_dropped(table):
    older, old, _ = files = table.new_files()
    table.create(*files).dated(25).commit(removed(older, 20)).dated(20).commit(removed(old, 10)).dated(10)
    table.commit().checkpoint(actions=table.state(tombstones_since=ago(7)))
    rows = table.rows(1)
    gone, report = vacuum(table, "--retain", "14d")
    assert (gone, counts(report), table.rows(1)) == (paths(older), {"data": 1}, rows)
    gone, report = vacuum(table)
    assert (gone, counts(report)) == (paths(old), {"data": 1})


@pytest.mark.parametrize("storage", ["relative", "absolute"])
def test_deletion_vectors(table, storage):
    table.create(*table.new_files(2), protocol=protocol("deletionVectors"))
    table.delete_rows(table.live()[0], [1], storage)
    (first,) = {name for name in table.names() if name.endswith(".bin")}
    table.delete_rows(table.live()[-1], [1, 2], storage).delete_rows(table.live()[0], [3]).dated(10)
    rows = table.rows()
    assert not deleted(table)
    gone, report = vacuum(table, *AT_ONCE)
    assert (gone, counts(report), table.rows()) == ({first}, {"delete": 1}, rows)


def test_one_kept_vector_keeps_a_file_that_holds_several(table):
    table.create(*table.new_files(2), protocol=protocol("deletionVectors"))
    table.delete_rows(table.live()[0], [1], "relative")
    other, first = table.live()
    decoy = first["deletionVector"] | {"offset": 1}
    table.commit(removed({"add": other}, 9), {"add": other | {"deletionVector": decoy}}, removed({"add": first}, 9))
    assert deleted(table.dated(9), *AT_ONCE) == {first["path"]}
    assert len(table.ids()) == 19


def test_a_vector_of_an_unknown_kind_stops_it(table):
    vector = {"storageType": "z", "pathOrInlineDv": "elsewhere", "sizeInBytes": 1, "cardinality": 1}
    table.create(table.new_file(visits(0), deletionVector=vector), protocol=protocol("deletionVectors"))
    table.put("elsewhere", 10)
    assert "no known way" in stopped(table)


def test_change_data_stays_for_as_long_as_its_commit_is_retained(table):
    table.append(visits(0), configuration={"delta.enableChangeDataFeed": "true"})
    table.open().delete("id = 1")
    old = {cdc["path"] for cdc in table.last("cdc")}
    table.dated(9).open().delete("id = 2")
    table.dated(6).open().create_checkpoint()
    table.age(table.last("cdc")[0]["path"], 9)
    orphan = table.put("_change_data/failed.parquet", 9)
    gone, report = vacuum(table)
    assert (gone, counts(report)) == (old | {orphan}, {"change_data": 1, "orphan": 1})
    assert pa.table(table.open().load_cdf(starting_version=2).read_all())["id"].to_pylist() == [2]


def test_hidden_files_stay_even_if_a_tombstone_names_them(table):
    table.create(*table.new_files())
    hidden = ["_checkpoints/offsets/0", ".staging/part.parquet", "_SUCCESS", f"{LOG}notes.txt", "_change_data/_x/y"]
    orphans = {table.put(name, 10) for name in ["_key=value/part.parquet", "sub/part.parquet"]}
    names = [*(table.put(name, 10) for name in hidden), commit_name(0), f"sub/../{commit_name(0)}"]
    table.commit(*(removed({"add": {"path": name}}, 9) for name in names))
    table.put("young.parquet", 6)
    assert deleted(table) == orphans
    assert deleted(table, "--orphan-age", "5d") == {"young.parquet"}


def test_paths_are_decoded_once_and_may_be_absolute(table, tmp_path):
    def file(name, path):
        table.put(name, 10, encoded(visits(0)))
        return {"add": table.new_file(visits(0))["add"] | {"path": path}}

    live = [file("a%20b+.parquet", "a%2520b+.parquet"), file("c.parquet", f"file://{quote(table.url)}/c.parquet")]
    dead = [file("a b+.parquet", "a%20b+.parquet"), file("d.parquet", f"file:{quote(table.url)}/d.parquet")]
    twice = file("e.parquet", "e.parquet")
    outside = file("../outside.parquet", f"file://{quote(table.url)}/../outside.parquet")
    again = {"add": twice["add"] | {"path": f"{quote(table.url)}/e.parquet"}}
    table.create(*live, *dead, twice, outside).commit(*(removed(each, 9) for each in [*dead, twice, outside]), again)
    assert deleted(table) == {"a b+.parquet", "d.parquet"}
    assert (tmp_path / "lake/outside.parquet").exists()


def with_garbage(table, **options):
    """Four versions, of which the second has removed a file long ago."""
    files = table.new_files()
    table.create(*files, **options).commit(removed(files[0], 9)).dated(9)
    return table.commit(table.new_file(visits(3)), table.new_file(visits(4))).commit(table.new_file(visits(5)))


@pytest.mark.parametrize("has_checkpoint", [False, True])
@pytest.mark.parametrize(("damage", "cause"), [(None, "gap"), (0, "empty"), (-20, "cut off")])
def test_a_damaged_commit_in_the_retention_stops_it(table, has_checkpoint, damage, cause):
    with_garbage(table)
    if has_checkpoint:
        table.checkpoint()
    data = table.place.files()[commit_name(2)]
    table.place.delete(commit_name(2))
    if damage is not None:
        table.place.put(commit_name(2), data[:damage])
    message = stopped(table)
    assert cause in message and commit_name(2) in message


def test_a_damaged_commit_that_no_kept_version_needs_does_not(table):
    with_garbage(table).checkpoint().put(commit_name(0), 9, b"")
    assert len(deleted(table)) == 1


@pytest.mark.parametrize("kind", KINDS)
def test_a_damaged_checkpoint_stops_it(table, kind):
    before = with_garbage(table, protocol=features(kind)).names()
    for name in table.checkpoint(kind).names() - before - {LAST_CHECKPOINT}:
        data = table.place.files()[name]
        table.place.put(name, data[:-20])
        assert name in stopped(table)
        table.place.put(name, data)
    assert len(deleted(table)) == 1


def test_a_checkpoint_that_lacks_a_part_is_passed_over(table):
    rows = with_garbage(table).checkpoint("parts").rows()
    table.place.delete(f"{LOG}{3:020}.checkpoint.{2:010}.{2:010}.parquet")
    table.place.delete(LAST_CHECKPOINT)
    assert len(deleted(table.dated(40))) == 1 and table.rows() == rows


@pytest.mark.parametrize("witness", ["commit", "last checkpoint", "checksum"])
def test_a_checkpoint_that_has_lost_a_file_stops_it(table, witness):
    with_garbage(table).checkpoint(actions=[each for each in table.state() if each != table.log()[2][1]]).dated(9)
    name = checkpoint_name(3)
    if witness != "commit":
        table.drop_log_before(3)
        name = LAST_CHECKPOINT if witness == "last checkpoint" else f"{LOG}{3:020}.crc"
        table.place.put(name, json.dumps({"version": 3, "numOfAddFiles": 5, "numFiles": 5}).encode())
    assert name in stopped(table)


@pytest.mark.parametrize("witness", [LAST_CHECKPOINT, f"{LOG}{3:020}.crc", f"{LOG}{2:020}.{3:020}.compacted.json"])
def test_a_log_that_has_lost_its_last_commit_stops_it(table, witness):
    with_garbage(table).dated(9).place.delete(commit_name(3))
    table.place.put(witness, b'{"version": 3}')
    assert commit_name(3) in stopped(table)


def test_a_missing_live_file_stops_it(table):
    path = with_garbage(table).live()[0]["path"]
    table.place.delete(path)
    assert path in stopped(table)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("rowTracking", {"protocol": protocol("rowTracking", "domainMetadata")}),
        ("futureWriting", {"protocol": protocol("futureWriting")}),
        *(
            (name, {"properties": {name: value}})
            for name, value in {
                "delta.universalFormat.enabledFormats": "iceberg",
                "delta.compatibility.symlinkFormatManifest.enabled": "true",
                "XTABLE_METADATA": "{}",
                "delta.deletedFileRetentionDuration": "interval 1 month",
                "delta.logRetentionDuration": "forever",
            }.items()
        ),
    ],
)
def test_tables_that_are_refused(table, name, options):
    assert name in stopped(with_garbage(table, **options), *AT_ONCE, code=1 if "Duration" in name else 2)


def test_the_tables_own_retention(table):
    with_garbage(table, properties={"delta.deletedFileRetentionDuration": "interval 1 week 3 days"})
    table.put("failed.parquet", 9)
    gone, report = vacuum(table)
    assert (gone, report["retain_seconds"], report["orphan_age_seconds"]) == (set(), 864_000, 864_000)


def long_log(table, kind="classic", **options):
    """A version every ten days, from 65 days ago, with a checkpoint of each odd one: 3 is 35 days old."""
    table.create(table.new_file(visits(0)), **{"protocol": features(kind)} | options).dated(65)
    for version in range(1, 7):
        table.commit(table.new_file(visits(version)))
        if version % 2:
            table.checkpoint(kind)
        table.dated(65 - 10 * version)
    return table


def versions_of(names):
    return {int(name[len(LOG) :][:20]) for name in names if name.startswith(f"{LOG}0")}


@pytest.mark.parametrize("kind", KINDS)
def test_the_log_is_cleaned_below_the_newest_expired_checkpoint(table, kind):
    long_log(table, kind)
    rows = [table.rows(version) for version in range(3, 7)]
    expired = {name for name in table.names() if versions_of([name]) & {0, 1, 2}}
    others = [f"{2:020}.crc", f".{2:020}.json.crc", f"{3:020}.{4:020}.compacted.json"]
    expired |= {table.put(f"{LOG}{name}", 40) for name in others}
    table.put(f"{LOG}{3:020}.crc", 35)
    gone, report = vacuum(table)
    sidecars = {name for name in gone if "_sidecars" in name}
    assert gone - sidecars == expired and len(sidecars) == kind.startswith("v2")
    assert (report["versions_expired"], report["versions_kept"], set(report["kinds"])) == (3, 4, {"log", "checksum"})
    table.place.delete(f"{LOG}{3:020}.crc")
    assert [table.rows(version) for version in range(3, 7)] == rows
    assert not deleted(table)


@pytest.mark.parametrize(
    ("properties", "flags", "expired"),
    [
        ({"delta.enableExpiredLogCleanup": "false"}, [], set()),
        ({"delta.logRetentionDuration": "interval 40 days"}, [], {0}),
        ({"delta.logRetentionDuration": "interval 1 day"}, [], {0, 1, 2, 3, 4}),
        ({"delta.logRetentionDuration": "1 day", "delta.deletedFileRetentionDuration": "20 days"}, [], {0, 1, 2}),
        ({}, ["--retain", "60d"], set()),
        ({}, AT_ONCE, {0, 1, 2}),
    ],
)
def test_how_much_of_the_log_stays(table, properties, flags, expired):
    assert versions_of(deleted(long_log(table, properties=properties), *flags)) == expired


def test_the_checkpoint_that_readers_start_from_stays(table):
    long_log(table).place.delete(LAST_CHECKPOINT)
    gone, report = vacuum(table)
    assert not gone and "_last_checkpoint" in report["notices"][0]
    table.place.put(LAST_CHECKPOINT, b'{"version": 1, "size": 4}')
    assert deleted(table) == {commit_name(0)}


def test_the_log_is_not_cleaned_below_an_unreadable_checkpoint(table):
    long_log(table).put(checkpoint_name(3), 35, b"no Parquet at all")
    assert checkpoint_name(3) in stopped(table)
    table.put(checkpoint_name(3), 35, b"")
    assert deleted(table) == {commit_name(0)}


def test_protected_versions_go_together_and_their_checkpoints_last(tmp_path):
    def protected(before):
        properties = {"delta.requireCheckpointProtectionBeforeVersion": str(before)}
        table = AgedDelta(OnDisk(tmp_path / str(before)))
        return long_log(table, protocol=protocol("checkpointProtection"), properties=properties)

    gone, report = vacuum(protected(4))
    assert not gone and "checkpointProtection" in report["notices"][0]
    table = protected(3)
    assert deleted(table) == set(map(commit_name, range(3)))
    assert deleted(table) == {checkpoint_name(1)}


def test_a_sidecar_stays_while_it_is_young_or_any_kept_checkpoint_names_it(table):
    first, second = table.new_files(2)
    table.create(first, protocol=protocol("v2Checkpoint"))
    shared = table.sidecar([first])
    table.checkpoint("v2 json", sidecars=[shared]).commit(second)
    table.checkpoint("v2 parquet", sidecars=[shared, table.sidecar([second])]).dated(40)
    table.commit().checkpoint("v2 json")
    old, _ = (table.put(f"{LOG}_sidecars/{days}.parquet", days) for days in (9, 0.5))
    gone = deleted(table)
    assert {name for name in gone if "_sidecars" in name} == {old} and versions_of(gone) == {0}
    assert len(table.rows(1)) == 40


def test_in_commit_timestamps_count_and_the_times_of_files_do_not(place):
    table = AgedDelta(place)
    old, young, _ = files = table.new_files()
    options = {"protocol": protocol("inCommitTimestamp"), "properties": {"delta.enableInCommitTimestamps": "true"}}
    table.create(*files, **options, inCommitTimestamp=ago(50))
    table.commit(removed(old, None), inCommitTimestamp=ago(40)).checkpoint()
    table.commit(removed(young, None), inCommitTimestamp=ago(5)).checkpoint()
    assert deleted(table) == paths(old) | {commit_name(0)}
    assert len(table.rows(1)) == 40


def test_an_open_plan_keeps_its_files_and_its_log(table, tmp_path):
    table.create(*table.new_files(), properties={"delta.logRetentionDuration": "interval 0 days"}).checkpoint()
    table.commit(table.new_file(visits(3))).checkpoint()
    rows = table.rows()
    lakepress("plan", table.url, "--tasks", 1, "--out", tmp_path / "plan.json")
    table.commit(*(removed({"add": add}, 9) for add in table.live())).commit()
    table.checkpoint(actions=table.state(tombstones_since=ago(7))).dated(9)
    assert deleted(table) == {commit_name(0), checkpoint_name(0)}
    assert table.rows(1) == rows
    shutil.rmtree(table.place.state.parent)
    assert len(deleted(table) - {commit_name(1), commit_name(2), checkpoint_name(1)}) == 4


def raced(table, proxy, rival, code=0):
    """Vacuums while `rival` acts after the listing: the first request to delete is for a file of our own."""
    rivals = [rival]

    def rule(request):
        if rivals and request.action.startswith("delete"):
            rivals.pop()()

    proxy.rule = rule
    done = lakepress("vacuum", table.url, *proxy.flags, code=code)
    assert not rivals
    return done.stderr


@pytest.fixture
def remote(bucket):
    """A table on S3 whose first two files are dead."""
    table = AgedDelta(InBucket(bucket))
    files = table.new_files()
    return table.create(*files).commit(removed(files[0], 9), removed(files[1], 9)), files


def test_a_file_that_a_rival_restores_stays_and_no_commit_is_read_twice(remote, proxy):
    table, files = remote
    raced(table, proxy, lambda: table.commit(files[0]))
    assert paths(*files) - table.names() == paths(files[1]) and len(table.ids()) == 40
    read = [each.key for each in proxy.requests if each.action == "get" and f"{LOG}0" in each.key]
    assert sorted(read) == [f"events/{commit_name(version)}" for version in range(3)]


@pytest.mark.parametrize("change", ["made anew", "futureWriting", "retention"])
def test_a_table_that_a_rival_changes_loses_nothing(remote, proxy, change):
    table, files = remote
    longer = {"delta.deletedFileRetentionDuration": "interval 30 days"}
    rival = {
        "made anew": lambda: table.drop_log_before(2).create(*files).commit(),
        "futureWriting": lambda: table.commit({"protocol": protocol("futureWriting")}),
        "retention": lambda: table.commit({"metaData": table.log()[0][2]["metaData"] | {"configuration": longer}}),
    }
    assert change in raced(table, proxy, rival[change], code=1)
    assert paths(*files) <= table.names()
