"""Solvers of the `full` objective: ‖R − UVᵀ‖² + λ(‖U‖² + ‖V‖²), with absent cells as 0.

R is m×n and taken tall (transposed if m < n), so l = min(m, n) is its width, D = RᵀR is l×l, and
B is the l×d factor of the shorter side, for the rank d. A solver asks for products and knows
nothing of who computes them.
"""

from coded_als.internal.arrays import Array

State = dict[str, Array]  # all that a solver carries from one iteration to the next
