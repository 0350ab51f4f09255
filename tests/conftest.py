from pathlib import Path

import pytest

SHARED = Path(__file__).resolve().parents[2] / "shared" / "data"


def _shared(name):
    if not (SHARED / name).is_dir():
        pytest.skip(f"the data set ../shared/data/{name} is absent")
    return SHARED / name


@pytest.fixture(scope="session")
def online_retail():
    return _shared("online_retail")


@pytest.fixture(scope="session")
def utilities():
    return _shared("utilities")


@pytest.fixture(scope="session")
def spark():
    from fairalloc.spark import start_spark

    session = start_spark({"spark.master": "local[2]", "spark.sql.shuffle.partitions": "2"})
    yield session
    session.stop()
