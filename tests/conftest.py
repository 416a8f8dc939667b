import pytest
from hypothesis import settings

from tests.support.service import Service, small_scan

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def service(tmp_path_factory):
    """Shared by the tests that leave it running."""
    with Service(tmp_path_factory.mktemp("service")) as running:
        yield running


@pytest.fixture
def own_service(tmp_path):
    with Service(tmp_path) as running:
        yield running


@pytest.fixture(scope="session")
def complete(service):
    """A finished session of the small scan."""
    return service.finish(service.create(), small_scan())
