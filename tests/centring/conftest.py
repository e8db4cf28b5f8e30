"""These tests call the steps directly, outside the job's own limit on BLAS."""

import pytest
from threadpoolctl import threadpool_limits


@pytest.fixture(autouse=True, scope="module")
def _one_blas_thread():
    """Tables are cached. Several threads would round them otherwise, and so change later jobs in this process."""
    with threadpool_limits(1):
        yield
