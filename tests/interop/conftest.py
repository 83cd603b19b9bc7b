import pytest

from tests.support.site import Site


@pytest.fixture
def site(network):
    with Site(network) as site:
        yield site
