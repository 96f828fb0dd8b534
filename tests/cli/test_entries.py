"""Which entry of a config a folder belongs to."""

import pytest
from fleets import by_table, config, run
from lakes import data_files, events, ids, make_lake, snapshot, write


def test_globs_and_tables_with_settings_of_their_own(tmp_path):
    for name in ("a", "b", "trial", "hudi", "_hidden"):
        make_lake(tmp_path / "lake" / name)
    (tmp_path / "lake/hudi/.hoodie").mkdir()
    own = {"url": "lake/b/", "sort": ["user:desc", "id"], "since": "2025-12-20"}
    path = config(tmp_path / "c.toml", "lake/*", "lake/{a,b}", own, {"url": "lake/trial", "dry-run": True})
    document = run(path, cwd="/")
    assert by_table(document, "code") == {
        "a": {"small_files"},
        "b": {"small_files"},
        "trial": {"dry_run"},
        "hudi": {"table_has_log"},
    }
    assert by_table(document, "sort")["b"] == {"user:desc,id"}
    assert [len(data_files(tmp_path / "lake" / name)) for name in ("a", "b", "trial", "_hidden")] == [2, 5, 8, 8]


def test_a_glob_passes_over_tables_that_are_excluded_or_have_no_dates(tmp_path):
    lakes = [make_lake(tmp_path / "lake" / name) for name in ("a", "scratch")] + [
        make_lake(tmp_path / "lake/users", [""])
    ]
    run(config(tmp_path / "c.toml", {"url": "lake/*", "exclude": "scratch", "since": "2025-01-01"}))
    assert [len(data_files(lake)) for lake in lakes] == [2, 8, 4]


@pytest.mark.parametrize(
    "outer", [{"url": "lake", "all-tables": True}, {"url": "l*", "all-tables": True}, "lake/*", "lake/*/*"]
)
@pytest.mark.parametrize(
    "inner",
    [{"exclude": "dt=*"}, {"dry-run": True, "since": "2025-12-20"}, {"partitions": "typo=1"}, {"to": "lake/copy"}],
)
def test_an_outer_entry_stays_out_of_an_inner_ones_folders(tmp_path, lake, outer, inner):
    other, before = make_lake(tmp_path / "lake/other"), snapshot(lake)
    path = config(tmp_path / "c.toml", outer, {"url": lake} | inner)
    run(path, code=int("partitions" in inner))
    assert snapshot(lake) == before and len(data_files(other)) == 2
    if "to" in inner:
        write(lake / "dt=2025-12-19/late.parquet", events(99))
        run(path)
        assert ids(tmp_path / "lake/copy") == ids(lake)


@pytest.mark.parametrize(
    "second", [{"url": "b", "to": "out"}, {"url": "b", "to": "out/b"}, "out", "a", "a/dt=2025-12-19"]
)
def test_entries_that_would_spoil_a_copy_are_refused(tmp_path, second):
    make_lake(tmp_path / "a"), make_lake(tmp_path / "b")
    path = config(tmp_path / "c.toml", {"url": "a", "to": "out"}, second)
    before = snapshot(tmp_path)
    assert "[[table]]" in run(path, code=2)["errors"][0] and snapshot(tmp_path) == before


def test_of_two_entries_for_one_table_the_first_gets_what_it_selects(tmp_path, lake):
    expected = ids(lake)
    path = config(
        tmp_path / "c.toml", {"url": lake, "since": "2025-12-20", "sort": "id"}, {"url": lake, "sort": "user"}
    )
    assert by_table(run(path), "sort") == {"events": {"id", "user"}} and ids(lake) == expected
    assert run(path)["totals"]["files_in"] == 0
