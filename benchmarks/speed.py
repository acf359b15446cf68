"""Races against irspack, `implicit`, cmfrec, LIBMF and LensKit. `race` has the rules."""

from collections.abc import Iterator
from importlib.util import find_spec

from benchmarks import contenders
from benchmarks.courses import courses
from benchmarks.harness import Figure, Setup
from benchmarks.race import Entry, race
from coded_als import Client, local_cluster


def measure(setup: Setup) -> Iterator[Figure]:
    raters = [contenders.cmfrec, contenders.libmf]
    if find_spec("lenskit"):
        raters.append(contenders.lenskit)
    else:
        print("Left out: LensKit, which needs PyTorch. `pip install 'lenskit>=2025'` adds it.")
    for course in courses(setup):
        irspack = Entry(contenders.irspack(course), course, "ndcg")
        with local_cluster(7) as url, Client(url) as client:
            ours = Entry(contenders.our_full(client, course), course, "ndcg")
            yield race(ours, irspack, setup.repeats, at_most=0.35)
            library = Entry(contenders.implicit_library(course), course, "ndcg")
            yield race(ours, library, setup.repeats, at_most=1)
        with local_cluster(3) as url, Client(url) as client:
            ours = Entry(contenders.our_implicit(client, course), course, "ndcg")
            yield race(ours, irspack, setup.repeats, at_most=0.8)
            if course.has_ratings:
                ours = Entry(contenders.our_explicit(client, course), course, "rmse")
                for peer in raters:
                    yield race(ours, Entry(peer(course), course, "rmse"), setup.repeats, at_most=1)
