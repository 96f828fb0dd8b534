"""A vacuum never takes another table's files for orphans."""

import json
import shutil
import uuid

import pytest
from catalogs import Sqlite
from fleets import EAGER, config, run
from histories import (
    AT_ONCE,
    age_files,
    files_by_kind,
    folder,
    on_disk,
    plant,
    refused,
    replaced,
    snapshot_ids,
    vacuum,
    vacuumed,
)
from icebergs import SCHEMA, Iceberg, visits
from lakes import as_json


def registered_elsewhere(table, tmp_path):
    (tmp_path / "other").mkdir()
    other = Sqlite(tmp_path / "other")
    other.client.create_namespace("lake")
    other.client.register_table("lake.fork", table.load().metadata_location)
    return Iceberg(other, "lake.fork")


@pytest.mark.parametrize("place", ["", "/data/inner"])
def test_a_folder_with_another_iceberg_table_is_refused(catalog, place):
    table = replaced(catalog)
    other = catalog.create(name="lake.other", location=table.load().location() + place).append(visits(7))
    age_files(table)
    assert "another Iceberg table" in refused(table, *AT_ONCE)
    assert ("inside another table" if place else "another Iceberg table") in refused(other, *AT_ONCE)


@pytest.mark.parametrize(
    "name",
    [
        "_delta_log/00000000000000000000.json",
        "data/x/_delta_log/0.json",
        ".hoodie/x",
        "acid/base_0000001/bucket_00000",
        "paimon/snapshot/snapshot-1",
        "inner/metadata/v1.metadata.json",
    ],
)
def test_a_folder_with_a_table_of_another_format_is_refused(catalog, name):
    table = replaced(catalog)
    plant(folder(table) / name)
    assert "shares its folder" in refused(table, *AT_ONCE)


@pytest.mark.parametrize(("own_commits", "other_commits"), [(0, 1), (0, 2), (3, 2), (8, 2)])
def test_a_table_that_has_gone_on_in_another_catalog_is_refused(catalog, tmp_path, own_commits, other_commits):
    table = replaced(catalog, properties={"write.metadata.previous-versions-max": "3"})
    fork = registered_elsewhere(table, tmp_path).append(*map(visits, range(10, 10 + other_commits)))
    table.append(*map(visits, range(20, 20 + own_commits)))
    age_files(table)
    assert "another name" in refused(table, *AT_ONCE) and len(fork.rows()) == 20 + 10 * other_commits


def test_a_table_that_its_catalog_has_twice_is_refused(catalog):
    table = replaced(catalog)
    catalog.client.register_table("lake.twin", table.load().metadata_location)
    assert "default.lake.twin" in refused(table, *AT_ONCE)


def test_the_metadata_of_a_commit_that_lost_its_race_is_no_fork(catalog):
    table = replaced(catalog)
    current = on_disk(table.load().metadata_location)
    lost = [current.with_name(f"{current.name[:5]}-{uuid.uuid4()}.metadata.json") for _ in range(2)]
    shutil.copy(current, lost[0])
    lost[1].write_text("{")
    age_files(table)
    assert files_by_kind(vacuumed(table)) == {"metadata": 2}


def test_a_table_that_was_compacted_through_another_catalog_is_refused(catalog, tmp_path):
    table = catalog.filled()
    registered_elsewhere(table, tmp_path).run()
    age_files(table)
    assert "another catalog" in refused(table, *AT_ONCE)


def test_a_nested_table_is_found_though_its_metadata_has_the_names_of_ours(catalog):
    table = replaced(catalog)
    current = on_disk(table.load().metadata_location)
    other = json.loads(current.read_text()) | {"table-uuid": str(uuid.uuid4())}
    plant(folder(table) / "inner/metadata" / current.name, content=json.dumps(other).encode())
    assert "another Iceberg table" in refused(table, *AT_ONCE)


def test_a_view_in_the_folder_is_refused(catalog):
    table = replaced(catalog)
    view = {"view-uuid": str(uuid.uuid4()), "location": table.load().location()}
    plant(folder(table) / "metadata/00000-view.metadata.json", content=json.dumps(view).encode())
    assert "view" in refused(table, *AT_ONCE)


def test_what_a_repeated_create_leaves_is_no_other_table(catalog):
    table = replaced(catalog)
    before = set(folder(table).glob("metadata/*.json"))
    catalog.client.create_table_if_not_exists(table.name, SCHEMA)
    (left,) = set(folder(table).glob("metadata/*.json")) - before
    age_files(table)
    assert vacuumed(table, *AT_ONCE)["versions_kept"] == 1 and left.exists()


def test_a_catalog_in_the_tables_folder_is_no_orphan(catalog, tmp_path):
    table = replaced(catalog, location=f"file://{tmp_path}")
    age_files(table)
    assert vacuum(table, *AT_ONCE)["tables"][0]["versions_expired"] == 3 and len(table.rows()) == 20


def test_a_table_that_writes_into_anothers_folder_is_seen_among_many(catalog, tmp_path):
    host = replaced(catalog)
    guest = catalog.create(name="lake.guest", properties={"write.data.path": f"{host.load().location()}/data/guest"})
    guest.append(visits(7))
    age_files(host)
    (error,) = as_json("vacuum", "iceberg://lake.*", "--catalog", catalog.uri, code=1)["errors"]
    entries = [{"url": table.url, "catalog": catalog.uri, "vacuum": table is host} for table in (host, guest)]
    assert run(config(tmp_path / "c.toml", *entries), code=1)["errors"] == [error]
    assert guest.url in error and len(guest.rows()) == 10


@pytest.mark.parametrize("urls", [("iceberg://*", "iceberg://lake.*"), ("iceberg://lake.events",) * 2])
@pytest.mark.parametrize("other", [{"vacuum": False}, {"retain": "90d"}])
def test_a_table_is_not_vacuumed_while_two_entries_differ(catalog, tmp_path, urls, other):
    table = replaced(catalog)
    defaults = EAGER | {"catalog": catalog.uri, "vacuum": True, "retain": "0s", "force": True}
    document = run(config(tmp_path / "c.toml", urls[0], {"url": urls[1]} | other, defaults=defaults))
    assert any("differ" in notice for notice in document["notices"]) and len(snapshot_ids(table)) == 4
