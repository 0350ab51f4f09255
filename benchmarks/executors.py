"""The wide case on a standalone cluster, with one executor of one core and with two."""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

import pandas as pd

from benchmarks.scale import JOBS, marketplace
from benchmarks.watch import ROOT
from fairalloc.runs.run import Run, load_run
from tests.deploy.standalone import Cluster

_DECIDING = ["set bounds", "allocate", "price", "prove and measure"]


def _submit(cluster: Cluster, logs: Path, executors: int) -> Run:
    folder, job = cluster.folder, JOBS["wide"]
    command = [cluster.home / "bin" / "spark-submit", "--master", cluster.url]
    command += ["--archives", f"{folder}/environment.tar.gz#environment"]
    command += ["--total-executor-cores", str(executors), "--executor-memory", "2g"]
    for option in (
        f"pyspark.python={cluster.python}",
        f"pyspark.driver.python={sys.executable}",
        "sql.shuffle.partitions=8",
        "locality.wait=0",
    ):
        command += ["--conf", f"spark.{option}"]
    command += [ROOT / "jobs" / "nightly.py", "--config", logs / "settings.toml"]
    command += [f"--date={job.date}", "--set", f"output.path={folder}/{executors}", *job.settings]
    subprocess.run(command, env=cluster.environment, check=True, stdout=sys.stderr)
    return load_run(folder / str(executors))


def main() -> None:
    """Print the seconds of each stage, and whether the lists are the same."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", type=Path, default=ROOT / "results" / "scale")
    logs = marketplace("wide", parser.parse_args().folder.resolve(), 0)
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run([ROOT / "scripts" / "package", folder], check=True, stdout=sys.stderr)
        cluster = Cluster(Path(folder))
        try:
            one, two = (_submit(cluster, logs, executors) for executors in (1, 2))
        finally:
            cluster.stop()
        table = pd.DataFrame({"one": one.manifest["stages"], "two": two.manifest["stages"]})
        table.loc["bounds to proof"] = table.reindex(_DECIDING).sum()
        print(table.assign(ratio=table["one"] / table["two"]).round(2).to_string())
        print("The same lists:", one.allocations.equals(two.allocations))


if __name__ == "__main__":
    main()
