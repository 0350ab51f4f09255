"""The whole job at the paper's size and beyond, side by side with plain ALS."""

import argparse
import shutil
import sys
from dataclasses import replace
from pathlib import Path

import pandas as pd

from benchmarks.watch import ROOT, Usage, watch
from fairalloc.cli.marketplace import Marketplace, write_marketplace
from fairalloc.runs.run import load_run

PAPER = Marketplace(531_933, 13_178, 951_664, clicks=0, categories=703, newcomers=0)
SIZES = {
    "paper": PAPER,
    "tenfold": replace(PAPER, resellers=10 * PAPER.resellers, purchases=10 * PAPER.purchases),
    "supermarket": replace(PAPER, resellers=10_000, products=68_000),
}
#: The marketplace, the algorithm and k.
JOBS = {
    "seal": ("paper", "seal", 53),
    "greedy_nash": ("paper", "greedy_nash", 53),
    "nash_refine": ("paper", "nash_refine", 53),
    "supermarket": ("supermarket", "nash_refine", 8),
    "tenfold": ("tenfold", "seal", 53),
}
CASES = ("baseline", *JOBS, "demo")
_FAIRALLOC = (sys.executable, "-m", "fairalloc")
_SETTINGS = """
purchases.path = '{0}/purchases'
catalog.path = '{0}/catalog'
allocation = {{ min_products = 15, max_products = 15, exposure_share = 1 }}
"""


def _marketplace(name: str, folder: Path, seed: int) -> Path:
    logs = folder / f"{name}-{seed}"
    if not (logs / "settings.toml").exists():
        write_marketplace(replace(SIZES[name], seed=seed), logs)
        (logs / "settings.toml").write_text(_SETTINGS.format(logs))
    return logs


def _usage(usage: Usage) -> dict[str, float]:
    return {"seconds": usage.seconds, "peak GB": usage.tree_gb, "worker GB": usage.worker_gb}


def _measure(case: str, folder: Path, seed: int) -> dict[str, float]:
    out, log = folder / f"out-{case}", folder / f"{case}.log"
    shutil.rmtree(out, ignore_errors=True)
    if case == "demo":
        return _usage(watch([*_FAIRALLOC, "demo", "--folder", out], log))
    if case == "baseline":
        purchases = _marketplace("paper", folder, seed) / "purchases"
        return _usage(watch([sys.executable, "-m", "benchmarks.baseline", purchases, out], log))
    size, algorithm, k = JOBS[case]
    config = _marketplace(size, folder, seed) / "settings.toml"
    overrides = [f"output.path={out}", f"allocation.algorithm={algorithm}", f"clusters.k={k}"]
    usage = watch([*_FAIRALLOC, "run", "--config", config, "--set", *overrides], log)
    run = load_run(out)
    totals, stages = run.manifest["totals"], run.manifest["stages"]
    explained = [
        watch([*_FAIRALLOC, "explain", out, f"--{side}={name}"], folder / "explain.log").seconds
        for side, name in (("reseller", "R0005000"), ("product", "P005000"))
    ]
    return {
        **_usage(usage),
        **{f"  {name}": seconds for name, seconds in stages.items()},
        "  start, verify, publish": usage.seconds - sum(stages.values()),
        "welfare ÷ bound": totals["nash_welfare"] / totals["upper_bound"],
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
        print(f"{case}: {columns[case]['seconds']:.0f} s", file=sys.stderr)
    table = pd.DataFrame(columns)
    for reference in table.columns.intersection(["baseline", "seal"]):
        table.loc[f"time ÷ {reference}"] = table.loc["seconds"] / columns[reference]["seconds"]
    print(table.to_string(float_format="{:.3f}".format, na_rep=""))


if __name__ == "__main__":
    main()
