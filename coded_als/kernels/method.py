"""What the kernels can be asked for. These values travel from a family to a worker unchanged."""

from typing import Literal

from pydantic import BaseModel, Field

Operation = Literal["times", "transposed_times", "gram", "transposed_gram"]


class Method(BaseModel, frozen=True, extra="forbid", allow_inf_nan=False):
    """Says how each row's vector is solved for. `gradient_loop` has the loss.

    A half-step sends small arrays with it. A coordinate's penalty is `flat`, plus `per_entry` times
    the row's count of entries. The optional matrices `white` and `back` change the basis: the fixed
    vectors are multiplied by `white` and the guess by `back`, and the penalties apply there.
    """

    values: Literal["ratings", "confidences"] = Field(
        "ratings", description="Whether a value is fitted, or says how much its cell weighs."
    )
    alpha: float = Field(0, ge=0, description="For confidences: the weight of a value of 1.")
    mean: float = Field(0, description="For ratings: what every prediction starts from.")
    steps: int = Field(ge=1, le=2000, description="Conjugate-gradient steps for each row.")
    has_bias: bool = Field(False, description="Whether a vector's last coordinate is its bias.")
    nonnegative: bool = False

    @property
    def is_preconditioned(self) -> bool:
        """Whether the residual is divided by the penalty, which dominates among confidences."""
        return self.values == "confidences"
