"""The dashboard's first screen, its pages, and the fields of its form."""

import re
import sqlite3
from contextlib import closing

import polars as pl
import pytest
from playwright.sync_api import expect

from coded_als import JobFailed, api
from tests.dashboard.test_dashboard import button
from tests.serving.shop import QUICK, Shop, http_to, ratings
from tests.support.processes import until

pytestmark = [pytest.mark.browser, pytest.mark.timeout(300)]
pytestmark += [pytest.mark.filterwarnings("ignore::UserWarning")]
HOSTILE = "<img src=x onerror=alert(1)>"


@pytest.fixture(scope="module")
def shop():
    with Shop() as shop, shop.client() as client:
        client.fit(ratings(), name="constructor", **QUICK)  # every JavaScript object has that key
        yield shop


def test_health_shows_the_guard_the_replicas_and_an_experiment(page, shop, tmp_path):
    with shop.client() as client, http_to(shop.url) as http:
        other = client.refresh("constructor", candidate="__proto__").model
        flood = pl.DataFrame({"user": HOSTILE, "item": range(200), "rating": 4, "timestamp": 17e8})
        with pytest.raises(JobFailed):
            client.refresh("constructor", flood, guard=True)
        status = api.Replica(name=HOSTILE, lag_seconds=600, problem=HOSTILE).model_dump_json()
        http.get("/v1/replication/changes", headers={"x-replica": status})
        client.start_experiment("constructor", "__proto__")
        page.goto(shop.url)
        expect(page.locator("main > section").first).to_have_id("health")
        row = page.locator("#served tbody tr", has_text="refresh failed")
        expect(row).to_contain_text(re.compile(r"constructormodel_\w+\d+ s ago.*stopped it"))
        expect(row).to_contain_text(HOSTILE)
        expect(page.locator("#replicas tbody tr")).to_have_text(f"{HOSTILE}10 min0{HOSTILE}")
        expect(page.locator("#experiments")).to_contain_text("needs 30 users")

        lists = client.recommend("constructor", range(300), 1).results
        bought = [{"user": each.user, "item": "i1"} for each in lists if each.model == other]
        client.send_events("constructor", bought)
        expect(page.locator("#experiments strong")).to_have_text(f"{other} wins")
        bar, zero = (page.locator(f"#experiments {shape}") for shape in ("rect.used", "line"))
        assert float(bar.get_attribute("x")) > float(zero.get_attribute("x1"))
        expect(page.locator("main img")).to_have_count(0)
        page.screenshot(path=tmp_path / "health.png", full_page=True)
        page.set_viewport_size({"width": 360, "height": 700})
        until(lambda: page.evaluate("document.documentElement.scrollWidth") <= 360)


def test_the_form_has_every_job_field_and_learn_takes_them(page, shop):
    page.goto(shop.url)
    page.get_by_text("More options").click()
    offered = set()
    for objective, own in {
        "full": "transitions",
        "implicit": "alpha",
        "explicit": "biases",
    }.items():
        page.get_by_label("Objective").select_option(objective)
        expect(page.locator(f"[name={own}]")).to_be_visible()
        offered |= set(
            page.locator("#with-dataset [name]").evaluate_all("all => all.map(e => e.name)")
        )
    assert api.JobSpec.model_fields.keys() - offered == set()
    page.locator("[name=next]").fill("1")
    page.locator("[name=learn]").fill('{"repeats": false}')
    button(page, "Learn what users will take").click()
    expect(page.locator("#learning-result")).to_contain_text("next basket", timeout=120_000)


def test_two_thousand_jobs_are_paged(page, shop):
    with closing(sqlite3.connect(shop.data_dir / "master.db")) as database, database:
        [(there,)] = database.execute("SELECT count(*) FROM jobs")
        copy = "SELECT ?1, json_set(document, '$.id', ?1, '$.spec.name', ?2) FROM jobs LIMIT 1"
        rows = [(f"job_{n:012x}", f"copy{n}") for n in range(there, 2000)]
        database.executemany(f"INSERT INTO jobs (id, document) {copy}", rows)
    page.goto(shop.url)
    pages, first = page.locator("#jobs-pages"), page.locator("#jobs tbody a").first
    expect(pages).to_contain_text("1 to 30 of 2,000")
    expect(button(pages, "Newer")).to_be_disabled()
    button(pages, "Older").click()
    expect(pages).to_contain_text("31 to 60 of 2,000")
    expect(first).to_have_text("copy1969")
    expect(page.locator("#jobs tbody tr")).to_have_count(30)
    button(pages, "Newer").click()
    expect(first).to_have_text("copy1999")
