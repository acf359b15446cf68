"""A kind of model that the product does not know: no factors, and one array with a row per user.

It recommends what was taken together with the user's favourite item.
"""

from dataclasses import dataclass

import numpy as np

from coded_als.recommenders.recommender import PerUser, Recommender, Scores, Shared


@dataclass(frozen=True, kw_only=True, eq=False)
class Favourites(Recommender):
    kind = "favourites"

    favourites: PerUser  # the row of the item that the user valued most
    together: Shared  # items × items

    def score(self, users, barred, include_seen=True):
        return Scores(self.together[self.favourites[users]])

    def fold_in(self, history):
        values = np.nan_to_num(history.values, nan=1)
        return {"favourites": history.items[values == values.max()].min()}


def from_histories(model):
    """Return `Favourites` for the users, items and histories of any other model."""
    histories = [model.history(user) for user in range(len(model.user_ids))]
    taken = np.array([np.isin(np.arange(len(model.item_ids)), h.items) for h in histories], float)
    shared = {name: getattr(model, name) for name in Recommender.__dataclass_fields__}
    return Favourites(
        **{name: value for name, value in shared.items() if name != "kind"},
        favourites=np.array([h.items[h.values.argmax()] for h in histories]),
        together=taken.T @ taken + np.linspace(0.5, 0, taken.shape[1]),  # which leaves no ties
    )


def train_favourites(patch=setattr):
    """Have this process's jobs give `Favourites`, since no job option asks for them."""
    from coded_als.jobs import run

    build = run.build_model
    patch(run, "build_model", lambda *given: from_histories(build(*given)))
