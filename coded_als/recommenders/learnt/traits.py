"""What `learn` has found out about its data."""

from pydantic import BaseModel


class Traits(BaseModel, frozen=True):
    """Decides which signals and features a learnt model has. It is stored as JSON."""

    has_order: bool  # users' events come one after another
    has_clock: bool  # and the times are real ones, not just the order of the rows
    has_baskets: bool
    has_values: bool
    has_attributes: bool
    repeats: bool
    basket_gap: float  # events of a history that are this close, in seconds, share a basket
    span: float  # the time that the events cover
    now: float  # when the training events end
