import re

import pytest
from playwright.sync_api import expect

from coded_als import Client, Model
from coded_als.loopback.cluster import Cluster
from tests.support.nginx import behind_nginx
from tests.support.processes import frozen, until
from tests.support.reference import noise

pytestmark = [pytest.mark.browser, pytest.mark.timeout(300)]


def button(page, name):
    return page.get_by_role("button", name=name, exact=True)


def test_from_a_file_to_recommendations_with_a_frozen_worker(page, cluster, ratings_csv):
    path = ratings_csv.with_name("<i>mine.csv")
    path.write_text(
        ratings_csv.read_text()
        + "<b>x</b>,1,5,0\n"
        + "".join(f"{n},<img src=x>,5,0\n" for n in range(120))
    )
    page.goto(cluster.url)
    expect(page.locator("#workers-title")).to_have_text("Workers: 7 of 7 alive")
    page.get_by_label("Ratings file").set_input_files(path)
    button(page, "Upload").click()
    expect(page.locator("#reading")).to_contain_text("121 users")
    expect(page.locator("#reading")).to_contain_text("users in column 'user'")
    expect(page.locator("[name=dataset] option:checked")).to_have_text("<i>mine.csv")

    victim = cluster.workers[2]
    with frozen([victim]):
        page.get_by_label("Rank").fill("4")
        page.get_by_label("Rank").press("Enter")
        page.wait_for_url(re.compile("#job_"))
        expect(page.locator("#job-title")).to_have_text(page.url.split("#")[1])
        expect(page.locator("#job-status")).to_contain_text("succeeded")
        lane = page.locator(f'.lane[data-worker="{victim.address}"]')
        expect(lane).to_have_class(re.compile("late"))
        expect(lane.locator("rect.used")).to_have_count(0)
        assert lane.locator("rect.cancelled").count() == page.locator("path.decoded").count() > 1
        expect(page.locator("#workers")).to_contain_text("does not answer")
    expect(page.locator("#job-plan")).to_contain_text("all 7 workers do the whole product")
    expect(page.locator("#loss polyline")).to_be_visible()

    page.get_by_role("textbox", name="User").fill("<b>x</b>")
    page.keyboard.press("Enter")
    expect(page.locator("#recommendations")).to_contain_text("For <b>x</b>:")
    expect(page.locator("#recommendations")).to_contain_text("<img src=x>")
    expect(page.locator("main b, main i, main img")).to_have_count(0)
    with page.expect_download() as download:
        button(page, "Download model").click()
    best = Model.load(download.value.path()).recommend("<b>x</b>").items
    expect(page.locator("#recommendations td:first-child")).to_have_text(list(best))

    page.set_viewport_size({"width": 360, "height": 700})
    until(lambda: page.evaluate("document.documentElement.scrollWidth") <= 360)


def test_tune_shows_its_trials_and_only_the_metric_of_its_goal(page, cluster, client, ratings_csv):
    dataset = client.upload(ratings_csv)
    page.goto(cluster.url)
    expect(page.locator("[name=dataset]")).to_have_value(dataset.id)
    button(page, "Tune").click()
    page.wait_for_url(re.compile("#job_"))
    job = client.wait(page.url.split("#")[1], timeout=120)
    expect(page.locator("#job-status")).to_contain_text("succeeded")
    expect(page.locator("#trials tbody tr")).to_have_count(len(job.trials))
    [winner] = [trial for trial in job.trials if trial.won]
    expect(page.locator("#trials tbody tr").first).to_contain_text(
        f"{winner.number} won{winner.metrics.ndcg:.4f}"
    )
    expect(page.locator("#trials")).to_contain_text("the defaults of fit")
    expect(page.locator("#search-result")).to_contain_text("most popular")
    expect(page.locator("#job")).not_to_contain_text("RMSE")
    page.set_viewport_size({"width": 360, "height": 700})
    until(lambda: page.evaluate("document.documentElement.scrollWidth") <= 360)


@pytest.mark.heavy
def test_a_long_job_is_drawn_a_window_at_a_time_and_can_be_cancelled(page, cluster, client):
    options = {"rank": 2, "solver": "als", "tolerance": 0, "max_iterations": 10**5}
    job = client.submit(client.upload(noise(30, 20)), **options)
    page.goto(f"{cluster.url}/#{job.id}")
    until(lambda: client.job(job).rounds > 2000, seconds=200, pause=0.5)
    button(page, "Cancel job").click()
    expect(page.locator("#job-status strong")).to_have_text("cancelled")
    assert page.locator("#job *").count() < 600
    page.locator("#window").press("Home")
    expect(page.locator("#window-name")).to_contain_text("1 to 10 of 2,")


def test_it_asks_for_the_token_and_explains_what_is_missing(page, monkeypatch, tmp_path):
    page.expected = "Failed to load resource"  # the browser's own note of each refusal
    monkeypatch.setenv("CODED_ALS_API_TOKEN", "sesame")
    with Cluster(0) as cluster:
        page.goto(cluster.url)
        for token in ("wrong", "sesame"):
            page.get_by_label("CODED_ALS_API_TOKEN").fill(token)
            page.keyboard.press("Enter")
            if token == "wrong":
                expect(page.locator("#token-error")).to_have_text("That token is wrong.")
        expect(page.locator("#workers")).to_contain_text("CODED_ALS_WORKERS")
        expect(page.locator("#job-empty")).to_be_visible()

        (tmp_path / "bad.csv").write_text("user,item,rating\n1,2,good\n")
        page.get_by_label("Ratings file").set_input_files(tmp_path / "bad.csv")
        button(page, "Upload").click()
        expect(page.locator("#upload-form .error")).to_contain_text("line 2, column 'rating'")
        Client(cluster.url).upload(noise(3, 3))
        button(page, "Start job").click()
        expect(page.locator("#job-form .error")).to_contain_text("no workers are alive")
    expect(page.locator("#connection")).to_contain_text("does not answer")


def test_the_api_page_needs_no_internet(page, cluster):
    page.goto(f"{cluster.url}/docs")
    expect(page.get_by_text("Submit Job")).to_be_visible()


def test_names_titles_history_search_and_the_objectives_options(page, cluster, client, ratings_csv):
    table = ratings_csv.with_name("items.csv")
    rows = (f"{n},<i>Film</i> {n}x,{'Drama|Western' if n % 2 else 'Comedy'}\n" for n in range(240))
    table.write_text("item,title,genres\n" + "".join(rows))
    page.goto(cluster.url)
    page.get_by_label("Ratings file").set_input_files(ratings_csv)
    page.get_by_label("Item table").set_input_files(table)
    page.get_by_label("Dataset name").fill("films")
    button(page, "Upload").click()
    expect(page.locator("[name=dataset] option:checked")).to_have_text("films (ratings.csv)")
    expect(page.locator("#reading")).to_contain_text("an item table with title, genres")

    expect(page.get_by_label("user damping")).to_be_visible()
    page.get_by_label("Objective").select_option("explicit")
    expect(page.get_by_label("user damping")).to_have_count(0)
    page.locator("[name=biases]").select_option("false")
    page.get_by_label("Name for the model").fill("films")
    button(page, "Start job").click()
    expect(page.locator("#model option:checked")).to_contain_text("films (model_")
    expect(page.locator("#models")).to_contain_text("films")
    model = client.download("films")
    assert (model.options.objective, model.options.biases) == ("explicit", False)

    page.get_by_label("Only").fill("genres=Western")
    page.get_by_role("textbox", name="User").fill("7")
    button(page, "Recommend").click()
    titles = "td:nth-child(2)"
    expect(page.locator(f"#recommendations {titles}")).to_have_text(
        model.recommend(7, where={"genres": "Western"}).titles
    )
    expect(page.locator(f"#history {titles}")).to_have_text(model.history(7).titles)
    page.get_by_label("Item, by title").fill("film 24x")
    page.keyboard.press("Enter")
    expect(page.locator(f"#similar {titles}")).to_have_text(model.similar_items(24).titles)
    expect(page.locator("main i")).to_have_count(0)
    client.name_model("films", None)
    client.name_dataset("films", None)


@pytest.mark.heavy
def test_workers_that_share_a_name_are_told_apart(page):
    with Cluster(2, settings={"NAME": "host"}) as cluster:
        page.goto(cluster.url)
        names = sorted(f"host:{worker.port}" for worker in cluster.workers)
        expect(page.locator("#workers td:first-child")).to_have_text(names)


def test_the_dashboard_and_the_api_page_work_under_a_prefix(page, cluster, ratings_csv, lacking):
    with behind_nginx(cluster.url, ratings_csv.parent, lacking) as url:
        page.goto(url)
        page.get_by_label("Ratings file").set_input_files(ratings_csv)
        button(page, "Upload").click()
        expect(page.locator("#reading")).to_contain_text("120 users")
        page.get_by_label("Rank").fill("4")
        page.get_by_label("Rank").press("Enter")
        expect(page.locator("#job-status")).to_contain_text("succeeded")

        page.get_by_role("link", name="API").click()
        page.get_by_text("/v1/workers", exact=True).click()
        button(page, "Try it out").click()
        with page.expect_response(f"{url}/v1/workers") as answer:
            button(page, "Execute").click()
        assert answer.value.ok
