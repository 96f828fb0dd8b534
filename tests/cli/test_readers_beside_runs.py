"""Other people's readers get the right count or an error, whatever a run is doing or has left."""

import os
import random
import signal
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import counters
import duckdb
import polars
import pytest
from counters import FAILED, answer, answers, tally
from lakes import lakepress, start
from swaps import MOMENTS, Disk, compacting, cut_short, maker
from test_spark import session  # noqa: F401

KILLS = int(os.environ.get("LAKEPRESS_KILLS", "5"))
FLAGS = ["--sort", "user", "--target-size", "64KiB"]

pytestmark = pytest.mark.usefixtures("default_names")


@pytest.fixture(params=["disk", "s3"])
def new_table(request):
    return maker(request, request.param)


@pytest.fixture(scope="module")
def spark(request):
    spark = request.getfixturevalue("session")
    spark.sparkContext.setLogLevel("OFF")
    yield spark
    spark.sparkContext.setLogLevel("WARN")


@pytest.fixture
def engines_for(request):
    def engines(table):
        if isinstance(table, Disk):
            return counters.on_disk(table.folder, request.getfixturevalue("spark"))
        return counters.on_s3(table)

    return engines


@pytest.mark.parametrize("moment", MOMENTS)
def test_after_a_crash_in_the_window_every_query_fails_until_recovery(new_table, engines_for, moment):
    table = cut_short(new_table, moment, compacting())
    engines = engines_for(table)
    assert answers(engines) == dict.fromkeys(engines, FAILED)
    lakepress("recover", table.url)
    assert answers(engines) == dict.fromkeys(engines, len(table.expected))


def test_without_the_marker_that_crash_doubles_every_count(new_table, engines_for):
    table = cut_short(new_table, "published", compacting("--no-marker"))
    engines = engines_for(table)
    assert answers(engines) == dict.fromkeys(engines, 2 * len(table.expected))


def test_withdrawn_files_are_not_counted(new_table, engines_for):
    table = cut_short(new_table, "published", compacting())
    table.delete([*table.originals][6])
    lakepress("recover", table.url)
    engines = engines_for(table)
    assert len(table.files()) > 6 and answers(engines) == dict.fromkeys(engines, 300)


def test_a_reader_that_takes_every_file_does_not_count_withdrawn_ones(request):
    table = cut_short(maker(request, "disk"), "published", compacting(writer="hive"))
    table.delete([*table.originals][6])
    lakepress("recover", table.url)
    greedy = {
        "DuckDB": lambda: duckdb.execute("SELECT count(*) FROM read_parquet(?)", [f"{table.url}/**"]).fetchone()[0],
        "Polars": lambda: polars.scan_parquet(f"{table.url}/**/*").select(polars.len()).collect().item(),
        "Polars, of the folder": lambda: polars.scan_parquet(table.url).select(polars.len()).collect().item(),
    }
    assert len(table.files()) > 6 and set(answers(greedy).values()) <= {300, FAILED}
    for name in table.files().keys() - table.originals.keys():
        table.delete(name)
    assert answers(greedy) == dict.fromkeys(greedy, 300)


def watch(table, is_due, *arguments):
    """A proxy in this process would starve beside the readers, so a bucket is polled."""
    if isinstance(table, Disk):
        return table.watch(is_due, *arguments)
    process = start(*arguments)
    while process.poll() is None:
        if is_due(table.names()):
            process.kill()
            # The store may still be acting on the last requests.
            time.sleep(0.3)
    output = "".join(process.communicate())
    return process.returncode, output


def test_readers_that_loop_beside_runs_undos_and_kills(new_table, engines_for):
    table, rng = new_table(), random.Random(11)
    originals = table.add(range(10), rows=300) | table.add(range(10, 15), partition="dt=2", rows=300)
    engines, expected = engines_for(table), table.ids()
    assert answers(engines) == dict.fromkeys(engines, len(expected))
    found, done, happened = {engine: [] for engine in engines}, threading.Event(), Counter()

    def loop(engine):
        while not done.is_set():
            found[engine].append(answer(engines[engine]))

    def run(*arguments, is_killed):
        """A kill follows one of the first changes to a partition, at once or a little later."""
        last, changes, delay = (
            rng.randrange(1, 12 if isinstance(table, Disk) else 4),
            set(),
            rng.choice([0, 0, 0.02 * rng.random()]),
        )

        def is_due(names):
            changes.add(frozenset(names))
            if is_killed and len(changes) > last:
                time.sleep(delay)
                return True

        code, output = watch(table, is_due, *arguments)
        assert code in (0, -signal.SIGKILL), output
        happened["kills" if code else arguments[0]] += 1
        if code:
            time.sleep(0.2 * rng.random())
            lakepress("recover", table.url)
            lakepress(*arguments)

    with ThreadPoolExecutor(len(engines)) as pool:
        loops = [pool.submit(loop, engine) for engine in engines]
        try:
            for cycle in range(10 * KILLS):
                run("compact", table.url, *FLAGS, is_killed=cycle % 3 != 1)
                run("undo", table.url, is_killed=cycle % 3 != 0)
                while table.files() != originals:
                    lakepress("undo", table.url)
                if happened["kills"] >= KILLS:
                    break
        finally:
            done.set()
        for each in loops:
            each.result()
    tallies = {engine: tally(each, len(expected)) for engine, each in found.items()}
    print(f"beside {dict(happened)}: {tallies}")
    wrong = {engine: sorted({*each} - {len(expected), FAILED}) for engine, each in found.items()}
    assert wrong == dict.fromkeys(engines, []), f"the right count is {len(expected)}"
    assert happened["kills"] >= KILLS and all(found.values())
    assert (table.ids(), answers(engines)) == (expected, dict.fromkeys(engines, len(expected)))
