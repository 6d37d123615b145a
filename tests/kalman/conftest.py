import pytest
import scipy.linalg  # noqa: F401  (loads the BLAS that JAX calls, so that it is limited too)
from threadpoolctl import threadpool_limits


@pytest.fixture(scope="module", autouse=True)
def one_blas_thread():
    """On a busy machine, BLAS threads wait for each other far longer than these small matrices take."""
    with threadpool_limits(1):
        yield
