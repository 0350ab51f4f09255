import subprocess
import sys

import pandas as pd

from tests.job.published import table


def test_cores_partitions_and_file_order_change_no_list(published, shop, tmp_path):
    shuffled = pd.read_parquet(shop.with_name("purchases.parquet")).sample(frac=1, random_state=0)
    (tmp_path / "log").mkdir()
    for part in range(5):
        shuffled[part::5].to_parquet(tmp_path / "log" / f"{part}.parquet", index=False)
    overrides = [
        "clusters.k=auto",
        f"purchases.path={tmp_path}/log",
        f"output.path={tmp_path}/out",
        "spark.master=local[1]",
        "spark.sql.shuffle.partitions=7",
        "spark.sql.adaptive.enabled=false",
        "spark.sql.execution.arrow.maxRecordsPerBatch=33",
    ]
    command = [sys.executable, "-m", "fairalloc", "run", "--config", shop, "--set", *overrides]
    subprocess.run(command, check=True, timeout=600)
    for name in "allocations", "products":
        pd.testing.assert_frame_equal(
            table(tmp_path / "out", name), table(published, name), check_exact=True
        )
