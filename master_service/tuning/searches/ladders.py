"""What the searches of all objectives go by."""

from master_service.training.prepare import Prepared
from master_service.tuning.lab import Options


def doubling_ranks(data: Prepared, most: int) -> list[int]:
    """Return the powers of two up to `most` that are below the data's shorter side."""
    return [2**n for n in range(most.bit_length()) if 2**n < max(2, data.workload.side)]


def safe_rank(data: Prepared) -> int:
    """Return a rank that the data can fill: 64, or less if a side is short or entries are few."""
    most = min(64, data.workload.side // 8, int((len(data.values) / 16) ** 0.5))
    return doubling_ranks(data, max(1, most))[-1]


def value_choices(data: Prepared, stated: Options) -> list[Options]:
    """Return the ways to take the values that are worth a trial for ranking, the safest first."""
    if "binary" in stated and (stated["binary"] or "transform" in stated):
        return [{}]
    plain: Options = {}
    ones, log = plain | {"binary": True}, plain | {"transform": "log"}
    lowest, highest = float(data.values.min()), float(data.values.max())
    if lowest == highest > 0:
        choices = [ones, plain]
        return [next(c for c in choices if _agrees(c, stated))]
    # Where every cell has a value, or some are dislikes, having an entry does not say enough.
    has_all_cells = data.workload.is_dense
    choices = (
        [plain, log] if has_all_cells else [plain, log, ones] if lowest < 0 else [ones, log, plain]
    )
    return [choice for choice in choices if _agrees(choice, stated)]


def with_values(options: Options, choice: Options) -> Options:
    """Return the options with this way to take the values in place of their own."""
    return options | {"binary": False, "transform": "none"} | choice


def _agrees(choice: Options, stated: Options) -> bool:
    if choice.get("binary"):
        return "binary" not in stated and stated.get("transform", "none") == "none"
    return not choice or "transform" not in stated


def two_digits(number: float) -> float:
    """Return the number rounded, so that the options that win are easy to read and to type."""
    return float(f"{number:.2g}")
