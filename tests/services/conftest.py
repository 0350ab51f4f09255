"""Each fixture starts a server for the tests of one file, or skips them if it isn't installed."""

import pytest

from tests.services import servers
from tests.services.program import Program


def _serving(start):
    try:
        with start() as service:
            yield service
    except servers.NotInstalledError as error:
        pytest.skip(str(error))


@pytest.fixture(scope="module")
def postgres():
    yield from _serving(servers.postgres)


@pytest.fixture(scope="module")
def s3():
    yield from _serving(servers.s3)


@pytest.fixture(scope="module")
def hdfs():
    yield from _serving(servers.hdfs)


@pytest.fixture(params=["s3", "hdfs"])
def store(request):
    return request.getfixturevalue(request.param)


@pytest.fixture
def program(store):
    with Program(store) as running:
        yield running
