"""Races `coded_als.fit`, with no cluster, against irspack. `race` has the rules."""

from collections.abc import Iterator

from benchmarks import contenders
from benchmarks.courses import courses
from benchmarks.harness import Figure, Setup
from benchmarks.race import Entry, race


def measure(setup: Setup) -> Iterator[Figure]:
    for course in courses(setup):
        irspack = Entry(contenders.irspack(course), course, "ndcg")
        bound = None if course.name == "ml-latest-small" else 0.4
        for ours, at_most in ((contenders.our_full, bound), (contenders.our_implicit, 0.8)):
            yield race(Entry(ours(None, course), course, "ndcg"), irspack, setup.repeats, at_most)
