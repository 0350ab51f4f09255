"""Time the reading of long histories: ``scripts/benchmark history``."""

import datetime
import os
import statistics
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

from fairalloc.engine.session import spark_session
from fairalloc.inputs.parse import Parser
from fairalloc.inputs.read import read_inputs
from fairalloc.inputs.roles import Request
from fairalloc.inputs.row_filters import PurchaseFilter
from fairalloc.inputs.sources import open_origin
from fairalloc.settings.inputs import InputSettings, Purchases

DAYS, WINDOW, ROWS_A_DAY = 1095, 90, 5000
LARGE_FILES, REPEATS = 60, 3
END = datetime.date(2025, 1, 1)


def write_logs(folder: Path) -> None:
    """Write three years of daily folders, their last 90 alone, and files above 32 MB."""
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(rng.integers(1, [50_000, 5000, 5, 90], (ROWS_A_DAY, 4)))
    header = "reseller,product,quantity,price,time\n"
    body = rows.assign(time="DAY").to_csv(index=False, header=False)
    for age in range(1, DAYS + 1):
        day = str(END - datetime.timedelta(age))
        for name in ("years", "window")[: 1 + (age <= WINDOW)]:
            (daily := folder / name / f"date={day}").mkdir(parents=True)
            (daily / "part.csv").write_text(header + body.replace("DAY", day))
    (folder / "large").mkdir()
    (folder / "large.csv").write_text(header + body.replace("DAY", str(END)) * 300)
    for number in range(LARGE_FILES):
        os.link(folder / "large.csv", folder / "large" / f"{number}.csv")


def main() -> None:
    """Print the median seconds of each case, after a round that warms Spark up."""
    with tempfile.TemporaryDirectory() as folder, spark_session() as spark:
        write_logs(Path(folder))
        seconds: dict[str, list[float]] = {"window": [], "years": [], "large": []}
        for _ in range(REPEATS + 1):
            for name, times in seconds.items():
                purchases = Purchases(path=f"{folder}/{name}", history_days=WINDOW)
                start = time.perf_counter()
                if name == "large":
                    request = Request.of("purchases", purchases)
                    open_origin(spark, request).plan(Parser(request, PurchaseFilter([])))
                else:
                    read_inputs(spark, InputSettings(purchases=purchases)).release()
                times.append(time.perf_counter() - start)
    window, years, large = (statistics.median(times[1:]) for times in seconds.values())
    print(f"Reading {WINDOW} daily folders: {window:.1f} s")
    print(f"The same window of {DAYS:,}: {years:.1f} s, {years / window:.2f} times as long")
    print(
        f"Planning {LARGE_FILES} large files: {large:.1f} s, and {seconds['large'][0]:.1f} s cold"
    )


if __name__ == "__main__":
    main()
