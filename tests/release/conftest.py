import pytest
from release_support import RELEASES, since


@pytest.fixture(scope="module", params=RELEASES, ids=str)
def release(request):
    """Each release in turn."""
    return request.param


@pytest.fixture(scope="module", params=since("0.2.0"), ids=str)
def later_release(request):
    """Each release from 0.2.0 on, which added fits, complex systems and `--state`."""
    return request.param
