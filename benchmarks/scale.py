"""The whole job at the paper's size and beyond, side by side with plain ALS."""

import argparse
import datetime
import re
import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks.watch import ROOT, Usage, watch
from fairalloc.onboarding.marketplace import END, Marketplace, generate, write_marketplace
from fairalloc.runs.run import load_run
from fairalloc.settings.recommended import RECOMMENDED_OBJECTIVE

PAPER = Marketplace(531_933, 13_178, 951_664, clicks=0, categories=703, newcomers=0)
SIZES = {
    "paper": PAPER,
    "tenfold": replace(PAPER, resellers=10 * PAPER.resellers, purchases=10 * PAPER.purchases),
    "wide": replace(PAPER, resellers=50_000, products=200_000),
    "narrow": replace(PAPER, resellers=50_000, products=20_000),
    "large": replace(PAPER, resellers=500_000, products=200_000),
}
_WEIGHTS = tuple(f"objective.{name}={weight}" for name, weight in RECOMMENDED_OBJECTIVE)
_HALF = ("allocation.exposure_share=0.5", "allocation.carry_over=true")
# What `init` writes for these logs, first without [lift].
_RECOMMENDED = (
    *_WEIGHTS,
    "expertise.units=learned",
    "allocation.exposure_share=0.5",
    "rules.keep_best=5",
    "rules.active_days=90",
    "stability.min_gain=0.01",
)
_LIFT = (*_RECOMMENDED, "lift.repeat=0.5", "lift.fatigue=0.9", "lift.withhold=0.05")
_CAMPAIGNS = 200
_REGIONS, _BLOCKED, _SUPPLIERS = 30, 1_000_000, 1_000


class Job(NamedTuple):
    """A marketplace, with its settings and its date. A job may build on another's output."""

    size: str
    settings: tuple[str, ...] = ()
    date: datetime.date = END
    after: str | None = None


JOBS = {
    "nash_refine": Job("paper"),
    "native_blas": Job("paper"),
    "release": Job("paper", _RECOMMENDED, END - datetime.timedelta(1)),
    "weights": Job("paper", _WEIGHTS),
    "suppliers": Job("paper"),
    "rules": Job("paper"),
    "first_night": Job("paper", _RECOMMENDED, END - datetime.timedelta(1)),
    "usual_night": Job("paper", _RECOMMENDED, after="first_night"),
    "first_init": Job("paper", _LIFT, END - datetime.timedelta(1)),
    "usual_init": Job("paper", _LIFT, after="first_init"),
    "first_lift": Job("paper", _LIFT, END - datetime.timedelta(1)),
    "lift": Job("paper", _LIFT, after="first_lift"),
    "campaigns": Job("paper", _LIFT, after="first_lift"),
    "seal": Job("paper", ("allocation.algorithm=seal",)),
    "greedy_nash": Job("paper", ("allocation.algorithm=greedy_nash",)),
    "narrow": Job("narrow", _HALF),
    "wide": Job("wide", _HALF),
    "large": Job("large", _HALF),
    "tenfold": Job("tenfold"),
}
_BASELINES = {"baseline": "paper", "wide_baseline": "wide", "large_baseline": "large"}
_DEMOS = "first_demo", "demo"
_RELEASE = "b4299f0"
_FAIRALLOC = (sys.executable, "-m", "fairalloc")
_SETTINGS = """
purchases.path = '{0}/purchases'
catalog.path = '{0}/catalog'
clusters.k = 53
allocation = {{ min_products = 15, max_products = 15, exposure_share = 1 }}
"""


def marketplace(name: str, folder: Path, seed: int) -> Path:
    """Return the folder with the logs and settings of one of the `SIZES`."""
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


def _suppliers(logs: Path, seed: int) -> list[str]:
    """Write a catalogue with suppliers and stock, and return its settings.

    The suppliers' sizes are log-normal, and each has neighbouring products, which sell to the same
    resellers. A fifth of the products have stock for ten days of their sales.
    """
    rng = np.random.default_rng(seed)
    catalog = generate(replace(PAPER, seed=seed, suppliers=True))["catalog"]
    shares = rng.lognormal(0, 1.3, _SUPPLIERS)
    sizes = 1 + rng.multinomial(len(catalog) - _SUPPLIERS, shares / shares.sum())
    catalog["supplier"] = np.repeat([f"Supplier {k}" for k in range(_SUPPLIERS)], sizes)
    catalog.to_parquet(logs / "supplied-catalog.parquet", index=False)
    columns = [f"catalog.columns.{name}={name}" for name in ("supplier", "stock")]
    return [f"catalog.path={logs}/supplied-catalog.parquet", *columns, "rules.max_per.supplier=4"]


def _impressions(logs: Path, seed: int) -> list[str]:
    """Write a week of impressions, and return their settings, with the products' suppliers.

    Each day, half of the resellers see the whole list that the case ``first_night`` gave them.
    """
    rng, folder = np.random.default_rng(seed), logs / "impressions"
    if not folder.exists():
        lists = load_run(logs.with_name("out-first_night")).read(
            "allocations", ["reseller_id", "product_id", "rank"]
        )
        owners = np.cumsum(lists["rank"].to_numpy() == 1) - 1
        folder.mkdir()
        for day in (END - datetime.timedelta(back) for back in range(1, 8)):
            rows = lists.filter((rng.random(owners[-1] + 1) < 0.5)[owners])
            rows = rows.append_column("time", pa.repeat(day, len(rows)))
            pq.write_table(rows, folder / f"{day}.parquet")
    return [f"impressions.path={folder}", *_suppliers(logs, seed)[:2]]


def _campaigns(logs: Path, seed: int) -> list[str]:
    """Write campaigns of a month, each for 500 to 3,000 entries or views a night."""
    rng, number = np.random.default_rng(seed), np.arange(_CAMPAIGNS)
    promised = pd.Series(30 * rng.integers(500, 3_000, _CAMPAIGNS), dtype="Int64")
    terms = {
        "campaign": number,
        "supplier": [f"Supplier {k}" for k in rng.choice(_SUPPLIERS, _CAMPAIGNS)],
        "start": END,
        "end": END + datetime.timedelta(29),
        "entries": promised.where(number % 2 == 0),
        "views": promised.where(number % 2 == 1),
        "max_rank": pd.Series(5, number, "Int64").where(number % 4 < 2),
    }
    pd.DataFrame(terms).to_csv(logs / "campaigns.csv", index=False)
    return [f"campaigns.path={logs}/campaigns.csv", *_impressions(logs, seed)]


def overrides(case: str, logs: Path, seed: int) -> list[str]:
    """Return the settings of a case, having written any tables that it needs."""
    writers = {"rules": _rules, "suppliers": _suppliers, "campaigns": _campaigns}
    write = (writers | dict.fromkeys(["first_lift", "lift"], _impressions)).get(case)
    return [*JOBS[case].settings, *(write(logs, seed) if write else [])]


def _usage(usage: Usage) -> dict[str, float]:
    return {"seconds": usage.seconds, "peak GB": usage.tree_gb, "worker GB": usage.worker_gb}


def _released(folder: Path) -> list[str]:
    """Unpack the last release, let a demo compile its kernels, and return its command."""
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
    if case in _DEMOS:
        if case == "first_demo":  # a fresh installation has no kernels
            shutil.rmtree(folder / "kernels", ignore_errors=True)
        cache = f"NUMBA_CACHE_DIR={folder}/kernels"
        return _usage(watch(["env", cache, *_FAIRALLOC, "demo", "--folder", out], log))
    if case in _BASELINES:
        purchases = marketplace(_BASELINES[case], folder, seed) / "purchases"
        return _usage(watch([sys.executable, "-m", "benchmarks.baseline", purchases, out], log))
    job = JOBS[case]
    logs = marketplace(job.size, folder, seed)
    if job.after:
        shutil.copytree(folder / f"out-{job.after}", out)
    program = _released(folder / _RELEASE) if case == "release" else _FAIRALLOC
    if case == "native_blas":
        program = ["env", "-u", "OPENBLAS_CORETYPE", "-u", "OPENBLAS_L2_SIZE", *program]
    command = [*program, "run", "--verbose", f"--config={logs}/settings.toml", f"--date={job.date}"]
    usage = watch([*command, "--set", f"output.path={out}", *overrides(case, logs, seed)], log)
    run = load_run(out)
    totals, stages = run.manifest["totals"], run.manifest["stages"]
    score, bound = (
        ("score", "score_bound") if "score" in totals else ("nash_welfare", "upper_bound")
    )
    spent = re.search(r"took (\S+) s of processor time, and the longest (\S+) s", log.read_text())
    return {
        **_usage(usage),
        **{f"  {stage}": seconds for stage, seconds in stages.items()},
        "  start, verify, publish": usage.seconds - sum(stages.values()),
        "score ÷ bound": totals[score] / totals[bound],
        "welfare": totals["nash_welfare"],
        "bound on welfare": totals["upper_bound"],
        "entries changed": (run.manifest.get("base") or {}).get("changed_share", np.nan),
        "shards": run.manifest["clusters"]["shards"],
        "longest task's share": float(spent[2]) / float(spent[1]) if spent else np.nan,
    }


def _add_ratios(table: pd.DataFrame, cases: list[str]) -> None:
    """Divide each job's time by the mean of its nearest baselines before and after."""
    seconds = table.loc["seconds"].to_numpy()
    for at, case in enumerate(cases):
        if case in JOBS:
            own = [k for k, name in enumerate(cases) if _BASELINES.get(name) == JOBS[case].size]
            nearest = [k for k in own if k < at][-1:] + [k for k in own if k > at][:1]
            if nearest:
                table.loc["time ÷ ALS", table.columns[at]] = seconds[at] / seconds[nearest].mean()
    if "nash_refine" in cases:
        table.loc["time ÷ nash_refine"] = seconds / seconds[cases.index("nash_refine")]


def _between_baselines(jobs: list[str]) -> list[str]:
    """The machine's speed drifts, so a baseline runs before and after each job."""
    cases: list[str] = []
    for job in jobs:
        own = [name for name, size in _BASELINES.items() if size == JOBS[job].size]
        cases += [*own * (cases[-1:] != own), job, *own]
    return cases


def main() -> None:
    """Run the chosen cases one after another, and print a column for each."""
    known = [*_BASELINES, *JOBS, *_DEMOS]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"of: {', '.join(known)}; by default all")
    parser.add_argument("--folder", type=Path, default=ROOT / "results" / "scale")
    parser.add_argument("--seed", type=int, default=0, help="of the generated logs")
    arguments = parser.parse_args()
    cases = arguments.cases or [*_between_baselines(list(JOBS)), *_DEMOS]
    if unknown := set(cases) - set(known):
        parser.error(f"there is no case {', '.join(unknown)}")
    arguments.folder.mkdir(parents=True, exist_ok=True)
    columns = {}
    for number, case in enumerate(cases, 1):
        columns[f"{number} {case}"] = found = _measure(
            case, arguments.folder.resolve(), arguments.seed
        )
        print(f"{case}: {found}", file=sys.stderr)
    table = pd.DataFrame(columns)
    _add_ratios(table, cases)
    print(table.to_string(float_format="{:.4f}".format, na_rep=""))


if __name__ == "__main__":
    main()
