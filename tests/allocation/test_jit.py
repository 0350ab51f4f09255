"""The cache of kernels, in a small package of its own."""

import os
import shutil
import subprocess
import sys

import pytest

from fairalloc.allocation import jit, kernel_cache

KERNEL = "from fairalloc.allocation.jit import kernel\n{}\n@kernel\ndef {}():\n    return {}\n"
SCRIPT = "from fairalloc.expertise.outer import outer as f; print(f(), len(f.stats.cache_hits))"


@pytest.fixture
def package(tmp_path):
    package = tmp_path / "one" / "fairalloc"
    for folder in package, package / "allocation", package / "expertise":
        folder.mkdir(parents=True)
        (folder / "__init__.py").touch()
    for module in jit, kernel_cache:
        shutil.copy(module.__file__, package / "allocation")
    caller = KERNEL.format("from fairalloc.expertise.inner import inner", "outer", "inner()")
    (package / "expertise" / "outer.py").write_text(caller)
    (package / "expertise" / "inner.py").write_text(KERNEL.format("", "inner", 1))
    return package


def start(package, **variables):
    variables = {"NUMBA_CACHE_DIR": "", "XDG_CACHE_HOME": str(package.parents[1])} | variables
    options = {"cwd": package.parent, "env": os.environ | variables, "text": True}
    return subprocess.Popen([sys.executable, "-c", SCRIPT], stdout=subprocess.PIPE, **options)


def outcome(process):
    """Return the kernel's value, and whether it was loaded."""
    value, hits = process.communicate()[0].split()
    return int(value), hits == "1"


def test_workers_compile_once_between_them_and_again_when_a_called_kernel_changes(package):
    workers = [start(package) for _ in range(3)]
    assert sorted(map(outcome, workers)) == [(1, False), (1, True), (1, True)]
    (package / "expertise" / "inner.py").write_text(KERNEL.format("", "inner", 22))
    assert outcome(start(package)) == (22, False)


def test_shipped_kernels_serve_at_another_path_but_not_on_another_processor(package, tmp_path):
    outcome(start(package))
    (package / "__pycache__" / "kernels").rename(package / "compiled")
    first, second = (shutil.copytree(package, tmp_path / name / "fairalloc") for name in "ab")
    assert outcome(start(first)) == (1, True)
    other = {"NUMBA_CPU_NAME": "generic"}
    assert [outcome(start(copy, **other)) for copy in (first, second)] == [(1, False), (1, True)]
    for file in (first / "compiled").glob("*.nbc"):
        file.write_bytes(b"damaged")
    assert outcome(start(first)) == (1, False)
