"""What the model families are built from. It knows no family, no job and no network.

objective     the base class of a family's options and traits
prepared      the entries that a job trains on, and the views of them that backends take
context       what a trainer is given, and the loop that iterates and checkpoints
backend       the protocol of the heavy arithmetic; `local` implements it in this process
scaled        the matrix that a linear family multiplies by
basis         the orthonormal vectors of the Lanczos solver, which a backend may keep on workers
alternation   alternating least squares, for a family that solves row by row
row_check     tests a solved row without solving it again
searching     the base class of a family's search
algebra       d×d algebra that stays finite when a matrix is singular
"""
