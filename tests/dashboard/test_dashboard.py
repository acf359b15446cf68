import re
import time
from contextlib import closing

import pytest
from playwright.sync_api import expect

from coded_als import Client, Model
from coded_als.loopback.cluster import Cluster
from coded_als.schema.metrics import baseline_label, best_baseline
from tests.refreshing.days import first_and_days, standing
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
    shown = page.locator("#trials td:nth-child(3)").all_inner_texts()
    assert len(set(shown)) == len(shown)
    rule, baseline = best_baseline(winner.metrics)
    beside = f"{baseline_label(winner.metrics, rule)} {baseline.ndcg:.4f}"
    expect(page.locator("#search-result")).to_contain_text(beside)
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
    with Cluster(2, settings={"NAME": "host"}) as cluster, closing(page):
        page.goto(cluster.url)
        names = sorted(f"host:{worker.port}" for worker in cluster.workers)
        expect(page.locator("#workers td:first-child")).to_have_text(names)


def test_the_dashboard_and_the_api_page_work_under_a_prefix(page, cluster, ratings_csv, lacking):
    with behind_nginx(cluster.url, ratings_csv.parent, lacking) as url, closing(page):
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


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_an_operator_compares_promotes_and_rolls_back(page, tmp_path):
    page.expected = "Failed to load resource"
    page.on("dialog", lambda dialog: dialog.accept())
    first, days = first_and_days(3)
    with Cluster(2) as cluster, Client(cluster.url) as client:
        client.fit(first, name="shop", rank=8, holdout=0.1)
        oldest = standing(client)
        client.refresh("shop", days[0])
        served = standing(client)
        client.refresh("shop", days[1], candidate="trial", rank=2)
        client.upload(days[2], file_name="<b>later</b>.csv")
        page.goto(cluster.url)
        names, rows = page.locator("#names"), page.locator("#versions tbody tr")
        expect(rows).to_have_count(3)
        expect(rows.nth(1)).to_contain_text(re.compile(r"served20\d\d-.* m?s.*NDCG@10 [+−]0"))
        _, baseline = best_baseline(client.models()[-1].metrics)
        expect(rows.nth(2)).to_contain_text(f"{baseline.ndcg:.4f})")

        rows.first.get_by_role("button", name="Compare").click()
        expect(names).to_contain_text("Choose a dataset of test ratings")
        page.get_by_label("Compare on").select_option(label="<b>later</b>.csv")
        rows.first.get_by_role("button", name="Compare").click()
        expected = client.download("shop").compare(client.download("trial"), days[2])
        expect(page.locator("#outcome")).to_contain_text(f"{expected.second.ndcg:.4f}")
        expect(page.locator("#outcome")).to_contain_text(f"{-expected.difference:.4f} (95%")
        page.screenshot(path=tmp_path / "names.png", full_page=True)

        rows.first.get_by_role("button", name="Promote").click()
        expect(rows.first).to_contain_text("served")
        assert standing(client) == standing(client, "trial")
        for row, expected in ((1, served), (2, oldest)):
            button(page, "Roll back").click()
            expect(rows.nth(row)).to_contain_text("served")
            assert standing(client) == expected
        button(page, "Roll back").click()
        expect(names).to_contain_text("no model that had the name 'shop' before")
        page.set_viewport_size({"width": 360, "height": 700})
        until(lambda: page.evaluate("document.documentElement.scrollWidth") <= 360)


def test_a_slow_round_is_found_and_a_filtered_models_loss_never_rises(page, tmp_path):
    options = {"rank": 4, "solver": "als", "tolerance": 0, "max_iterations": 300, "stragglers": 0}
    # The page closes first, or its polling would meet a stopped master.
    with Cluster(2) as cluster, Client(cluster.url) as client, closing(page):
        job = client.submit(
            client.upload(noise(60, 40)), spectral_power=2, scheme="replicated", **options
        )
        until(lambda: client.job(job).rounds > 20, pause=0.005)
        with frozen(cluster.workers[1:]):
            time.sleep(1.2)
        slowest = max(client.rounds(client.succeeded(job))[20:], key=lambda each: each.seconds)
        page.goto(cluster.url)
        row = page.locator("#slowest tbody tr", has=button(page, str(slowest.number)))
        expect(row).to_contain_text(re.compile(r"1\.?\d* sworker-2"))
        row.get_by_role("button").click()
        expect(page.locator("#window-name")).to_contain_text(f"{slowest.number - 1} to")
        points = page.locator("#loss polyline").get_attribute("points").split()
        heights = [round(float(point.split(",")[1])) for point in points]
        assert heights == sorted(heights) != heights[::-1]
        page.screenshot(path=tmp_path / "slowest.png", full_page=True)
