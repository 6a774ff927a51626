import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

import ndre  # noqa: F401  (loads both BLAS libraries before they are limited)

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="session")
def one_blas_thread():
    """The tests run in two processes already."""
    with threadpool_limits(1):
        yield
