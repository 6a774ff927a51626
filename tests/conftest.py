import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

import ndre  # loads both BLAS libraries before they are limited
from oracles import without_dense_fallback

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="session")
def one_blas_thread():
    """The tests run in two processes already."""
    with threadpool_limits(1):
        yield


@pytest.fixture(autouse=True)
def own_registry(monkeypatch):
    """What one test registers, no other sees."""
    monkeypatch.setattr(ndre.registry, "_registered", dict(ndre.registry._registered))


@pytest.fixture
def as_if_large():
    """For a test of the default's projection, where a small problem stands for a large one."""
    with without_dense_fallback():
        yield
