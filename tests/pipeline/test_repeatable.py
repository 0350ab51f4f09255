"""Jobs in a Spark of their own."""

import subprocess
import sys

import pandas as pd
import pytest

from fairalloc.onboarding.marketplace import Marketplace, write_marketplace
from tests.pipeline.published import check_full_share, manifest_of, table
from tests.pipeline.shop import run


def run_apart(config, *overrides):
    command = [sys.executable, "-m", "fairalloc", "run", "--config", config, "--set", *overrides]
    subprocess.run(command, check=True, timeout=600)


def test_cores_partitions_and_file_order_change_no_list(spark, shop, tmp_path):
    sharded = "clusters.k=auto", "allocation.task_memory_mb=1", "rules.max_per_category=2"
    assert run(shop, tmp_path / "two", *sharded) == 0
    assert manifest_of(tmp_path / "two")["clusters"]["shards"] > 1
    shuffled = pd.read_parquet(shop.with_name("purchases.parquet")).sample(frac=1, random_state=0)
    (tmp_path / "log").mkdir()
    for part in range(5):
        shuffled[part::5].to_parquet(tmp_path / "log" / f"{part}.parquet", index=False)
    run_apart(
        shop,
        *sharded,
        f"purchases.path={tmp_path}/log",
        f"output.path={tmp_path}/one",
        "spark.master=local[1]",
        "spark.sql.shuffle.partitions=7",
        "spark.sql.adaptive.enabled=true",
        "spark.sql.execution.arrow.maxRecordsPerBatch=33",
    )
    for name in "allocations", "products", "metrics":
        pd.testing.assert_frame_equal(
            table(tmp_path / "one", name), table(tmp_path / "two", name), check_exact=True
        )


@pytest.mark.spark
def test_no_table_of_shards_and_products_goes_to_the_driver(tmp_path):
    write_marketplace(Marketplace(900, 10_000, 3_000, clicks=0, newcomers=0), tmp_path)
    config = tmp_path / "settings.toml"
    config.write_text(
        f"purchases.path = '{tmp_path}/purchases'\ncatalog.path = '{tmp_path}/catalog'\n"
        "expertise = { factors = 4, iterations = 1 }\nclusters.k = 2\n"
        "allocation = { algorithm = 'seal', exposure_share = 1, task_memory_mb = 1 }"
    )
    run_apart(config, f"output.path={tmp_path}/out", "spark.driver.maxResultSize=2m")
    assert manifest_of(tmp_path / "out")["clusters"]["shards"] * 10_000 * 4 > 2 * 2**20
    check_full_share(tmp_path / "out")
