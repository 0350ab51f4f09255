"""The whole job at the paper's size and beyond, side by side with plain ALS."""

import argparse
import datetime
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from benchmarks.watch import ROOT, Usage, watch
from fairalloc.cli.marketplace import END, Marketplace, write_marketplace
from fairalloc.runs.run import load_run

PAPER = Marketplace(531_933, 13_178, 951_664, clicks=0, categories=703, newcomers=0)
SIZES = {
    "paper": PAPER,
    "tenfold": replace(PAPER, resellers=10 * PAPER.resellers, purchases=10 * PAPER.purchases),
    "supermarket": replace(PAPER, resellers=10_000, products=68_000),
}
_STEADY = "stability.min_gain=0.01", "allocation.exposure_share=0.5"
_REGIONS, _BLOCKED = 30, 1_000_000


class Job(NamedTuple):
    """A marketplace, with its settings and its date. A job may build on another's output."""

    size: str
    settings: tuple[str, ...] = ()
    date: datetime.date = END
    after: str | None = None


JOBS = {
    "nash_refine": Job("paper"),
    "units": Job("paper", ("expertise.units=learned",)),
    "rules": Job("paper"),
    "first_night": Job("paper", _STEADY, END - datetime.timedelta(1)),
    "second_night": Job("paper", _STEADY, after="first_night"),
    "seal": Job("paper", ("allocation.algorithm=seal",)),
    "greedy_nash": Job("paper", ("allocation.algorithm=greedy_nash",)),
    "supermarket": Job("supermarket", ("clusters.k=8",)),
    "tenfold": Job("tenfold"),
}
CASES = ("baseline", *JOBS, "released_supermarket", "released_demo", "demo")
_RELEASE = "945436c"
_FAIRALLOC = (sys.executable, "-m", "fairalloc")
_SETTINGS = """
purchases.path = '{0}/purchases'
catalog.path = '{0}/catalog'
clusters.k = 53
allocation = {{ min_products = 15, max_products = 15, exposure_share = 1 }}
"""


def _marketplace(name: str, folder: Path, seed: int) -> Path:
    logs = folder / f"{name}-{seed}"
    if not (logs / "settings.toml").exists():
        write_marketplace(replace(SIZES[name], seed=seed), logs)
        (logs / "settings.toml").write_text(_SETTINGS.format(logs))
    return logs


def _rules(logs: Path, seed: int) -> list[str]:
    """Write regions and blocks, and return their settings.

    A third of the products ship everywhere, and the others to up to ten regions. A tenth of the
    blocks are of pairs that were bought, which a reseller would else be likely to get.
    """
    rng, names = np.random.default_rng(seed), np.array([f"region {k}" for k in range(_REGIONS)])
    roster, catalog = (pd.read_parquet(logs / name) for name in ("resellers", "catalog"))
    roster["region"] = rng.choice(names, len(roster))
    counts = rng.integers(1, 11, len(catalog)) * (rng.random(len(catalog)) > 1 / 3)
    catalog["region"] = ["|".join(rng.choice(names, count, replace=False)) for count in counts]
    bought = pd.read_parquet(logs / "purchases", columns=["reseller", "product"]).drop_duplicates()
    anywhere = {
        name: rng.choice(table[name], _BLOCKED)
        for name, table in (("reseller", roster), ("product", catalog))
    }
    blocked = pd.concat([bought.sample(_BLOCKED // 10, random_state=seed), pd.DataFrame(anywhere)])
    tables = {
        "resellers": roster,
        "catalog": catalog,
        "blocked": blocked.drop_duplicates()[:_BLOCKED],
    }
    for name, table in tables.items():
        table.to_parquet(logs / f"ruled-{name}.parquet", index=False)
    paths = [f"{name}.path={logs}/ruled-{name}.parquet" for name in tables]
    return [*paths, 'rules.match=["region"]', "rules.max_per_category=3"]


def _usage(usage: Usage) -> dict[str, float]:
    return {"seconds": usage.seconds, "peak GB": usage.tree_gb, "worker GB": usage.worker_gb}


def _released(folder: Path) -> list[str]:
    """Unpack the first release, let a demo compile its kernels, and return its command."""
    command = ["env", "-C", str(folder), f"PYTHONPATH={folder}", *_FAIRALLOC]
    if not folder.exists():
        folder.mkdir()
        archive = subprocess.check_output(["git", "archive", _RELEASE, "fairalloc"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        watch([*command, "demo"], folder / "demo.log")
    return command


def _measure(case: str, folder: Path, seed: int) -> dict[str, float]:
    out, log = folder / f"out-{case}", folder / f"{case}.log"
    shutil.rmtree(out, ignore_errors=True)
    name = case.removeprefix("released_")
    program = _FAIRALLOC if name == case else _released(folder / _RELEASE)
    if name == "demo":
        return _usage(watch([*program, "demo", "--folder", out], log))
    if case == "baseline":
        purchases = _marketplace("paper", folder, seed) / "purchases"
        return _usage(watch([sys.executable, "-m", "benchmarks.baseline", purchases, out], log))
    job = JOBS[name]
    logs, overrides = _marketplace(job.size, folder, seed), [f"output.path={out}", *job.settings]
    if case == "rules":
        overrides += _rules(logs, seed)
    if job.after:
        shutil.copytree(folder / f"out-{job.after}", out)
    command = [*program, "run", f"--config={logs}/settings.toml", f"--date={job.date}"]
    usage = watch([*command, "--set", *overrides], log)
    run = load_run(out)
    totals, stages = run.manifest["totals"], run.manifest["stages"]
    explained = [
        watch([*_FAIRALLOC, "explain", out, f"--{side}={one}"], folder / "explain.log").seconds
        for side, one in (("reseller", "R0005000"), ("product", "P005000"))
    ]
    return {
        **_usage(usage),
        **{f"  {stage}": seconds for stage, seconds in stages.items()},
        "  start, verify, publish": usage.seconds - sum(stages.values()),
        "welfare ÷ bound": totals["nash_welfare"] / totals["upper_bound"],
        "welfare": totals["nash_welfare"],
        "entries changed": (run.manifest.get("base") or {}).get("changed_share", np.nan),
        "shards": run.manifest["clusters"]["shards"],
        "largest cluster's share": run.metrics["resellers"][1:].max() / totals["resellers"],
        "explain, seconds": max(explained),
        "report, MB": Path(run.location, "report.html").stat().st_size / 1e6,
    }


def main() -> None:
    """Run the chosen cases one after another, and print a column for each."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=CASES, help=f"of: {', '.join(CASES)}")
    parser.add_argument("--folder", type=Path, default=ROOT / "results" / "scale")
    parser.add_argument("--seed", type=int, default=0, help="of the generated logs")
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - set(CASES):
        parser.error(f"there is no case {', '.join(unknown)}")
    arguments.folder.mkdir(parents=True, exist_ok=True)
    columns = {}
    for case in arguments.cases:
        columns[case] = _measure(case, arguments.folder.resolve(), arguments.seed)
        print(f"{case}: {columns[case]}", file=sys.stderr)
    table = pd.DataFrame(columns)
    for reference in table.columns.intersection(
        ["baseline", "nash_refine", "first_night", "released_supermarket", "released_demo"]
    ):
        table.loc[f"time ÷ {reference}"] = table.loc["seconds"] / columns[reference]["seconds"]
    print(table.to_string(float_format="{:.3f}".format, na_rep=""))


if __name__ == "__main__":
    main()
