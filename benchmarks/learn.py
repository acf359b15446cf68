"""`learn` with its defaults on public logs, beside the baselines and `tune`. No cluster runs."""

import statistics
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial

import coded_als
from benchmarks.harness import Figure, Setup, in_turn, print_table
from benchmarks.load import wrk
from benchmarks.shops import Task, carts_of, tasks_of
from coded_als import Model

_LEAST = {"Online Retail": 0.35, "Complete Journey": 0.365, "Gowalla": 0.191}


def measure(setup: Setup) -> Iterator[Figure]:
    warnings.simplefilter("ignore")
    table: list[list[object]] = []
    for name, task in tasks_of(setup):
        if not table:
            coded_als.learn(task.train.head(5000), **task.options)  # so that no time is compiling
        model, seconds = _timed(coded_als.learn, task)
        found = model.evaluate(task.test, task.k, repeats=task.repeats)
        ours = getattr(found, task.metric)
        rules = {
            n: getattr(m, task.metric)
            for n, m in {"popular": found.popular, **found.baselines}.items()
        }
        best = max(rules, key=lambda rule: rules[rule])
        table.append(
            [name, f"{ours:.4f}", f"{rules[best]:.4f} {best}", found.users, f"{seconds:.0f}"]
        )
        print(*table[-1], flush=True)
        yield Figure(f"{name}: {task.metric}@{task.k}", ours, at_least=_LEAST.get(name))
        if name == "MovieLens by date":
            yield Figure(f"{name} / the best baseline", ours / rules[best], at_least=0.95)
        if name == "Complete Journey":
            yield Figure(
                f"{name}: a cart's hidden item, recall@10", cart_recall(model, task), at_least=0.18
            )
        if name == "Online Retail":
            yield _requests(model, task)
        if "next" in task.options or name == "Gowalla":
            tuned, searching = _timed(coded_als.tune, task)
            theirs = getattr(tuned.evaluate(task.test, task.k), task.metric)
            least, most = (1, None) if "next" in task.options else (None, 0.5)
            yield Figure(f"{name} / `tune`", ours / theirs, at_least=least, detail=f"{theirs:.4f}")
            yield Figure(
                f"{name}: time / `tune`'s", seconds / searching, most, detail=f"{searching:.0f} s"
            )
    print_table(["", "learn", "best baseline", "users", "seconds"], table)


def cart_recall(model: Model, task: Task) -> float:
    return statistics.mean(
        hidden in model.recommend_for_cart(cart).items for cart, hidden in carts_of(task)
    )


def _timed(train: Callable[..., Model], task: Task) -> tuple[Model, float]:
    started = time.perf_counter()
    return train(task.train, **task.options), time.perf_counter() - started


def _requests(model: Model, task: Task) -> Figure:
    """Return the rate of one user's lists on a master, against that of factors of the same rank."""
    bodies = [{"users": [user]} for user in model.user_ids[::8].tolist()]
    with coded_als.local_cluster(1) as url, coded_als.Client(url) as client:
        client.learn(task.train, name="learnt")
        client.fit(task.train, name="factors", rank=model.options.rank)
        routes = (f"{url}/v1/models/{name}/recommend" for name in ("learnt", "factors"))
        loads = in_turn(3, *(partial(wrk, route, bodies) for route in routes))
    ours, theirs = (statistics.median(load.rate for load in own) for own in loads)
    what, detail = "requests a second / a pair of factors'", f"{ours:.0f} against {theirs:.0f}"
    return Figure(what, ours / theirs, at_least=0.3, detail=detail)
