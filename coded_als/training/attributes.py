"""Learns how the items' vectors follow from their attributes, by ridge regression."""

import itertools
import json
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array

from coded_als.base.arrays import Array
from coded_als.base.errors import Problem
from coded_als.base.texts import rows_in
from coded_als.catalog.attributes import Attributes, terms_of
from coded_als.catalog.conditions import number_of
from coded_als.catalog.table import Catalog
from coded_als.data.sparse import Sparse
from coded_als.recommenders.factors import FactorPair
from coded_als.recommenders.factors.fold_in import unit_parts

Table = tuple[Array, Catalog]  # an item table: the ids of its rows, and their cells
_MOST_TERMS = 20_000
_USUAL_TERMS = 4  # if a column's cells have more terms on average, each term weighs less
_RANGES = 16  # a column of numbers is cut into this many quantile ranges
_PENALTIES = 300, 100, 30, 10, 3, 1, 0.3
_STEPS = 30  # of conjugate gradients
_PROBED_FACTORS = 32  # the penalty is chosen on this many first factors and the bias, to save time


class NoSharedTerms(Problem):
    """The attributes tell nothing, since no two of the trained items have a term in common."""


def columns_meant(names: Sequence[str], columns: Sequence[str] | None) -> list[str]:
    """Return the table's columns that `attributes` names, alone or separated by commas."""
    if columns is None:
        raise Problem("attributes names columns of an item table; give one as items (--items FILE)")
    table = replace(Catalog.empty(0), columns=np.array(columns, str))
    meant = []
    for given in names:
        for name in [given] if table.find(given) is not None else given.split(","):
            if (place := table.find(name.strip())) is None:
                raise Problem(
                    f"attributes names {name!r:.60}, and the item table's columns are "
                    + ", ".join(map(repr, columns[:30]))
                )
            meant.append(columns[place])
    return list(dict.fromkeys(meant))


def with_attributes(model: FactorPair, table: Table) -> FactorPair:
    """Return the model with its table, and with `Attributes` fitted to its `item_parameters`."""
    ids, catalog = table[0], table[1].for_items(table[0], model.item_ids)
    names = columns_meant(model.training.options.attributes or (), catalog.columns.tolist())
    inputs = unit_parts(model) if model.objective.is_linear else None
    model = replace(model, catalog=catalog, item_inputs=inputs)
    rated = np.flatnonzero(model.item_counts)
    blank, strengths = _terms(catalog, names, rated)
    terms = list(blank.terms(catalog, rated))
    flat, starts = np.array([*itertools.chain(*terms)], int), np.cumsum([0, *map(len, terms)])
    features = csr_array((strengths[flat], flat, starts), (len(rated), len(strengths)))
    if not features.nnz:
        raise NoSharedTerms(
            f"no two items with entries share a value or a word in {', '.join(map(repr, names))}; "
            f"name other attributes, or check that the table's ids, such as {str(ids[0])!r}, match"
        )
    weights = _regression(model, features, rated).astype(model.item_factors.dtype)
    weights[:-1] *= strengths[:, None]
    return replace(model, attribute_columns=blank.columns, attribute_weights=weights)


def with_prior(model: FactorPair, prior_weight: float) -> FactorPair:
    """Return the model with each item's vector blended with the one that its attributes predict.

    The prediction weighs `prior_weight`, and the trained vector weighs the item's count of entries.
    """
    if not prior_weight:
        return model
    assert model.attributes
    assert model.catalog
    parameters, rows = model.item_parameters(), np.arange(len(model.item_ids))
    guessed = model.attributes.predict(model.catalog, rows)
    shares = guessed.any(axis=1) * prior_weight / (prior_weight + model.item_counts)
    # Any `item_inputs` stay as they are, since the users' vectors are sums of them.
    scored = np.r_[: model.item_factors.shape[1], -1]
    parameters[:, scored] += shares[:, None] * (guessed - parameters)[:, scored]
    return model.with_item_parameters(parameters)


def with_new_items(model: FactorPair, table: Table) -> FactorPair:
    """Return the model with all the table's items. Those without entries get vectors."""
    ids, catalog = table
    model = model.with_items(ids[rows_in(model.item_ids, ids) < 0].tolist())
    model = replace(model, catalog=catalog.for_items(ids, model.item_ids))
    return model.with_attributes_of(np.arange(len(model.item_ids)))


def _terms(catalog: Catalog, names: list[str], rows: Array) -> tuple[Attributes, Array]:
    """Return `Attributes` without weights yet, and each term's strength as a feature.

    A term is kept if two or more of these items have it. The words of a long text get less
    strength, or they would drown the other columns.
    """
    columns, strengths = {}, list[float]()
    for name in names:
        texts = Counter(filter(None, catalog.texts(name, rows)))
        numbers = [number for text in texts.elements() if (number := number_of(text)) is not None]
        is_numeric = len(set(numbers)) > _RANGES / 2 and len(numbers) > 0.9 * texts.total()
        quantiles = np.arange(1, _RANGES) / _RANGES
        cuts = np.quantile(numbers, quantiles, method="lower").tolist() if is_numeric else []
        edges, found = sorted(set[float](cuts)), Counter[str]()
        for text, count in texts.items():
            found.update(dict.fromkeys(sorted(terms_of(text, edges)), count))
        kept = {term: n for term, n in found.most_common(_MOST_TERMS // len(names)) if n > 1}
        columns[name] = {"edges": edges, "terms": list(kept)}
        each = sum(kept.values()) / max(1, texts.total())
        strengths += [(_USUAL_TERMS / max(each, _USUAL_TERMS)) ** 0.5] * len(kept)
    stored = np.frombuffer(json.dumps(columns).encode(), np.uint8)
    return Attributes(stored, np.zeros(0)), np.array(strengths, np.float32)


def _regression(model: FactorPair, features: Sparse, rated: Array) -> Array:
    """Return `Attributes.weights`. A fifth of the items, left out at first, choose the penalty."""
    targets, rank = model.item_parameters()[rated].astype(np.float32), model.item_factors.shape[1]
    is_tested = np.random.default_rng(0).permutation(len(rated)) % 5 == 4
    some = targets[:, np.r_[: min(rank, _PROBED_FACTORS), -1]]

    def error(penalty: float) -> float:
        weights = _ridge(features[~is_tested], some[~is_tested], penalty)
        return float(
            np.sum((features[is_tested] @ weights[:-1] + weights[-1] - some[is_tested]) ** 2)
        )

    weights = _ridge(features, targets, min(_PENALTIES, key=error))
    if not model.objective.predicts_ratings:
        # A regression shrinks towards the mean, so a new item would never outscore an old one.
        guessed = features @ weights[:-1, :rank] + weights[-1, :rank]
        real, guess = (np.linalg.norm(v, axis=1).mean() for v in (targets[:, :rank], guessed))
        weights *= real / (guess or 1)
    return weights


def _ridge(features: Sparse, targets: Array, penalty: float) -> Array:
    """Return the weights, and the intercept below them, by conjugate gradients for each column."""
    means, mean = features.mean(axis=0).astype(np.float32), targets.mean(axis=0)
    residual = features.T @ (targets - mean)
    diagonal = ((features**2).sum(axis=0) + penalty).astype(np.float32)[:, None]
    weights, direction, before = np.zeros_like(residual), np.zeros_like(residual), np.ones(1)
    for _ in range(_STEPS):
        size = np.einsum("ij,ij->j", residual, scaled := residual / diagonal)
        direction = scaled + (size / before).astype(np.float32) * direction
        image = features.T @ (features @ direction - means @ direction) + penalty * direction
        step = size / np.einsum("ij,ij->j", direction, image).clip(min=1e-30)
        weights += step * direction
        residual -= step * image
        before = size.clip(min=1e-30)
    return np.vstack([weights, mean - means @ weights])
