"""The signals of a learnt model, one in each module. `base` says what a signal does.

A new signal is a module here, with an entry in `SIGNALS`, and in `SignalArrays` if it has arrays.
"""

from dataclasses import dataclass

from coded_als.recommenders.learnt.signals.activity import Activity
from coded_als.recommenders.learnt.signals.base import Signal
from coded_als.recommenders.learnt.signals.factors import FactorArrays, Factors
from coded_als.recommenders.learnt.signals.follows import Follows, FollowsArrays
from coded_als.recommenders.learnt.signals.own_items import OwnItems, OwnItemsArrays
from coded_als.recommenders.learnt.signals.same_basket import SameBasket, SameBasketArrays
from coded_als.recommenders.learnt.signals.same_users import SameUsers, SameUsersArrays
from coded_als.recommenders.learnt.signals.trends import Trends, TrendsArrays

# In the order in which they offer candidates, and in which the ranker has their features.
SIGNALS: list[type[Signal]] = [OwnItems, Factors, Follows, SameBasket, SameUsers, Trends, Activity]


@dataclass(frozen=True, kw_only=True, eq=False)
class SignalArrays(
    OwnItemsArrays, FactorArrays, FollowsArrays, SameBasketArrays, SameUsersArrays, TrendsArrays
):
    """The arrays that the signals add to a model."""
