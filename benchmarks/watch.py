"""Run a command, and watch the time and memory of its whole process tree."""

import contextlib
import subprocess
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import psutil

ROOT = Path(__file__).resolve().parents[1]
_INTERVAL = 0.25
_GIGABYTE = 1e9


@dataclass(frozen=True)
class Usage:
    """Wall time, and the peak resident memory of the tree and of its largest Python worker."""

    seconds: float
    tree_gb: float
    worker_gb: float


def watch(command: Sequence[str | Path], log: Path) -> Usage:
    """Run `command` with its output in `log`. Memory that processes share counts for each."""
    start, tree, worker = time.monotonic(), 0, 0
    with log.open("w") as output:
        process = psutil.Popen(command, cwd=ROOT, stdout=output, stderr=subprocess.STDOUT)
        while process.poll() is None:
            total = 0
            with contextlib.suppress(psutil.Error):
                for member in [process, *process.children(recursive=True)]:
                    with contextlib.suppress(psutil.Error):
                        if _is_spawning(member):
                            continue
                        total += (resident := member.memory_info().rss)
                        if {"pyspark.daemon", "fairalloc.engine.daemon"} & set(member.cmdline()):
                            worker = max(worker, resident, _high_water(member.pid))
            tree = max(tree, total)
            with contextlib.suppress(psutil.TimeoutExpired):
                process.wait(_INTERVAL)
    if process.returncode:
        raise SystemExit(f"{' '.join(map(str, command))} failed:\n{log.read_text()[-3000:]}")
    return Usage(time.monotonic() - start, tree / _GIGABYTE, worker / _GIGABYTE)


def _is_spawning(process: psutil.Process) -> bool:
    """Tell a JVM's child that is about to run another program, and still is the JVM's memory."""
    parent = process.parent()
    return parent is not None and process.exe().endswith("java") and process.exe() == parent.exe()


def _high_water(pid: int) -> int:
    """Return the kernel's own record of a peak, which sampling could miss; 0 off Linux."""
    with contextlib.suppress(OSError):
        for line in Path(f"/proc/{pid}/status").read_text().splitlines():
            if line.startswith("VmHWM:"):
                return int(line.split()[1]) * 1024
    return 0
