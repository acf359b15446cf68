"""What a signal is, and what it is given."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Protocol

from coded_als.base.arrays import Array
from coded_als.recommenders.learnt.histories import Histories
from coded_als.recommenders.learnt.traits import Traits

if TYPE_CHECKING:
    from coded_als.kernels.neighbours import Cooccurrence
    from coded_als.kernels.top import Ranked
    from coded_als.recommenders.factors import FactorPair
    from coded_als.recommenders.learnt import Learnt
    from coded_als.recommenders.learnt.timelines import Timelines


class Material(Protocol):
    """The events that signals are made from, and the heavy work that a cluster can do for them."""

    timelines: "Timelines"
    traits: Traits

    @property
    def item_counts(self) -> Array:
        """How many users took each item."""

    def factors(self) -> "FactorPair":
        """Return a pair of factors for these events, with any cold-start items after the others."""

    def nearest(self, groups: "Cooccurrence") -> "Ranked":
        """Return each item's nearest neighbours."""


class Candidates(NamedTuple):
    """The items that a batch of histories has been offered."""

    items: Array  # histories × candidates, with -1 in empty places
    places: Array  # histories × all items: each item's place among the candidates, or below 0


@dataclass(frozen=True)
class Signal(ABC):
    """One source of candidates and of features. An instance reads one batch of histories.

    A feature of an item must not depend on the other candidates, or filters would change scores.
    """

    model: "Learnt"
    histories: Histories

    name: ClassVar[str]

    @staticmethod
    def applies(traits: Traits) -> bool:
        return True

    @staticmethod
    def make(material: Material) -> dict[str, Any]:
        """Return the signal's arrays, by the names of the fields that it adds to a model."""
        return {}

    def offers(self) -> Sequence[tuple[Array, int]]:
        """Return scores for all items, each with how many of the best to make candidates.

        The scores have a row for each history, or one row for all.
        """
        return ()

    @abstractmethod
    def features(self, candidates: Candidates) -> Sequence[Array]:
        """Return arrays with a row for each history, and one column or one for each candidate.

        Several features may be stacked in one array. The first is the signal's main one,
        which can rank the items by itself.
        """

    @abstractmethod
    def words(self, item: int, title: Callable[[int], str]) -> str:
        """Say what the signal knows of an item, for the first history."""
