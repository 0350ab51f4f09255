"""Reproduce the paper's experiments, with plots."""

import argparse
from pathlib import Path

from benchmarks import paper_retail, paper_synthetic
from benchmarks.watch import ROOT
from fairalloc.cli import main as fairalloc
from fairalloc.runs.run import load_run


def main() -> None:
    """Run the synthetic experiments, then those on Online Retail."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=("synthetic", "retail"))
    parser.add_argument("--instances", type=int, default=4, help="for each point of the grid")
    parser.add_argument("--time-limit", type=float, default=1, help="nash_max's, on each")
    parser.add_argument("--log", type=Path, default=ROOT.parent / "shared/data/online_retail")
    matrices = ROOT.parent / "shared/data/utilities/paper_instances.npy"
    parser.add_argument("--authors", type=Path, default=matrices, help="their instances")
    parser.add_argument("--folder", type=Path, default=ROOT / "results" / "paper")
    arguments = parser.parse_args()
    folder = arguments.folder
    folder.mkdir(parents=True, exist_ok=True)
    if arguments.only != "retail":
        paper_synthetic.reproduce(
            arguments.instances, arguments.time_limit, arguments.authors, folder
        )
    if arguments.only != "synthetic":
        settings = f"purchases.path={arguments.log}", f"output.path={folder / 'out'}"
        if status := fairalloc(["run", f"--config={ROOT}/conf/paper.toml", "--set", *settings]):
            raise SystemExit(status)
        paper_retail.reproduce(load_run(folder / "out"), folder)
    print(f"\nTables and plots: {folder}")


if __name__ == "__main__":
    main()
