import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from fairalloc.engine.storage import ArrowStorage
from fairalloc.errors import InputError
from fairalloc.runs.run import load_run, open_run
from fairalloc.runs.verify import verify_run
from tests.runs.small import make, publish


def test_a_run_opens_by_output_path_folder_or_uri(tmp_path):
    out, small = tmp_path / "my out", make()
    folder = publish(out, 1, small).folder
    arrow = open_run(ArrowStorage(out.as_uri()))
    for run in load_run(out), load_run(folder), load_run(out.as_uri()), arrow:
        for name in ("allocations", "resellers", "products"):
            pd.testing.assert_frame_equal(
                getattr(run, name),
                small.tables[name].astype({"max_resellers": float} if name == "products" else {}),
            )
        assert run.metrics.cluster_id.isna().sum() == 1
        assert verify_run(run) == []


def test_an_object_store_is_opened_without_a_jvm():
    # Nothing is fetched until a file is read.
    uri = "s3a://key:secret@bucket/out?region=eu-west-1&endpoint_override=127.0.0.1:9"
    program = (
        "import sys; from fairalloc.engine.storage import open_storage;"
        "print(open_storage(sys.argv[1]).describe('runs'), 'py4j' in sys.modules)"
    )
    alone = os.environ | {"AWS_EC2_METADATA_DISABLED": "true"}
    printed = subprocess.check_output([sys.executable, "-c", program, uri], text=True, env=alone)
    assert printed == "s3://***@bucket/out/runs False\n"


@pytest.mark.parametrize(("link", "rank"), [("sigmoid", 3), ("clip", 3), ("clip", 0)])
def test_expertise_and_utility_follow_the_format(tmp_path, link, rank):
    small = make(link=link, rank=rank)
    publish(tmp_path, 1, small)
    run = load_run(tmp_path)
    ids = [*small.expertise.index[::-1], "7"]
    expected = small.expertise.loc[ids].rename_axis(index="reseller_id", columns="product_id")
    pd.testing.assert_frame_equal(run.expertise(ids), expected, check_dtype=False)
    revenue = small.tables["products"].revenue.to_numpy()
    pd.testing.assert_frame_equal(run.utility(iter(ids)), expected * revenue)
    assert run.expertise([]).shape == (0, 7)
    assert list(run.expertise("007").index) == ["007"]
    assert list(run.expertise([7]).index) == ["7"]
    with pytest.raises(InputError, match="no reseller '07'"):
        run.utility(["7", "07"])


def test_a_lookup_reads_only_the_row_groups_that_match(tmp_path, monkeypatch):
    small = make()
    publish(tmp_path, 1, small)
    run, lists = load_run(tmp_path), small.tables["allocations"]
    read, groups = pq.ParquetFile.read_row_group, []

    def counting(file, group, *arguments, **options):
        groups.append(group)
        return read(file, group, *arguments, **options)

    monkeypatch.setattr(pq.ParquetFile, "read_row_group", counting)
    for name, rows in lists.groupby("reseller_id"):
        groups.clear()
        found = run.read("allocations", ["product_id"], [name, "!"])
        assert found.to_pydict() == {"product_id": list(rows.product_id)}
        assert 1 <= len(groups) <= 2
    batches = list(run.batches("allocations", ["rank"], rows=5))
    assert max(map(len, batches)) == 5
    assert pa.Table.from_batches(batches)["rank"].to_pylist() == list(lists["rank"])


def test_reading_loads_neither_spark_nor_numba(tmp_path):
    publish(tmp_path)
    program = (
        "import sys; from fairalloc.runs.run import load_run; load_run(sys.argv[1]).utility(['7']);"
        "sys.exit(bool({'pyspark', 'py4j', 'numba'} & set(sys.modules)))"
    )
    assert subprocess.run([sys.executable, "-c", program, tmp_path]).returncode == 0


def test_what_cannot_be_read_is_explained(tmp_path):
    with pytest.raises(InputError, match="No run is published"):
        load_run(tmp_path)
    folder = Path(publish(tmp_path).folder)
    run = load_run(tmp_path)
    (folder / "metrics" / "part-00000.parquet").write_text("not a Parquet file")
    with pytest.raises(InputError, match="not valid Parquet"):
        run.read("metrics")
    for change, message in [
        ({"format_version": 2}, "format 2.*Upgrade"),
        ({"files": {"../x": {"bytes": 1, "sha256": ""}}}, "not a whole manifest"),
    ]:
        (folder / "manifest.json").write_text(json.dumps(run.manifest | change))
        with pytest.raises(InputError, match=message):
            load_run(tmp_path)
    shutil.rmtree(folder)
    with pytest.raises(InputError, match="pruned"):
        run.read("products")
    with pytest.raises(InputError, match=r"now gone.*rollback"):
        load_run(tmp_path)
