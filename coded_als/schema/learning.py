"""The API's description of what `learn` is asked, and of what it reports."""

from pydantic import Field

from coded_als.schema.base import Document, Request
from coded_als.schema.metrics import Evaluation
from coded_als.schema.options import JobOptions

# The job options that `learn` heeds. It chooses those of the factors itself.
LEARN_OPTIONS = (
    *("next", "horizon", "cutoff", "repeats", "holdout", "split", "seed", "attributes"),
    *("stragglers", "scheme", "h", "precision"),
)
# The dampings are those that `tune` starts from.
# The iterations only tell the planner about how many vectors are multiplied.
_FACTORS = {"binary": True, "user_damping": 0.4, "item_damping": 0.3, "max_iterations": 4}
_MOST_RANK = 256


class Learn(Request):
    """Asks for a learnt model: signals that offer candidates, and a ranker. It may be empty."""

    repeats: bool | None = None
    """Whether repeat purchases count. By default as the job states, or as the data suggests."""


class SignalGain(Document):
    """What one signal adds to a learnt model."""

    name: str
    """The signal's name."""
    gain: float | None = None
    """The share of the validation NDCG that is lost if the ranker cannot see this signal."""


class Learning(Document):
    """What `learn` decided, and how its model did on events that it had not seen."""

    order: bool
    """Whether users' events come in an order."""
    baskets: bool
    """Whether users take several items together."""
    repeats: bool
    """Whether lists have the items that a user had before."""
    question: str
    """What the ranker learnt to foretell, in words."""
    queries: int
    """How many validation queries it had to learn from."""
    rule: str | None = None
    """The signal that alone ranks the items, if there was too little to learn anything better."""
    signals: list[SignalGain] = Field(default_factory=list)
    """The model's signals, with what each adds."""
    metrics: Evaluation | None = None
    """On the newest held-out events of the users whom the ranker did not learn from."""


def factor_options(options: JobOptions, users: int, items: int) -> JobOptions:
    """Return the options of the factorization within a learnt model."""
    # At a rank near the matrix's own, the factors would only repeat each history.
    rank = max(1, min(_MOST_RANK, min(users, items) // 4))
    given = options.model_dump(include=set(LEARN_OPTIONS))
    given["precision"] = "float32" if options.precision == "auto" else options.precision
    return JobOptions.model_validate(given | _FACTORS | {"rank": rank})
