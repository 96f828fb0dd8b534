"""`vacuum` on plain folders and prefixes, and as a part of `run`."""

import pytest
from deltalake import DeltaTable, write_deltalake
from fleets import EAGER, config, metrics, run
from histories import AT_ONCE, plant, snapshot_ids
from icebergs import visits
from lakes import as_json, compact, content, lakepress

NIGHTLY = EAGER | {"vacuum": True, "retain": "0s", "force": True}


def overwritten(path):
    """A Delta table with one live file and one dead one."""
    for number in range(2):
        write_deltalake(path, visits(number), mode="overwrite")
    return path


def parquet_files(path):
    return len(list(path.glob("*.parquet")))


def in_catalog(table, **options):
    return {"url": table.url, "catalog": table.catalog.uri} | options


def test_a_plain_folder_is_cleaned(lake):
    compact(lake)
    rows, stranger = content(lake), plant(lake / "dt=2025-12-19/notes.txt")
    assert as_json("vacuum", lake) == as_json("clean", lake)
    assert "--force" in lakepress("vacuum", lake, "--retain", "0", code=2).stderr
    planned = as_json("clean", lake, "--keep", "0", "--dry-run")["tables"]
    assert as_json("vacuum", lake, *AT_ONCE)["tables"] == planned and planned[0]["swaps_dropped"] == 2
    assert content(lake) == rows and stranger.exists()


def test_the_tables_under_a_prefix_must_be_asked_for(tmp_path):
    one, two, spared = (overwritten(tmp_path / "lake" / name) for name in ("one", "two", "spared"))
    done = lakepress("vacuum", tmp_path / "lake", *AT_ONCE, env={"LAKEPRESS_ALL_TABLES": "true"})
    assert "--all-tables" in done.stderr and parquet_files(one) == 2
    lakepress("vacuum", tmp_path / "lake", "--all-tables", "--retain", "1d", code=2)
    lakepress("vacuum", tmp_path / "lake", "--all-tables", "--exclude", "spared", *AT_ONCE)
    assert [parquet_files(path) for path in (one, two, spared)] == [1, 1, 2]


def test_a_partition_is_not_taken_for_its_table(tmp_path):
    for number in range(2):
        write_deltalake(tmp_path / "t", visits(number), mode="overwrite", partition_by=["region"])
    assert "whole table" in lakepress("vacuum", tmp_path / "t/region=a", *AT_ONCE, code=2).stderr
    document = run(config(tmp_path / "c.toml", tmp_path / "t/region=a", defaults=NIGHTLY))
    assert "whole table" in document["tables"][0]["vacuum"]["skipped"] and parquet_files(tmp_path / "t/region=a") == 2


def test_run_vacuums_only_where_the_config_says_so(tmp_path, catalog, lake):
    table, other = catalog.filled(), catalog.filled(name="lake.other")
    delta, inner = overwritten(tmp_path / "deltas/one"), overwritten(tmp_path / "deltas/two")
    entries = [in_catalog(table), in_catalog(other, vacuum=False), lake, {"url": inner, "vacuum": False}]
    entries.append({"url": delta.parent, "all-tables": True})
    run(
        config(tmp_path / "c.toml", in_catalog(other), delta), env={"LAKEPRESS_VACUUM": "true", "LAKEPRESS_RETAIN": "0"}
    )
    path = config(tmp_path / "c.toml", *entries, defaults=NIGHTLY)
    planned = {each["url"]: each.get("vacuum") for each in run(path, "--dry-run")["tables"]}
    assert (planned[str(delta)]["files"], parquet_files(delta), len(snapshot_ids(table))) == (1, 2, 3)

    document = run(path, "--metrics-file", tmp_path / "m.prom")
    assert {each["url"] for each in document["tables"] if "vacuum" in each} == {table.url, str(delta)}
    assert [len(snapshot_ids(each)) for each in (table, other)] == [1, 4] and len(table.rows()) == 40
    assert (parquet_files(delta), parquet_files(inner), len(DeltaTable(delta).file_uris())) == (1, 2, 1)
    found = metrics(tmp_path / "m.prom")
    assert [found[f"vacuum_{name}", "lake.events"] for name in ("deleted_files", "expired_versions")] == [10, 3]
    assert found["vacuum_deleted_bytes", "one"] > 0 and ("vacuum_deleted_files", "lake.other") not in found


def test_a_table_is_not_vacuumed_while_two_globs_differ(tmp_path):
    kept, other = overwritten(tmp_path / "lake/kept"), overwritten(tmp_path / "lake/other")
    run(
        config(
            tmp_path / "c.toml", tmp_path / "lake/*", {"url": tmp_path / "lake/k*", "vacuum": False}, defaults=NIGHTLY
        )
    )
    assert (parquet_files(kept), parquet_files(other)) == (2, 1)


def test_a_vacuum_that_fails_shows_in_the_metrics_and_stops_no_other(tmp_path, catalog):
    shared, refused = catalog.filled(), catalog.filled(name="lake.kept", properties={"gc.enabled": "false"})
    plant(tmp_path / shared.load().location().removeprefix("file://") / "data/x/_delta_log/0.json")
    delta = overwritten(tmp_path / "delta")
    path = config(tmp_path / "c.toml", in_catalog(shared), in_catalog(refused), delta, defaults=NIGHTLY)
    (message,) = run(path, "--metrics-file", tmp_path / "m.prom", code=1)["errors"]
    found = metrics(tmp_path / "m.prom")
    assert "shares its folder" in message and parquet_files(delta) == 1
    assert [found["failures", name] for name in ("lake.events", "lake.kept", "delta")] == [1, 0, 0]
    assert (
        found["last_success_timestamp_seconds", "lake.events"] == 0 < found["last_success_timestamp_seconds", "delta"]
    )


def test_run_does_not_vacuum_past_its_time(tmp_path, catalog):
    table = catalog.filled()
    document = run(config(tmp_path / "c.toml", in_catalog(table), defaults=NIGHTLY | {"max-duration": "0.001s"}))
    assert "--max-duration" in document["tables"][0]["vacuum"]["skipped"] and len(snapshot_ids(table)) == 4


@pytest.mark.parametrize("option", [{"orphan-age": "1h"}, {"retain": "soon"}, {"vacuum": "maybe"}])
def test_a_wrong_option_stops_the_run_before_it_begins(tmp_path, catalog, option):
    table = catalog.filled()
    path = config(tmp_path / "c.toml", in_catalog(table, **option), defaults=NIGHTLY)
    assert "line" in lakepress("run", "--config", path, code=2).stderr and len(snapshot_ids(table)) == 3
