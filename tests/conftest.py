import os

# Numba's and BLAS's threads only get in the way of parallel test workers.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import pytest
from hypothesis import settings

from hard_target_suite import recorded_warnings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture
def messages():
    """The warnings that reach PyMC's logger."""
    with recorded_warnings() as recorded:
        yield recorded
