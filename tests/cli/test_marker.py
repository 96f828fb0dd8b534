"""The unreadable file that lies in a partition for as long as a query could count rows twice."""

import os
import time
from fnmatch import fnmatchcase

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from fleets import EAGER, config
from lakes import as_json, by_path, compact, ids, lakepress, skipped, statuses
from plans import Plan
from swaps import MOMENTS, PARTITION, WRITERS, compacting, cut_short, ids_of, is_marker, maker

SEVERAL_OUTPUTS = ["--sort", "user", "--target-size", "64KiB"]
GLOBS = {
    "spark": ["*.parquet", "part-*", "part-*.snappy.parquet"],
    "bucketed spark": ["*.parquet", "part-*_00006.c000.*"],
    "hive": ["000000_0*", "0*"],
    "athena": ["*"],
    "kafka connect": ["payments+*", "*.snappy.parquet"],
    "pandas": ["*.parquet"],
    "numbered": ["chunk_*.parquet"],
}


def on(*stores):
    return pytest.mark.parametrize("new_table", stores, indirect=True)


everywhere = on("disk", "s3", "azure", "gcs")

pytestmark = pytest.mark.usefixtures("default_names")


@pytest.fixture
def new_table(request):
    return maker(request, getattr(request, "param", "disk"))


@pytest.fixture
def table(new_table):
    return new_table()


def assert_guarded(stages):
    """One marker comes before any other change, and goes after the last. Returns its name."""
    old, *window, new = stages
    (marker,) = {name for names in stages for name in names if is_marker(name)}
    assert (window[0], window[-1]) == (old | {marker}, new | {marker})
    assert all(marker in names for names in window)
    assert new and not old & new and marker not in old | new
    return marker


def has_no_marker(stages):
    return stages[0] != stages[-1] and not any(is_marker(name) for names in stages for name in names)


def command(name, table, tmp_path, **options):
    if name == "run":
        return "run", "--config", config(tmp_path / "config.toml", table.url, defaults=EAGER | options)
    return name, table.url, *(part for option, value in options.items() for part in (f"--{option}", value))


def actions(document):
    return [swap["action"] for swap in document["tables"][0]["swaps"]]


@pytest.mark.parametrize("writer", WRITERS)
def test_it_sorts_last_and_the_globs_of_the_outputs_match_it(table, writer):
    table.add(range(12), writer, rows=600)
    stages = table.stages("compact", table.url, *SEVERAL_OUTPUTS, *["--any-names"] * (writer == "numbered"))
    marker, inputs, outputs = assert_guarded(stages), stages[0], stages[-1]
    assert len(outputs) > 1 and max(inputs) < min(outputs) and max(outputs) < marker
    # Readers skip names that start so.
    assert not marker.startswith(("_", "."))
    assert "try-again" in marker and "lakepress-recover" in marker
    for glob in GLOBS[writer]:
        assert [name for name in (*inputs, *outputs, marker) if not fnmatchcase(name, glob)] == [], glob
    assert table.ids() == ids_of(range(12), 600)


@everywhere
def test_it_spans_the_window_of_a_compaction_and_of_its_undo(table):
    originals = table.add(range(7))
    assert_guarded(table.stages("compact", table.url))
    assert (table.ids(), len(table.files()), table.unfinished()) == (ids_of(range(7)), 1, [])
    assert_guarded(table.stages("undo", table.url))
    assert (table.files(), table.unfinished()) == (originals, [])


@on("disk", "s3")
def test_a_scheduled_run_and_a_task_have_one(table, tmp_path):
    table.add(range(5))
    assert_guarded(table.stages(*command("run", table, tmp_path)))
    table.add(range(5, 10))
    plan = Plan(table.url, tmp_path / "plan.json", tasks=1)
    assert_guarded(table.stages("work", plan.path, "--task", 0))
    plan.commit()
    assert table.ids() == ids_of(range(10))


@everywhere
@pytest.mark.parametrize("moment", MOMENTS)
def test_a_crash_leaves_it_and_recovery_removes_it_last(new_table, moment):
    table = cut_short(new_table, moment, compacting())
    (marker,) = table.markers()
    data = table.files()[f"{PARTITION}/{marker}"]
    assert 0 < len(data) < 1000 and b"lakepress recover" in data
    with pytest.raises(pa.ArrowInvalid):
        pq.ParquetFile(pa.BufferReader(data))

    before, is_committed = table.files(), moment.endswith("deleted")
    planned = as_json("recover", table.url, "--dry-run")
    assert (actions(planned), table.files()) == (["rolled_forward" if is_committed else "rolled_back"], before)
    *during, after = table.stages("recover", table.url)
    assert all(marker in names for names in during) and during[-1] == after | {marker}
    assert (table.ids(), len(table.files()), table.unfinished()) == (table.expected, 1 if is_committed else 7, [])


@on("disk", "s3")
@pytest.mark.parametrize(("moment", "files"), [("published", 1), ("deleted", 7)])
def test_an_undo_that_is_cut_short_leaves_one(new_table, moment, files):
    def prepare(table):
        lakepress(*compacting()(table))
        return "undo", table.url

    table = cut_short(new_table, moment, prepare)
    assert len(table.markers()) == 1
    lakepress("recover", table.url)
    assert (table.ids(), len(table.files())) == (table.expected, files)


@pytest.mark.parametrize("moment", ["published", "half deleted"])
@pytest.mark.parametrize("settler", ["work", "commit"])
def test_a_task_that_is_cut_short_leaves_one(new_table, tmp_path, moment, settler):
    def prepare(table):
        compacting()(table)
        table.plan = Plan(table.url, tmp_path / f"{table.folder.parent.name}.json", tasks=1)
        return "work", table.plan.path, "--task", 0

    table = cut_short(new_table, moment, prepare)
    assert len(table.markers()) == 1
    if settler == "work":
        table.plan.work(0)
    table.plan.commit(code=1 if (settler, moment) == ("commit", "published") else 0)
    assert (table.markers(), table.ids()) == ([], table.expected)


def test_the_flag_turns_it_off_for_every_command(table, tmp_path):
    table.add(range(4))
    assert has_no_marker(table.stages("compact", table.url, "--no-marker"))
    assert has_no_marker(table.stages("undo", table.url, "--no-marker"))
    assert has_no_marker(table.stages(*command("run", table, tmp_path), "--no-marker"))
    table.add(range(4, 8))
    assert has_no_marker(table.stages(*command("run", table, tmp_path, **{"no-marker": True})))
    table.add(range(8, 12))
    plan = Plan(table.url, tmp_path / "plan.json", "--no-marker", tasks=1)
    assert has_no_marker(table.stages("work", plan.path, "--task", 0))
    plan.commit()
    assert table.ids() == ids_of(range(12))


@pytest.mark.parametrize("name", ["compact", "convert"])
def test_a_swap_that_deletes_nothing_has_none(new_table, name):
    source, destination = new_table(), new_table()
    (destination.folder / PARTITION).mkdir(parents=True)
    source.add(range(4))
    arguments = {
        "compact": [source.url, "--to", destination.url],
        "convert": [source.folder / PARTITION, destination.folder / PARTITION],
    }
    assert has_no_marker(destination.stages(name, *arguments[name]))
    assert ids(destination.folder) == ids_of(range(4))


@on("disk", "s3")
@pytest.mark.parametrize("moment", ["marked", "deleted"])
def test_it_is_not_taken_for_data_or_for_a_rivals_output(new_table, moment):
    table = cut_short(new_table, moment, compacting())
    table.add(range(7, 10))
    before, (marker,) = table.files(), table.markers()
    report = lakepress("report", table.url, "--json", code=None)
    assert report.returncode in (0, 3) and "unreadable" not in report.stdout and "corrupt" not in report.stdout
    assert marker not in skipped(compact(table.url, "--dry-run", code=None)) and table.files() == before
    document = compact(table.url)
    assert (statuses(document), skipped(document), document["errors"]) == ({PARTITION: "compacted"}, {}, [])
    assert (by_path(document)[PARTITION]["rows"], table.ids(), len(table.files())) == (500, ids_of(range(10)), 1)


def with_an_ended_marker(new_table, moment):
    """As a sync from a copy of the table, made during the swap, leaves it."""
    table = cut_short(new_table, moment, compacting())
    marker = {name: data for name, data in table.files().items() if is_marker(name)}
    lakepress("recover", table.url)
    table.settled = table.files()
    table.put_all(marker)
    return table


@on("disk", "s3")
@pytest.mark.parametrize("name", ["compact", "run", "recover"])
def test_one_whose_swap_has_ended_is_removed(new_table, tmp_path, name):
    table = with_an_ended_marker(new_table, "deleted")
    arguments, before = command(name, table, tmp_path), table.files()
    dry = lakepress(*arguments, "--dry-run", code=None)
    assert table.files() == before and table.markers()[0] in dry.stdout + dry.stderr
    lakepress(*arguments)
    assert table.files() == table.settled


@pytest.mark.parametrize("name", ["compact", "run"])
@pytest.mark.parametrize(
    "hold", [{"idle-for": "1h"}, {"min-age": "1h"}, {"min-files": 100}], ids=lambda hold: [*hold][0]
)
def test_it_is_removed_from_a_partition_that_is_not_due(new_table, tmp_path, name, hold):
    table = with_an_ended_marker(new_table, "published")
    lakepress(*command(name, table, tmp_path, **hold))
    assert table.files() == table.originals


def test_it_is_removed_from_a_partition_that_a_run_remembers_as_settled(new_table, tmp_path):
    table = with_an_ended_marker(new_table, "deleted")
    marker, arguments = table.files(), command("run", table, tmp_path)
    long_ago = time.time() - 30 * 86400
    for _ in range(2):
        lakepress(*arguments)
    (name,) = marker.keys() - table.files().keys()
    table.put(name, marker[name])
    os.utime(table.folder / name, (long_ago, long_ago))
    lakepress(*arguments)
    assert table.files() == table.settled


def test_it_is_removed_from_a_partition_that_holds_nothing_else(new_table):
    table = with_an_ended_marker(new_table, "deleted")
    for name in table.settled:
        table.delete(name)
    table.add([9], partition="dt=2")
    compact(table.url)
    assert table.markers() == []


@on("disk", "s3")
@pytest.mark.parametrize("moment", ["marked", "published", "deleted"])
def test_with_no_journal_nothing_changes_and_the_message_says_what_to_do(new_table, tmp_path, moment):
    table = cut_short(new_table, moment, compacting())
    table.lose_state()
    table.add(range(7, 10))
    before, (marker,) = table.files(), table.markers()
    for name in ("compact", "run", "recover"):
        done = lakepress(*command(name, table, tmp_path), code=3)
        assert marker in done.stderr and "--state" in done.stderr and "docs/safety.md" in done.stderr
    lakepress(*command("run", table, tmp_path, **{"idle-for": "1h"}), code=3)
    assert table.files() == before


def test_one_of_another_state_waits_for_that_state(new_table, tmp_path):
    def prepare(table):
        table.elsewhere = ["--state", table.folder.parent.with_suffix(".state")]
        return compacting(*table.elsewhere)(table)

    table = cut_short(new_table, "marked", prepare)
    before = table.files()
    assert (statuses(compact(table.url, code=3)), table.files()) == ({PARTITION: "unsettled"}, before)
    lakepress("recover", table.url, *table.elsewhere)
    assert table.files() == table.originals


@pytest.mark.parametrize("name", ["compact", "convert"])
def test_a_source_that_has_one_is_refused(new_table, tmp_path, name):
    table, out = cut_short(new_table, "published", compacting()), tmp_path / "out"
    arguments, before = [name, table.url, *["--to"] * (name == "compact"), out], table.files()
    done = lakepress(*arguments, code=None)
    assert done.returncode and "lakepress recover" in done.stderr
    assert (ids(out), table.files()) == ([], before)
    lakepress("recover", table.url)
    lakepress(*arguments)
    assert ids(out) == table.expected


def test_one_whose_swap_has_ended_stays_while_rows_show_twice(new_table):
    table = cut_short(new_table, "published", compacting())
    backup = table.files()
    lakepress("recover", table.url)
    table.put_all(backup)
    for name in ("recover", "compact"):
        said = lakepress(name, table.url, code=3).stderr
        assert "rolled back" in said and table.files() == backup
    (output,) = (name for name in backup.keys() - table.originals.keys() if not is_marker(name))
    assert output.rpartition("/")[2] in said
    table.delete(output)
    lakepress("recover", table.url)
    assert table.files() == table.originals
