"""Every kind of model behaves alike, even one that only this test suite defines."""

import os
from dataclasses import dataclass

import numpy as np
import pytest

from coded_als import CodedALSError, Model
from coded_als.base.arrays import Array
from coded_als.recommenders.recommender import KINDS
from tests.recommenders.behaviour import RATINGS, Behaviour
from tests.recommenders.favourites import Favourites, train_favourites
from tests.support.processes import ROOT

ON_START = """
import sys
from tests.recommenders.favourites import train_favourites
if "master_service" in sys.orig_argv:
    train_favourites()
"""


class TestFactorPair(Behaviour):
    options = {"rank": 4, "precision": "float64", "tolerance": 1e-12}  # noqa: RUF012

    def scores_by_definition(self, model, history):
        row = np.array([history.get(item, 0) for item in model.item_ids])
        return model.item_factors @ np.linalg.lstsq(model.item_factors, row)[0]


class TestLearnt(Behaviour):
    options = {"learn": {}, "time": "none"}  # noqa: RUF012

    def boosted(self, score, factor):
        return score + np.log(factor)

    def scores_by_definition(self, model, history):
        """An explanation scores one item alone, by other arithmetic than a list."""
        return [model.explain_for_history(history, item).score for item in model.item_ids]


class TestFavourites(Behaviour):
    options = {"rank": 1}  # noqa: RUF012

    @pytest.fixture(scope="class")
    @classmethod
    def kind(cls, tmp_path_factory):
        """Python imports `sitecustomize` as it starts, so every service knows the kind."""
        folder = tmp_path_factory.mktemp("kind")
        (folder / "sitecustomize.py").write_text(ON_START)
        with pytest.MonkeyPatch.context() as patch:
            patch.setenv("PYTHONPATH", f"{folder}{os.pathsep}{ROOT}")
            train_favourites(patch.setattr)
            yield

    def scores_by_definition(self, model, history):
        favourite = max(model.item_ids, key=lambda item: history.get(item, 0))
        takers = RATINGS.filter(item=favourite)["user"].implode()
        counts = dict(RATINGS.filter(RATINGS["user"].is_in(takers))["item"].value_counts().rows())
        return np.linspace(0.5, 0, 30) + [counts.get(item, 0) for item in model.item_ids]

    def test_what_needs_vectors_is_refused_with_the_cause(self, model):
        with pytest.raises(CodedALSError, match="no vectors"):
            model.similar_items("i1")
        with pytest.raises(CodedALSError, match="'favourites' cannot explain"):
            model.explain_for_history(["i1"], "i2")

    def test_a_program_without_the_kind_asks_for_an_upgrade(self, model, tmp_path, monkeypatch):
        model.save(tmp_path / "model.npz")
        monkeypatch.delitem(KINDS, "favourites")
        with pytest.raises(CodedALSError, match="kind 'favourites'; upgrade"):
            Model.load(tmp_path / "model.npz")


def test_an_array_must_say_what_it_has_a_row_for():
    with pytest.raises(TypeError, match=r"Careless\.visits must be typed PerUser"):

        @dataclass(frozen=True, kw_only=True)
        class Careless(Favourites):
            kind = "careless"
            visits: Array

    assert "careless" not in KINDS
