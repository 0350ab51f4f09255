from functools import partialmethod
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from fairalloc.errors import FairallocError
from fairalloc.runs import verify
from fairalloc.runs.run import Run, load_run
from tests.runs.small import make, publish


@pytest.fixture(autouse=True, params=[5, 1000])
def rows_at_once(request, monkeypatch):
    monkeypatch.setattr(Run, "batches", partialmethod(Run.batches, rows=request.param))


@pytest.mark.parametrize("shortest", [0, 2, 4])
def test_sound_runs_pass(tmp_path, shortest):
    small = make(shortest, shortest=shortest)
    lists = small.tables["allocations"]
    small.tables["allocations"] = lists.sort_values(["reseller_id", "product_id"])
    publish(tmp_path, 1, small)
    assert verify.verify_run(load_run(tmp_path)) == []


def refusal(tmp_path, small):
    with pytest.raises(FairallocError, match="fails verification") as refused:
        publish(tmp_path, 1, small)
    assert not (tmp_path / "latest.json").exists()
    return str(refused.value)


@pytest.mark.parametrize(
    ("table", "row", "column", "value", "fault"),
    [
        ("allocations", 1, "product_id", lambda c: c[0], "repeated in a list: 1, such as '007'"),
        ("allocations", 9, "product_id", "nothing", "'nothing', which is not in products"),
        ("allocations", 9, "product_id", None, "not in products"),
        ("allocations", 1, "reseller_id", "7", "from '007' on"),
        ("allocations", 1, "rank", 1, "Ranks"),
        ("allocations", 1, "rank", 3, "Ranks"),
        ("allocations", 1, "rank", None, "Ranks"),
        ("allocations", [0, 1], "rank", [2, 1], "ranked below"),
        ("allocations", 20, "expertise", 1.5, "not a probability"),
        ("allocations", 20, "utility", np.nan, "times revenue"),
        ("allocations", 20, "utility", lambda c: c[20] * 1.001, "times revenue"),
        ("allocations", 20, "cluster_id", 5, "outside their reseller's cluster"),
        ("resellers", 11, "products", 5, "allocations has fewer rows"),
        ("resellers", 11, "products", 3, "allocations has more rows"),
        ("resellers", 3, "products", -1, "negative"),
        ("resellers", 3, "utility", 99, "not their list's"),
        ("resellers", 6, "reseller_id", "r2", "Resellers repeated"),
        ("products", 5, "min_resellers", lambda c: c[5] + 1, "fewer lists"),
        ("products", 1, "max_resellers", lambda c: c[1] - 1, "more lists"),
        ("products", 1, "resellers", 99, "count of resellers"),
        ("products", 1, "utility", 999, "utility is not the lists'"),
        ("products", 1, "revenue", 99, "times revenue"),
        ("metrics", 0, "nash_welfare", 99, "platform's metrics row has nash_welfare"),
        ("metrics", 0, "violations", 1, "violations = 1"),
        ("metrics", 2, "revenue", 1, "Cluster 1's"),
        ("metrics", 2, "cluster_id", 0, "one row for each cluster"),
        ("model/products", [0, 1], "product_id", ["p1", "p0"], "model/products"),
        ("model/resellers", 4, "reseller_id", "r", "out of step"),
    ],
)
def test_a_wrong_cell_is_found(tmp_path, table, row, column, value, fault):
    small = make()
    frame = small.tables[table]
    frame.loc[row, column] = value(frame[column]) if callable(value) else value
    assert fault in refusal(tmp_path, small)


@pytest.mark.parametrize(
    ("section", "key", "value", "fault"),
    [
        ("bounds", "min_products", 3, "shorter than min_products = 3: 4,"),
        ("bounds", "max_products", 3, "longer than max_products = 3: 4,"),
        ("totals", "resellers", 13, "resellers = 13"),
        ("totals", "products", None, "products = None"),
        ("totals", "pairs", 35, "pairs = 35"),
        ("totals", "revenue", 1.0, "revenue = 1.0"),
        ("totals", "upper_bound", 0.1, "above its upper bound"),
        ("model", "link", "clip", "the model doesn't give"),
    ],
)
def test_a_wrong_manifest_is_found(tmp_path, section, key, value, fault):
    small = make()
    small.manifest[section][key] = value
    assert fault in refusal(tmp_path, small)


def test_missing_parts_are_found(tmp_path):
    small = make()
    del small.tables["allocations"]["rank"]
    assert "rank" in refusal(tmp_path, small)
    del small.tables["products"]
    assert "no files for its products table" in refusal(tmp_path, small)
    small = make()
    small.tables["resellers"] = pd.DataFrame(small.tables["resellers"][:0])
    assert "more rows" in refusal(tmp_path, small)


def test_changed_lost_and_added_files_are_found(tmp_path):
    folder = Path(publish(tmp_path).folder)
    changed = folder / "allocations" / "part-0.parquet"
    content = bytearray(changed.read_bytes())
    content[50] ^= 1
    changed.write_bytes(content)
    (folder / "resellers" / "part-2.parquet").rename(folder / "resellers" / "copy.parquet")
    assert verify.verify_run(load_run(tmp_path)) == [
        "allocations/part-0.parquet has changed since it was written.",
        "resellers/part-2.parquet is missing.",
        "resellers/copy.parquet is not in the manifest.",
    ]


def test_a_damaged_hadoop_checksum_is_found(spark, tmp_path):
    folder = Path(publish(tmp_path / "out").folder)
    spark.range(1000).coalesce(1).write.parquet(str(tmp_path / "by Spark"))
    [part], [crc] = (list((tmp_path / "by Spark").glob(f"{dot}part-*")) for dot in ("", "."))
    part, crc = (path.rename(folder / "allocations" / path.name) for path in (part, crc))
    run, name = load_run(folder), f"allocations/{part.name}"
    run.manifest["files"][name] = {"bytes": 0, "sha256": verify.checksum(run.source, name)}
    assert verify.check_files(run) == []
    sound = crc.read_bytes()
    flipped = [sound[:at] + bytes([sound[at] ^ 1]) + sound[at + 1 :] for at in range(len(sound))]
    for content in *flipped, sound[:-4]:
        crc.write_bytes(content)
        assert f"{crc.name} is damaged" in verify.verify_run(run)[0]
    crc.unlink()
    assert verify.check_files(run) == []
