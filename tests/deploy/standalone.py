"""A Spark standalone master with two workers on loopback, apart from the checkout."""

import contextlib
import os
import shlex
import shutil
import socket
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pyspark

from fairalloc.engine.java import ensure_java

ROOT = Path(__file__).resolve().parents[2]

# The executors' Python. A file in the place of each cache folder stops even root from writing,
# so kernels that were not shipped go to a temporary folder beside this script.
PYTHON = """#!/bin/sh
for package in $(find environment/lib/*/site-packages/fairalloc -name __init__.py); do
    cache=${package%/*}/__pycache__
    [ -f "$cache" ] || { rm -rf "$cache"; : >"$cache"; }
done
unset NUMBA_CACHE_DIR
TMPDIR=$(dirname "$0") HOME=/dev/null XDG_CACHE_HOME=/dev/null exec environment/bin/python "$@"
"""


def _free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def _without_checkout():
    """Return a prefix that covers the checkout for one command, where the system allows that."""
    script = f'mount -t tmpfs none {shlex.quote(str(ROOT))} && exec "$@"'
    prefix = ["unshare", "--mount", "--map-root-user", "sh", "-c", script, "sh"]
    # The packaged Java lies in the checkout. Without the cover, fairalloc is still not on the path.
    works = (
        shutil.which("unshare")
        and shutil.which("java")
        and ROOT not in Path(sys.base_prefix).parents
    )
    return (
        prefix
        if works and subprocess.run([*prefix, "true"], capture_output=True).returncode == 0
        else []
    )


class Cluster:
    def __init__(self, folder):
        ensure_java()
        self.folder, self.processes = folder, []
        self.home = shutil.copytree(
            Path(pyspark.__file__).parent, folder / "spark", copy_function=_link
        )
        self.python = folder / "python"
        self.python.write_text(PYTHON)
        self.python.chmod(0o755)
        inherited = {k: v for k, v in os.environ.items() if not k.startswith(("PYSPARK", "PYTHON"))}
        self.environment = inherited | {
            "SPARK_HOME": str(self.home),
            "SPARK_LOCAL_IP": "127.0.0.1",
            "SPARK_SCALA_VERSION": "2.13",
            "SPARK_DAEMON_JAVA_OPTS": "-XX:TieredStopAtLevel=1 -Dspark.master.rest.enabled=false",
        }
        port = _free_port()
        self.url = f"spark://127.0.0.1:{port}"
        self._start("master", "master.Master", "--port", port)
        self._await("master", "ALIVE", 1)
        for name in "first", "second":
            resources = "--cores", 1, "--memory", "2g", "--work-dir", folder / name
            self._start(name, "worker.Worker", *resources, self.url, prefix=_without_checkout())
        self._await("master", "Registering worker", 2)

    def _start(self, name, role, *arguments, prefix=()):
        command = [*prefix, self.home / "bin" / "spark-class", f"org.apache.spark.deploy.{role}"]
        command += ["--host", "127.0.0.1", "--webui-port", 0, *arguments]
        with (self.folder / f"{name}.log").open("w") as log:
            options = {"cwd": self.folder, "env": self.environment, "stdout": log, "stderr": log}
            self.processes.append(psutil.Popen(list(map(str, command)), **options))

    def _await(self, name, words, count):
        deadline = time.monotonic() + 180
        while (log := (self.folder / f"{name}.log").read_text()).count(words) < count:
            if time.monotonic() > deadline or any(p.poll() is not None for p in self.processes):
                self.stop()
                raise RuntimeError(f"The cluster did not start:\n{log}")
            time.sleep(0.2)

    def executors(self):
        """A worker has other children too: spark-class may leave it a finished subshell."""
        found = []
        for child in (child for worker in self.processes[1:] for child in worker.children()):
            with contextlib.suppress(psutil.NoSuchProcess):
                if any(word.endswith("ExecutorBackend") for word in child.cmdline()):
                    found.append(child)
        return found

    def stop(self):
        for process in self.processes:
            kill_tree(process)
            process.wait()


def kill_tree(process):
    with contextlib.suppress(psutil.NoSuchProcess):
        for member in [process, *process.children(recursive=True)]:
            with contextlib.suppress(psutil.NoSuchProcess):
                member.kill()


def _link(source, target):
    try:
        os.link(source, target)
    except OSError:
        shutil.copy2(source, target)
