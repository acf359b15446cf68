import os

import pytest

pytest.register_assert_rewrite("tests.support", "tests.deployment.compose")

# Two test processes and their clusters share the cores, where BLAS threads only get in the way.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
