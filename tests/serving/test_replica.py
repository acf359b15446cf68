"""A replica answers as the master does, from a file too, and within the rights of each token."""

import signal
import subprocess
import sys
from contextlib import ExitStack, closing, contextmanager
from http.client import HTTPConnection
from pathlib import Path

import psutil
import pytest

import coded_als
from coded_als import ApiError, Client
from tests.serving.shop import QUICK, Shop, http_to, ratings, served_history, user, wait_until_level
from tests.support.processes import closed_port, command, metric, until

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
ANN, EVENTS = user(0), {"events": [{"user": "new", "item": "i1"}]}
READS = [
    ("POST", "recommend", {"users": [ANN, "new", "nobody"], "where": {"price": {"lt": 5}}}),
    ("POST", "recommend", {"history": ["i1"]}),
    ("POST", "recommend", {"users": [ANN], "n": 0}),
    ("POST", "predict", {"users": ["new"], "items": ["i2"]}),
    ("POST", "similar", {"item": "i1", "exclude": ["i2"]}),
    ("POST", "similar", {"user": "new"}),
    ("POST", "explain", {"user": "new", "item": "i2"}),
    ("GET", "history?user=new", None),
    ("GET", "history?user=new&colour=red", None),
    ("GET", "items?search=i1", None),
    ("GET", "export?where=price<5", None),
]


def servers_of(process):
    """A replica's serving processes, without the resource tracker of `multiprocessing`."""
    return [each for each in process.children() if "--multiprocessing-fork" in each.cmdline()]


@contextmanager
def serving(*arguments, cwd):
    line = [sys.executable, "-m", "coded_als", "serve", "--port", "0", *map(str, arguments)]
    with psutil.Popen(line, cwd=cwd, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield process, process.stdout.readline().strip()
            children = servers_of(process)
            process.terminate()
            assert process.wait(20) == 0
            assert not any(child.is_running() for child in children)
        finally:
            process.is_running() and process.kill()


def test_a_replica_gives_the_masters_answers_and_passes_writes_on(shop, client):
    client.fit(ratings(), name="shop", **QUICK)
    unnamed = client.succeeded(client.submit("shop", **QUICK)).model
    with shop.replica() as replica, Client(replica.url) as through:
        through.send_events("shop", EVENTS["events"])
        through.update_items("shop", [{"item": f"i{n}", "price": n} for n in range(9)])
        wait_until_level(replica)
        with http_to(shop.url) as master, http_to(replica.url) as http:
            for name in ("shop", client.model("shop").id):
                for method, path, body in READS:
                    ours, theirs = (
                        each.request(method, f"/v1/models/{name}/{path}", json=body)
                        for each in (http, master)
                    )
                    assert (ours.status_code, ours.text) == (theirs.status_code, theirs.text)
                    assert ours.is_success or path.endswith("red") or body["n"] == 0
            assert http.get("/healthz").json()["lag_seconds"] < 20
        assert through.download("shop").to_frame(where={"price": 1})["item"].unique().item() == "i1"
        with pytest.raises(ApiError, match="serves the named models"):
            through.recommend(unnamed, ANN)
        with pytest.raises(ApiError, match="no dataset has the name"):
            through.send_events("..", [])
        assert metric(replica, 'users_total{known="false"}') == 2
        assert metric(replica, 'responses_total{route="recommend",status="422"}') == 2
        first = psutil.Process(replica.process.pid)
        for process in (first, *first.children()):
            assert not [each for each in process.memory_maps() if "llvm" in each.path]

        client.name_model("shop", None)
        wait_until_level(replica)
        assert served_history(replica.url, ANN) is None
        assert not [*replica.folder.glob("served/*")]


@pytest.mark.slow
def test_a_file_is_served_by_several_processes_that_share_it_and_are_replaced(tmp_path):
    model = coded_als.fit(ratings(), **QUICK)
    model.save(tmp_path / "my shop.npz")
    with serving("my shop.npz", "--processes", 2, cwd=tmp_path) as (process, url):

        def ask():
            with Client(url) as client:  # a new connection, which any process may get
                return client.recommend("my shop", ANN)

        for _ in range(30):
            assert (ask().results, ask().model) == ([model.recommend(ANN)], "my shop")
        children = servers_of(process)
        mapped = [{m.path for m in each.memory_maps() if "factors" in m.path} for each in children]
        assert mapped[0] == mapped[1] != set()
        children[0].kill()
        until(lambda: not children[0].is_running())
        assert all(ask().results for _ in range(20))
        with http_to(url) as http:
            assert 'coded_als_users_total{known="true"} 80.0' in http.get("/metrics").text
            assert http.post("/v1/datasets/my shop/events", json=EVENTS).status_code == 409
    assert not Path(mapped[0].pop()).exists()
    assert [path.name for path in tmp_path.iterdir()] == ["my shop.npz"]


@pytest.mark.slow
def test_a_replica_that_stops_tells_a_caller_to_close_before_it_does(tmp_path):
    coded_als.fit(ratings(), **QUICK).save(tmp_path / "shop.npz")
    with serving("shop.npz", cwd=tmp_path) as (process, url), http_to(url) as http:
        assert "connection" not in http.get("/readyz").headers
        servers_of(process)[0].terminate()  # as its supervisor does
        until(lambda: http.get("/readyz").headers.get("connection") == "close", pause=0)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux spreads connections over sockets")
def test_a_burst_of_connections_is_spread_over_the_processes(tmp_path):
    coded_als.fit(ratings(), **QUICK).save(tmp_path / "shop.npz")
    with serving("shop.npz", "--processes", 2, cwd=tmp_path) as (process, url):

        def taken_by_the_idler_process():
            with ExitStack() as stack:
                burst = [HTTPConnection(url.removeprefix("http://"), timeout=60) for _ in range(32)]
                for connection in burst:
                    stack.enter_context(closing(connection)).connect()
                for connection in burst:
                    connection.request("GET", "/readyz")
                    assert connection.getresponse().status == 200
                ours = {connection.sock.getsockname() for connection in burst}
                taken = (each.net_connections() for each in servers_of(process))
                return min(sum(c.raddr in ours for c in each) for each in taken)

        until(taken_by_the_idler_process)  # both have started
        # An even chance gives 138, with a standard deviation of 5.
        assert sum(taken_by_the_idler_process() for _ in range(10)) > 108


@pytest.mark.slow
def test_no_process_serves_on_after_the_first_is_killed(shop):
    with shop.replica() as replica:
        [server] = servers_of(psutil.Process(replica.process.pid))
        replica.process.kill()
        until(lambda: not server.is_running() or server.status() == psutil.STATUS_ZOMBIE)


@pytest.mark.slow
@pytest.mark.heavy
def test_a_hung_process_does_not_keep_a_replica_from_stopping(tmp_path):
    coded_als.fit(ratings(), **QUICK).save(tmp_path / "shop.npz")
    with serving("shop.npz", cwd=tmp_path) as (process, url), http_to(url) as http:
        assert http.get("/readyz").is_success
        servers_of(process)[0].send_signal(signal.SIGSTOP)


@pytest.mark.slow
def test_mistakes_at_the_start_are_named(tmp_path, shop):
    nowhere = f"http://127.0.0.1:{closed_port()}"
    (tmp_path / "bad.npz").write_text("no model")
    with serving("--url", nowhere, "--data-dir", "one", cwd=tmp_path) as (_, url):
        with http_to(url) as http:
            refusals = http.get("/readyz"), http.post("/v1/datasets/shop/events", json=EVENTS)
        assert [(r.status_code, r.headers["retry-after"]) for r in refusals] == [(503, "1")] * 2
        for arguments, cause in [
            (["--data-dir", "one"], "another replica is using"),
            (["--data-dir", shop.data_dir], "is a master's folder"),
            (["--processes", 2, "--port", url.rpartition(":")[2]], "cannot listen"),
        ]:
            done = command("serve", "--url", nowhere, *arguments, cwd=tmp_path)
            assert (done.returncode, cause in done.stderr) == (1, True), done.stderr
    assert "not a model file" in command("serve", "bad.npz", cwd=tmp_path).stderr


@pytest.mark.slow
def test_each_token_has_its_rights_and_no_more(monkeypatch):
    monkeypatch.setenv("CODED_ALS_API_TOKEN", "admin")
    with Shop(SHOP_TOKEN="shop", REPLICA_TOKEN="replica") as shop, shop.client() as client:
        client.fit(ratings(), name="shop", **QUICK)
        monkeypatch.delenv("CODED_ALS_API_TOKEN")
        with http_to(shop.url) as http:
            paths = http.get("/openapi.json").json()["paths"]
        routes = {(m.upper(), p.replace("{id}", "shop")) for p in paths for m in paths[p]}
        routes |= {("GET", f"/v1/replication/{rest}") for rest in ("changes", "models/shop")}

        def allowed(url, token):
            with http_to(url, token) as http:
                answers = {route: http.request(*route).status_code for route in sorted(routes)}
            return {p.rpartition("/")[2] for (_, p), s in answers.items() if s not in (401, 403)}

        for_all = {"healthz", "readyz"}
        for_shop = for_all | {"recommend", "rerank", "similar", "predict", "events"}
        reading = {"explain", "items", "history", "export", "factors", "changes", "shop", "metrics"}
        reading.add("audience")
        with shop.replica(SHOP_TOKEN="shop", REPLICA_TOKEN="replica") as replica:
            for url in (shop.url, replica.url):
                assert allowed(url, None) == allowed(url, "wrong") == for_all
                assert allowed(url, "shop") == for_shop
                assert allowed(url, "replica") == for_shop | reading
                with http_to(url, "replica") as http:
                    for method in ("DELETE", "PUT", "PATCH"):
                        for path in ("models/shop", "datasets/shop/items"):
                            assert http.request(method, f"/v1/{path}").status_code == 403
                with Client(url, token="shop") as till:
                    assert till.send_events("shop", EVENTS["events"]).accepted == 1
                    assert len(till.similar("shop", "i1")) == 10
                    with pytest.raises(ApiError, match="not for other users"):
                        till.similar("shop", user=ANN)
            assert allowed(replica.url, "admin") == for_all
        stranger = shop.add_replica(REPLICA_TOKEN="shop")
        until(lambda: "set CODED_ALS_REPLICA_TOKEN" in stranger.log.read_text())


@pytest.mark.parametrize(
    ("tokens", "cause"),
    [
        ({"SHOP_TOKEN": "a"}, "needs CODED_ALS_API_TOKEN beside it"),
        ({"SHOP_TOKEN": "a", "API_TOKEN": "a"}, "must differ"),
    ],
)
def test_a_master_refuses_tokens_that_would_not_protect_it(tokens, cause):
    with pytest.raises(coded_als.CodedALSError, match=cause), Shop(**tokens):
        pass


@pytest.mark.slow
def test_a_second_signal_does_not_keep_a_replica_from_stopping(tmp_path, monkeypatch):
    monkeypatch.setenv("CODED_ALS_GRACE_SECONDS", "1")
    coded_als.fit(ratings(), **QUICK).save(tmp_path / "shop.npz")
    line = [sys.executable, "-m", "coded_als", "serve", "--port", "0", "shop.npz"]
    with psutil.Popen(line, cwd=tmp_path, stdout=subprocess.PIPE, text=True) as process:
        servers = []
        try:
            with http_to(process.stdout.readline().strip()) as http:
                assert http.get("/readyz").status_code == 200
            servers += servers_of(process)
            servers[0].suspend()  # so that the replica is still stopping at the second signal
            process.terminate()
            until(lambda: not process.net_connections())
            process.terminate()
            assert process.wait(20) == 0
            assert not servers[0].is_running()
        finally:
            for each in (*servers, process):
                each.is_running() and each.kill()
