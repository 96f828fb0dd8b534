"""Vacuums of Iceberg tables through each kind of catalog, which meet a rival or a failure."""

import re

import pytest
from catalogs import failure, once
from histories import AT_ONCE, reached, snapshot_ids, stored, vacuum, vacuumed
from icebergs import visits
from lakes import lakepress
from proxy import RESET, Answer, error

KINDS = ["rest", "sqlite", "postgres", "glue"]


def compacted(catalog):
    table = catalog.filled()
    table.run()
    return table


@pytest.mark.parametrize("each", KINDS, indirect=True)
def test_a_table_is_vacuumed_through_each_catalog(each):
    table = compacted(each)
    assert vacuumed(table, *AT_ONCE)["versions_expired"] == 3 and stored(table) == reached(table)


@pytest.mark.parametrize("each", ["rest", "sqlite", "glue"], indirect=True)
@pytest.mark.parametrize("rival", ["tag", "branch", "rollback", "append"])
def test_a_rival_that_comes_just_before_the_expiry_loses_nothing(each, rival):
    table = compacted(each)
    old = snapshot_ids(table)[1]
    rows = table.rows(snapshot=old)
    act = {
        "tag": lambda: table.load().manage_snapshots().create_tag(old, "late").commit(),
        "branch": lambda: table.load().manage_snapshots().create_branch(old, "late").commit(),
        "rollback": lambda: table.load().manage_snapshots().rollback_to_snapshot(old).commit(),
        "append": lambda: table.append(visits(8)),
    }
    has_struck = each.before_commit(act[rival])
    assert vacuum(table, *AT_ONCE)["tables"][0]["files"] > 0 and has_struck.locked()
    assert reached(table) <= stored(table)
    if rival == "append":
        assert (len(table.rows()), len(snapshot_ids(table))) == (50, 2)
    else:
        assert table.load().refs()["main" if rival == "rollback" else "late"].snapshot_id == old
        assert table.rows(snapshot=old) == rows


@pytest.mark.parametrize("has_landed", [True, False])
@pytest.mark.parametrize("answer", [RESET, failure(500, "CommitStateUnknownException")])
def test_nothing_is_deleted_after_an_unclear_answer(rest, has_landed, answer):
    table = compacted(rest)
    before = stored(table)
    once(rest.front, rest.is_commit, lambda request: (has_landed and request.forward(), answer)[1])
    document = vacuum(table, *AT_ONCE, code=1)
    assert "unclear" in document["errors"][0] and "no file was deleted" in document["errors"][0]
    assert before <= stored(table) and document["tables"][0]["files"] == 0


def test_a_file_that_cannot_be_deleted_is_named_and_not_counted(sqlite, proxy):
    table = compacted(sqlite)
    locked = table.live(table.load().snapshots()[0])[0].path.rpartition("/")[2]
    proxy.rule = lambda request: (
        locked.encode() in request.body and request.method == "POST" and error(403, "AccessDenied")
    )
    before = stored(table)
    document = vacuum(table, *AT_ONCE, code=1)
    (result,), (message,) = document["tables"], document["errors"]
    assert locked in message and (result["files"], result["backlog_files"]) == (len(before - stored(table)), 1)
    assert result["files"] == 9 and len(table.rows()) == 40


def test_ages_go_by_the_clock_of_the_store_if_ours_is_ahead(sqlite, proxy):
    """Here the store's clock is years behind, so that by our own every file is old."""
    table = sqlite.filled()
    table.put(f"{table.load().location()}/data/being-written.parquet", b"PAR1")

    def years_ago(request):
        if request.action == "list":
            answer = request.forward()
            return Answer(
                answer.status, answer.headers, re.sub(rb"<LastModified>\d{4}", b"<LastModified>2001", answer.body)
            )

    proxy.rule = years_ago
    assert "orphans" in lakepress("vacuum", *table.arguments, "--dry-run").stdout.splitlines()[-2]
    assert vacuum(table)["tables"][0]["files"] == 0
