"""A real Iceberg table, partitioned by day. `test_spark_releases.py` runs this on Spark 3.5."""

import datetime
import shutil
import tomllib

import pandas as pd
import pytest

from fairalloc import run_job
from fairalloc.cli import main
from fairalloc.engine.session import start_spark
from fairalloc.inputs.read import read_inputs
from fairalloc.settings.inputs import InputSettings
from tests.runs.inputs import SHORT_LIVED_JVM
from tests.services.servers import INSTALLED

pytestmark = pytest.mark.spark

TABLE, DAYS = "lake.shop.orders", 30


@pytest.fixture
def lake(tmp_path):
    [jar] = (INSTALLED / "iceberg" / "jars").iterdir()
    properties = {
        "spark.master": "local[2]",
        "spark.sql.shuffle.partitions": "2",
        "spark.driver.extraJavaOptions": SHORT_LIVED_JVM,
        "spark.driver.extraClassPath": str(jar),
        "spark.sql.extensions": "org.apache.iceberg.spark.extensions.IcebergSparkSessionExtensions",
        "spark.sql.catalog.lake": "org.apache.iceberg.spark.SparkCatalog",
        "spark.sql.catalog.lake.type": "hadoop",
        "spark.sql.catalog.lake.warehouse": str(tmp_path / "lake"),
    }
    session = start_spark(properties, small=True)
    yield session
    session.stop()


def test_a_run_reads_the_live_rows_of_its_days_in_one_snapshot(lake, tmp_path, pytestconfig):
    log = pd.read_csv(pytestconfig.rootpath / "examples/tutorial/orders.csv")
    log.columns = ["order_date", "customer_id", "sku", "qty", "unit_price"]
    days = pd.to_datetime(log.order_date)
    age = (days.max() - days).dt.days + 1
    log["order_date"] = [datetime.date.today() - datetime.timedelta(one) for one in age]
    log = log[age <= 2 * DAYS].query("qty > 0")
    lake.createDataFrame(log).createOrReplaceTempView("log")
    lake.sql(
        f"CREATE TABLE {TABLE} USING iceberg PARTITIONED BY (days(order_date)) "
        "TBLPROPERTIES ('write.delete.mode' = 'merge-on-read') AS SELECT * FROM log"
    )
    lake.sql(f"DELETE FROM {TABLE} WHERE customer_id = 'kofi'")
    assert lake.table(f"{TABLE}.delete_files").count()  # so the data files still hold those rows

    assert main(["init", TABLE, "--config", str(tmp_path / "a.toml")]) == 0
    purchases = tomllib.loads((tmp_path / "a.toml").read_text())["purchases"]
    assert (purchases["table"], purchases["exclude_products"]) == (TABLE, ["POST"])
    purchases["history_days"] = DAYS

    # A run that opened a day long before its window would now fail.
    first = datetime.date.today() - datetime.timedelta(DAYS)
    folders = (tmp_path / "lake/shop/orders/data").iterdir()
    old = [one for one in folders if one.name[-10:] < str(first - datetime.timedelta(7))]
    assert len(old) > 10
    for folder in old:
        shutil.rmtree(folder)
    live = log.query("customer_id != 'kofi' and sku != 'POST' and order_date >= @first")
    settings = {"purchases": purchases, "output": {"path": str(tmp_path / "out")}}
    settings |= {"allocation": {"min_products": 5}, "expertise": {"factors": 4, "iterations": 2}}
    run = run_job(settings, lake)
    assert run.manifest["inputs"]["purchases"]["rows_used"] == len(live)
    assert set(run.allocations.reseller_id) == set(live.customer_id)

    # The table is written while a run has it open, and that run then reads it again.
    shown = {"table": TABLE, "columns": {"time": "order_date"}}
    inputs = read_inputs(lake, InputSettings(purchases=purchases, impressions=shown))
    lake.sql(f"INSERT INTO {TABLE} SELECT * FROM log WHERE order_date >= '{first}'")
    inputs.release()
    assert inputs.purchases.count() == len(live)
    since = (first - datetime.date(1970, 1, 1)).days
    assert inputs.impressions(since, inputs.purchases).views["views"].sum() == len(live)
    assert read_inputs(lake, InputSettings(purchases=purchases)).purchases.count() > len(live)
