"""A running cluster with the training rows uploaded, for races against peers."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from benchmarks.harness import Setup, timed_job
from benchmarks.split import Split
from coded_als import Client, Model, api, local_cluster

# The best settings found for ranking MovieLens, ours and the peers'.
DAMPED: dict[str, Any] = {
    "rank": 64,
    "binary": True,
    "user_damping": 0.5,
    "item_damping": 0.25,
    "scheme": "coded",
}
IMPLICIT: dict[str, Any] = {
    "objective": "implicit",
    "rank": 64,
    "binary": True,
    "regularization": 20,
    "alpha": 2,
}


@dataclass(frozen=True)
class Race:
    client: Client
    dataset: api.Dataset
    split: Split
    stragglers: int
    repeats: int

    def model(self, **options: Any) -> Model:
        return self.client.train(self.dataset, stragglers=self.stragglers, **options)

    def seconds(self, **options: Any) -> float:
        return timed_job(self.client, self.dataset, stragglers=self.stragglers, **options)[0]

    def first_to(
        self, is_good: Callable[[Model], bool], options: dict[str, Any]
    ) -> tuple[Model, dict[str, Any]]:
        """The fewest iterations that give a good enough model."""
        for iterations in range(1, 61):
            options = options | {"max_iterations": iterations, "tolerance": 0}
            if is_good(model := self.model(**options)):
                return model, options
        raise RuntimeError(f"{options} never reaches the peer's quality")

    def compare(self, metric: str, ours: Model, theirs: Model) -> str:
        mine, peers = (getattr(self.split.evaluate(model), metric) for model in (ours, theirs))
        return f"{metric} {mine:.4f} against {peers:.4f}"


@contextmanager
def race(setup: Setup, workers: int, stragglers: int) -> Iterator[Race]:
    split = Split(setup.ratings_file())
    with local_cluster(workers) as url, Client(url) as client:
        yield Race(client, client.upload(split.train), split, stragglers, setup.repeats)
