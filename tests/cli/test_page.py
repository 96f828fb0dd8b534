"""The report's page, in a real browser."""

import os
import shutil

import pytest
from lakes import events, lakepress, make_lake, write
from playwright.sync_api import sync_playwright
from test_report import HOSTILE, hostile_lake
from test_report_upkeep import orphan, overwritten

CHROMIUM = next(filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None)
pytestmark = pytest.mark.skipif(not CHROMIUM, reason="Chromium is not on the path")


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        # No name resolves, so the browser reaches nothing of its own accord.
        browser = playwright.chromium.launch(executable_path=CHROMIUM, args=["--host-resolver-rules=MAP * ~NOTFOUND"])
        yield browser
        browser.close()


@pytest.fixture
def show(browser, tmp_path):
    """Opens the report of a lake. At the end, the page must have made no request and raised no complaint."""
    page, file, seen = browser.new_page(), tmp_path / "report.html", []
    for event in ("console", "pageerror", "dialog"):
        page.on(event, lambda complaint: seen.append(str(complaint)))
    page.on("request", lambda request: seen.append(request.url))

    def show(*arguments):
        lakepress("report", *arguments, "--html", file)
        page.goto(file.as_uri())
        return page

    yield show
    page.close()
    assert seen == [file.as_uri()]


def test_the_verdict_comes_first_and_the_charts_follow(show, lake):
    page = show(lake, "--sort", "user", "--row-group-rows", "100")
    assert "Compaction would leave about 2 files" in page.locator("main p").first.inner_text()
    titles = page.locator("h2").all_inner_texts()
    assert titles == ["Findings", "File sizes", "Why sorting prunes", "Partitions", "Columns (~)", "Codecs (~)"]
    now, after = page.locator("#pruning h3").all_inner_texts()
    assert "4 of 4" in now and "1 of 8" in after


def test_a_finding_about_upkeep_has_its_bytes_cost_and_command(show, catalog):
    table, dead = overwritten(catalog)
    orphan(dead.parent)
    text = show(*table.arguments, "--price-storage", 2**30 / 1000).locator(".finding").last.inner_text()
    assert "That is 4.9 KiB, and ~$5.00 a month." in text and f"lakepress vacuum {table.url}" in text


def test_light_and_dark(show, lake):
    page = show(lake)

    def paper():
        return page.evaluate("getComputedStyle(document.body).backgroundColor")

    light = paper()
    page.emulate_media(color_scheme="dark")
    assert paper() != light
    page.click("#theme")
    assert paper() == light


def test_names_stay_text(show, tmp_path):
    page = show(hostile_lake(tmp_path / "t"))
    shown = HOSTILE.replace("\x1b", "\\u{1b}")
    assert page.locator("#columns td:first-child").all_inner_texts() == [shown, "</script>"]
    assert shown in page.locator("#partitions tbody").inner_text()
    assert (page.title(), page.locator("script").count(), page.locator("img").count()) == ("lakepress report", 2, 0)


def test_ten_thousand_partitions_sort_and_can_be_found(show, tmp_path):
    template = write(tmp_path / "template.parquet", events(0, 5))
    for number in range(10_000):
        (tmp_path / "t" / f"p={number}").mkdir(parents=True)
        os.link(template, tmp_path / "t" / f"p={number}" / "a.parquet")
    write(tmp_path / "t" / "p=777" / "b.parquet", events(1, 5))
    page = show(tmp_path / "t")
    paths = page.locator("#partitions td:first-child")
    assert (page.locator(".map rect").count(), paths.count(), paths.first.inner_text()) == (10_000, 25, "p=777")
    for first in ("p=0", "p=9999"):
        page.click("#partitions th:first-child button")
        assert paths.first.inner_text() == first
    page.click(".map rect.before")
    assert paths.count() == 11


def test_each_of_several_tables_can_be_opened(show, tmp_path):
    for name, files in [("a", 2), ("b", 9)]:
        make_lake(tmp_path / "lake" / name, ["dt=1"], files=files)
    page = show(tmp_path / "lake")
    assert page.locator("h1").inner_text().endswith("/b")
    page.locator("#tables td button").last.click()
    assert page.locator("h1").inner_text().endswith("/a")
