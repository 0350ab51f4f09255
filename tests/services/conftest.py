"""Each fixture starts a server for the tests of one file, or skips them if it isn't installed."""

import pytest

from tests.services import servers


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
