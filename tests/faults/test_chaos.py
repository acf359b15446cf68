"""Jobs of every kind under random faults must each equal their undisturbed twin.

The seed fixes the jobs and the sequence of faults, though not the instants at which they strike.
What the faults hit is chance, so a run goes on until they have hit all that it must test.
"""

import itertools
import random
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from datetime import timedelta
from pathlib import Path

import numpy as np
import polars as pl
import psutil
import pytest

from coded_als import ApiError, Client, CodedALSError
from tests.faults.conftest import IMPATIENT, FaultyCluster
from tests.faults.corruptible import FAULTS, PEER_FAULTS
from tests.support.objectives import all_scores, as_sparse, stars
from tests.support.processes import frozen, killed, until
from tests.support.reference import relative_error

KINDS = [
    {"solver": "als", "scheme": "coded", "rank": 12},
    {"solver": "paper", "max_iterations": 3},
    {"solver": "als", "scheme": "replicated", "user_damping": 0.5},
    {"scheme": "coded", "rank": 8, "item_damping": 0.25},
    {"scheme": "coded", "rank": 14},  # in two blocks of rows: see eager_master.py
    {"learn": {}},
    {"objective": "implicit", "regularization": 2},
    {"objective": "explicit", "holdout": 0.1},
    {"objective": "explicit", "nonnegative": True},
    {"tune": {"trials": 4}, "max_iterations": 3},
    {"transitions": 1, "recency": 3, "popularity": -0.2, "next": 1, "holdout": 0.1},
    {"objective": "implicit", "regularization": 2, "recency": 5, "attributes": ["shelf"]},
]
TWINS = 8 * len(KINDS)  # further jobs repeat these, each on an upload of its own
PATHS = ["column", "groups", "entangled", "solves", "blocks"]
# A gather is lost when a worker dies with the only copy of a shard.
# The paper's rounds are too short for chance to hit: test_lost_rounds.py loses each.
ROUNDS = ["DB", "neighbours", "QᵀZ", "QC", "scores", "gather"]


def upload_for(job, ratings):
    """The arguments of `upload`: with an order and an item table, for a job that needs them."""
    cells = as_sparse(ratings)
    if not job.keys() & {"recency", "learn"}:
        return {"data": cells}
    rows = pl.DataFrame({"user": cells.row, "item": cells.col, "rating": cells.data})
    table = pl.DataFrame({"item": range(80), "shelf": [f"shelf-{n % 5}" for n in range(80)]})
    return {"data": rows.sample(fraction=1, shuffle=True, seed=0), "ordered": True, "items": table}


def strike(cluster, client, rng, done, finished):
    """Faults, overlapping in pairs, until told to stop."""

    @contextmanager
    def master_killed():
        cluster.crash_master()
        if rng.random() < 0.25:  # and again, as it starts
            time.sleep(rng.uniform(0, 3))
            cluster.crash_master()
        yield

    def has_recovered():
        return sum(worker.alive for worker in client.workers()) >= len(cluster.workers) - 2

    def fault(kind, workers):
        if kind in ("freeze", "kill"):
            return (frozen if kind == "freeze" else killed)(workers)
        return (
            cluster.corrupting(workers[0], rng.choice(FAULTS + 2 * PEER_FAULTS))
            if kind == "corrupt"
            else master_killed()
        )

    struck = Counter()
    while not done.is_set():
        kinds = rng.sample(["freeze", "kill", "corrupt", "master"], 2, counts=[4, 3, 4, 1])
        workers, cut = rng.sample(cluster.workers, 5), rng.randint(1, 3)
        with (
            fault(kinds[0], workers[:cut]),
            fault(kinds[1], workers[cut : cut + rng.randint(1, 2)]),
        ):
            time.sleep(rng.choice([0.1, 0.3, 0.6, 3.5]))
        struck.update(kinds)
        # By the clock alone, a busy machine's processes would be killed faster than they start.
        persistently(has_recovered)
        # Several jobs run at once, so each still meets a fault; and restarts do not fill the run.
        for _ in range(min(4, struck.total() // 20)):
            finished.acquire(timeout=5)
        time.sleep(rng.uniform(0.2, 1.2))
    return struck


def result_of(model):
    """Return a model's scores; or a learnt one's signals, since its ranker magnifies rounding."""
    if model._data.kind != "learnt":
        return all_scores(model)
    own = model._data.per("item")
    factors = own["item_factors"].astype(float) @ own["item_inputs"].T
    others = [array.ravel() for name, array in own.items() if name.endswith(("items", "weights"))]
    # The factors are stored in float32, whose rounding must stay below the test's bound.
    return np.concatenate([1e-3 * factors.ravel(), *others])


def path_of(job):
    objective = (job.best or {}).get("objective", job.spec.objective)
    if job.plan.code == "column" and job.plan.p > 1:
        return "groups"
    return job.plan.code or ("blocks" if objective == "full" else "solves")


def paths_lied_on(jobs):
    return Counter(path_of(job) for job in jobs if "wrong numbers" in str(job.notes))


def notes_with(words, jobs):
    return sum(words in note for job in jobs for note in job.notes)


def began_beside_another(jobs):
    spans = [
        (job.created + timedelta(seconds=job.seconds["queue"]), job.seconds["total"])
        for job in jobs
    ]
    return sum(
        any(0 < (start - other).total_seconds() < length for other, length in spans)
        for start, _ in spans
    )


def yet_to_happen(count, jobs, lost):
    """What a run of `count` jobs must test, and has not. More is asked of a longer run."""
    seen = {
        "a fault that reaches a job": any(job.replans or job.crashes for job in jobs)
        or notes_with("set aside", jobs),
        "two jobs at once": began_beside_another(jobs),
    }
    if count >= 100:
        seen |= {f"a job under {path}": path in map(path_of, jobs) for path in PATHS}
        seen["an exchange"] = any(job.plan.exchange for job in jobs)
        seen["a lying peer"] = notes_with("gave a peer wrong", jobs)
    if count >= 500:
        seen |= {f"a lost round of {product}": lost[product] for product in ROUNDS}
        seen |= {f"a lie under {path}": paths_lied_on(jobs)[path] for path in PATHS}
    return [event for event, happened in seen.items() if not happened]


def open_by_master(cluster):
    """Its connections, the models that it has mapped, and the count of its other descriptors."""
    master = psutil.Process(cluster.master.process.pid)
    sockets = len(master.net_connections("tcp"))
    mapped = [Path(file.path) for file in master.open_files() if file.path.endswith(".npy")]
    return sockets, {path.parent for path in mapped}, master.num_fds() - sockets - len(mapped)


def all_of(listing):
    pages = (listing(limit=1000, offset=offset) for offset in itertools.count(0, 1000))
    return [record for page in itertools.takewhile(bool, pages) for record in page]


def persistently(call):
    """As a careful client would: again while the master is down or has no worker."""

    def attempt():
        try:
            return call()
        except ApiError as error:
            if error.status != 409:
                raise
        except CodedALSError:
            pass

    return until(attempt, seconds=120, pause=0.2)


@pytest.mark.slow
@pytest.mark.timeout(4 * 3600)
def test_chaos(request, tmp_path):
    count, seed = (request.config.getoption(f"--chaos-{name}") for name in ("jobs", "seed"))
    rng = random.Random(seed)
    common = {"rank": 4, "tolerance": 0, "max_iterations": 6, "precision": "float64"}
    jobs = [KINDS[n % len(KINDS)] | {"seed": n} for n in range(min(count, TWINS))]
    jobs = [({"precision": "float64"} if "learn" in job else common) | job for job in jobs]
    settings = IMPATIENT | {"FAULTS": tmp_path, "WORKER_WAIT_SECONDS": 120, "MAX_RUNNING_JOBS": 6}
    # Below the longest freeze, and above the pauses that a busy machine causes by itself.
    settings["WORKER_TIMEOUT_SECONDS"] = 3
    with FaultyCluster(6, settings=settings) as cluster, Client(cluster.url) as client:
        shapes = [rng.choice([(70, 50), (50, 70)]) for _ in jobs]
        data = [upload_for(jobs[n], stars(*shape, seed=n)) for n, shape in enumerate(shapes)]
        with ThreadPoolExecutor(3) as pool:
            twins = list(pool.map(lambda d, job: result_of(client.fit(**d, **job)), data, jobs))
        descriptors = open_by_master(cluster)[2]

        def run(number, finished):
            twin = number % len(twins)
            dataset = persistently(lambda: client.upload(**data[twin]))
            key = {"idempotency_key": str(number)}
            job = persistently(lambda: client.submit(dataset, **key, **jobs[twin]))
            job = client.wait(job, timeout=600)
            assert job.state == "succeeded", job.error
            model = persistently(lambda: client.download(job.model))
            finished.release()
            return job, relative_error(result_of(model), twins[twin])

        def under_faults(numbers):
            done, finished = threading.Event(), threading.Semaphore(0)
            with ThreadPoolExecutor(9) as pool:
                chaos = pool.submit(strike, cluster, client, rng, done, finished)
                try:
                    results = list(pool.map(run, numbers, itertools.repeat(finished)))
                finally:
                    done.set()
            struck.update(chaos.result())
            return results

        ended, errors, struck, lost = [], [], Counter(), Counter()
        while missing := yet_to_happen(count, ended, lost):
            assert len(ended) < 2 * count + 200, f"{len(ended)} jobs, and never {missing}"
            more = len(twins) if ended else count
            for job, error in under_faults(range(len(ended), len(ended) + more)):
                assert error < 1e-8, job
                ended.append(job)
                errors.append(error)
                lost.update(r.product for r in client.rounds(job) if not r.decoded)
        print(
            f"\n{len(ended)} jobs, largest error {max(errors):.1e}; faults {dict(struck)}; "
            f"{sum(job.replans for job in ended)} re-plans, "
            f"{sum(job.crashes for job in ended)} resumed after a crash, "
            f"{notes_with('set aside', ended)} liars named, "
            f"{notes_with('gave a peer wrong', ended)} lying peers named; "
            f"last plans {dict(Counter(map(path_of, ended)))}; "
            f"wrong numbers caught in {dict(paths_lied_on(ended))}; lost rounds {dict(lost)}; "
            f"{began_beside_another(ended)} began beside another"
        )

        cluster.wait_until_ready()
        until(lambda: all(w.memory_used == w.memory_kept for w in client.workers()))
        until(lambda: open_by_master(cluster)[2] <= descriptors + 2)  # it may be in a transaction
        until(lambda: len(open_by_master(cluster)[1]) <= 8)
        # Idle connections stay open, as many as were once in use at the same time.
        assert open_by_master(cluster)[0] <= 40 * len(cluster.workers)
        assert len(all_of(client.jobs)) == len(twins) + len(ended)
        for kind in ("datasets", "models"):
            listed = {record.id for record in all_of(getattr(client, kind))}
            assert {folder.name for folder in (cluster.data_dir / kind).iterdir()} == listed
        for dataset in all_of(client.datasets):
            client.delete_dataset(dataset)
        until(lambda: not any(worker.memory_used for worker in client.workers()))
        assert not [*cluster.data_dir.rglob("*.part"), *cluster.data_dir.glob("checkpoints/*")]
        assert "Traceback" not in cluster.master.log.read_text()
        pids = [service.process.pid for service in (cluster.master, *cluster.workers)]
    until(lambda: not any(map(psutil.pid_exists, pids)))
