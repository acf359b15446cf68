"""Every command of every release works with the current master, or with what that wrote."""

import json
from contextlib import contextmanager, suppress

import httpx
import pytest

from coded_als import Client, Model
from coded_als.loopback.cluster import Cluster
from tests.serving.shop import http_to
from tests.support.processes import closed_port, frozen, until

pytestmark = pytest.mark.slow

SHORT = "--rank", 3, "--max-iterations", 2


class Shell:
    """Runs a release's commands, and notes which of them have succeeded."""

    def __init__(self, release, folder, url):
        self._release, self.folder, self._url = release, folder, url
        self.commands, self.done = set(release.run(folder, "list_commands.py").split()), set()

    def run(self, command, *arguments):
        printed = self._release.run(self.folder, "coded-als", command, *arguments)
        self.done.add(command)
        return printed

    def tell(self, *line):
        """Run a command against the current master."""
        return self.run(*line, "--url", self._url)

    def ask(self, *line):
        return json.loads(self.tell(*line, "--json"))

    def demo(self):
        self.done.add("demo")
        return self._release.run(self.folder, "run_demo.py", self._url)

    @contextmanager
    def serving(self, command, *arguments):
        """Yield the URL of a command that serves, once it is ready."""
        port = closed_port()
        with self._release.running(command, *arguments, "--port", port) as process:

            def is_ready():
                assert process.poll() is None
                with suppress(httpx.HTTPError), http_to(f"http://127.0.0.1:{port}") as http:
                    return http.get("/readyz").is_success

            until(is_ready, 100)
            yield f"http://127.0.0.1:{port}"
        self.done.add(command)


def test_every_command_in_its_table(release, cluster, client, ratings_csv):
    shell = Shell(release, ratings_csv.parent, cluster.url)
    dataset = train(shell, ratings_csv)
    cancel_and_retry(shell, cluster, client, dataset)
    use_a_model(shell, Model.load(shell.folder / "model.npz"), "model.npz")
    if "refresh" in shell.commands:
        name = f"shop-{release.folder.name}"
        keep_a_shop(shell, client, name)
        use_a_model(shell, client.download(name), name, "--url", cluster.url)
        if "promote" in shell.commands:
            run_a_live_shop(shell, client, name)
        close_a_shop(shell, client, name)
    upgrade(shell, ratings_csv)
    assert shell.done == shell.commands


def train(shell, ratings):
    assert "scores differ by" in shell.demo()
    fitted = shell.ask("fit", ratings, *SHORT, "--holdout", 0.1)
    assert fitted["state"] == "succeeded"
    dataset = fitted["spec"]["dataset"]
    assert shell.ask("plan", "--dataset", dataset, "--rank", 3)["plan"]["workers"] == 7
    assert shell.tell("workers").count("alive") == 7
    assert fitted["model"] in shell.tell("jobs")
    return dataset


def cancel_and_retry(shell, cluster, client, dataset):
    endless = client.submit(dataset, rank=3, solver="als", max_iterations=100_000, tolerance=0)
    assert shell.ask("cancel", endless.id)["state"] == "cancelled"
    with frozen(cluster.workers):
        queued = client.cancel(client.submit(dataset, rank=2, max_iterations=2))
    assert shell.ask("retry", queued.id, "--out", "again.npz")["state"] == "succeeded"
    assert Model.load(shell.folder / "again.npz").options.rank == 2


def use_a_model(shell, model, source, *master):
    """The release's answers, from a file or from the master, are those of the current `model`."""

    def lines(command, *arguments):
        return shell.run(command, source, *arguments, *master).splitlines()

    def document(command, *arguments):
        return json.loads("".join(lines(command, *arguments, "--json")))

    best = model.recommend(42, 3)
    item, score = best.items[0], pytest.approx(best.scores[0], abs=1e-3)
    assert [line.split()[0] for line in lines("recommend", 42, "-n", 3)] == best.items
    similar = [line.split()[0] for line in lines("similar", item, "-n", 3)]
    assert similar == model.similar_items(item, 3).ids
    assert float(lines("predict", 42, item)[0].split()[0]) == score
    assert document("explain", 42, item)["score"] == pytest.approx(
        model.explain(42, item).score, abs=1e-3
    )
    measured = model.evaluate(shell.folder / "ratings.csv")
    assert document("evaluate", "ratings.csv")["rows"] == measured.rows > 3900
    lines("export", "lists.csv", "-n", 1)
    assert f'\n"42",1,"{item}",' in (shell.folder / "lists.csv").read_text()


def keep_a_shop(shell, client, name):
    """Uses what 0.2.0 added."""
    (shell.folder / "items.csv").write_text("item,title\n1,Up\n")
    (shell.folder / "new.csv").write_text("user,item,rating,timestamp\nnew,1,5,1100000000\n")
    assert "4,000" in shell.run("inspect", "ratings.csv")
    uploaded = shell.ask("upload", "ratings.csv", "--name", name)["id"]
    shell.tell("items", name, "items.csv")
    assert client.dataset(name).item_table
    assert uploaded in shell.tell("datasets")
    search = "--objective", "full", "--trials", 2, "--items", "items.csv", "--out", "tuned.npz"
    assert "To train it again" in shell.tell("tune", "ratings.csv", *search, "--name", name)
    refreshed = shell.ask("refresh", name, "new.csv")["model"]
    assert (client.model(name).id, client.dataset(name).entries) == (refreshed, 4001)
    assert refreshed in shell.tell("models")
    shell.tell("backup", "backup.tar")
    assert (shell.folder / "backup.tar").stat().st_size


def run_a_live_shop(shell, client, name):
    """Uses what 0.3.0 added."""
    refreshed = client.model(name).id
    assert shell.ask("rollback", name)["model"] == client.model(name).id != refreshed
    assert shell.ask("compare", name, refreshed, "ratings.csv")
    shell.tell("promote", refreshed, name)
    assert client.model(name).id == refreshed
    assert shell.ask("erase", "new")["users"] == 1
    assert "new" not in client.download(name).user_ids

    # A replica follows only a master of its own release, but may serve any master's file.
    file = shell.folder / "model.npz"
    serving = shell.serving("serve", file, "--data-dir", shell.folder / "replica")
    with serving as url, Client(url) as replica:
        [served] = replica.recommend("model", 42).results
    assert served.items == Model.load(file).recommend(42).items


def close_a_shop(shell, client, name):
    model = client.model(name).id
    shell.tell("name", name, "--free")
    shell.tell("name", name, "--free", "--dataset")
    assert model in shell.ask("prune", "--older-than", "0s", "--dry-run")["models"]
    shell.tell("delete", model)
    assert model not in [each.id for each in client.models()]


def upgrade(shell, ratings):
    """The current master takes over the folder of the release's `up`, and then its backup."""
    folder, has_backups = shell.folder / "data", "backup" in shell.commands
    with shell.serving("up", "--workers", 1, "--data-dir", folder) as url, Client(url) as client:
        dataset = client.upload(ratings.read_bytes())
        if has_backups:
            shell.run("backup", "own.tar", "--url", url)
    with Cluster(0, settings={"DATA_DIR": folder}) as master, Client(master.url) as client:
        assert len(client.entries(dataset)) == 4000
        if has_backups:
            client.delete_dataset(dataset)
            assert "Restored 1 dataset" in shell.run("restore", "own.tar", "--url", master.url)
            assert len(client.entries(dataset)) == 4000
