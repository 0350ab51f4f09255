"""The choices that are made before Spark starts."""

import pandas as pd
import pytest

from fairalloc.engine import defaults
from fairalloc.engine.small import is_small
from fairalloc.settings.load import load_settings
from tests.runs.inputs import write_inputs


@pytest.mark.parametrize(
    ("override", "small"),
    [
        ("seed=1", True),
        ("clicks.path={}/purch*/*.parquet", True),
        ("clicks.path={}/many.parquet", False),
        ("clicks.path={}/long.csv", False),
        ("purchases.join=[{{path='{}/many.parquet', on='a'}}]", False),
        ("expertise.path={}/many.parquet", False),
        ("clicks.path={}/absent", False),
        ("clicks.path=hdfs:///clicks", False),
        ("clicks.table=shop.clicks", False),
    ],
)
def test_an_input_is_small_if_all_of_it_is_local_and_short(tmp_path, override, small):
    pd.DataFrame({"a": [0] * 700_000}).to_parquet(tmp_path / "many.parquet")  # a few kilobytes
    with (tmp_path / "long.csv").open("wb") as file:
        file.truncate(50_000_000)
    assert is_small(load_settings(write_inputs(tmp_path), [override.format(tmp_path)])) is small


def test_only_a_postgresql_catalogue_without_a_fetch_size_gets_one():
    urls = {"a": "postgresql", "b": "postgresql", "c": "mysql"}
    given = {f"spark.sql.catalog.{name}.url": f"jdbc:{kind}://db/" for name, kind in urls.items()}
    chosen = defaults.jdbc(given | {"spark.sql.catalog.b.fetchSize": "5"})
    assert list(chosen) == ["spark.sql.catalog.a.fetchsize"]


def test_cluster_mode_warns_unless_the_driver_has_overhead(caplog, pytestconfig):
    lines = (pytestconfig.rootpath / "conf" / "spark-defaults.conf").read_text().splitlines()
    ours = dict(line.split() for line in lines if not line.startswith("#"))
    defaults.warn_of_driver_memory({"spark.submit.deployMode": "cluster"} | ours)
    defaults.warn_of_driver_memory({"spark.submit.deployMode": "client"})
    assert not caplog.messages
    defaults.warn_of_driver_memory({"spark.submit.deployMode": "cluster"})
    assert "spark.driver.memoryOverhead=4g" in caplog.text


def test_a_key_is_late_only_if_the_launcher_acts_on_it_and_had_another_value(caplog):
    launched = {"spark.driver.memory": "3g", "spark.jars": "file:///lib/a.jar,file:///lib/b.jar"}
    in_force = {"spark.driver.memory": "3g", "spark.jars": "lib/b.jar"}
    defaults.warn_of_late_keys(in_force | {"spark.executor.memory": "9g"}, launched)
    assert not caplog.messages
    late = {"spark.driver.memory": "4g", "spark.jars": "c.jar", "spark.jars.packages": "a:b:1"}
    defaults.warn_of_late_keys(late, launched)
    assert ", ".join(late) in caplog.text
