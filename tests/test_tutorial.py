"""The examples in the manual run, and print what the pages show.

In a ``console`` block, a line that starts with ``$`` is run. The lines after it are its standard
output, or its error if they start with ``fairalloc:``. A ``toml`` block replaces those sections of
``fairalloc.toml``. After a change in the product, rewrite the output in the tutorial and the
README, and read the difference against the prose around it:

    REWRITE_DOCS=1 scripts/test tests/test_tutorial.py
"""

import contextlib
import doctest
import io
import os
import re
import shlex
import shutil
import subprocess
import sys
import types
from pathlib import Path

import numpy as np
import pytest

from fairalloc import allocate
from fairalloc.allocation import algorithms
from fairalloc.cli import main
from tests.allocation import oracles

ROOT = Path(__file__).resolve().parents[1]
# In this order: the README explains the tutorial's run.
PAGES = "docs/tutorial.md", "README.md"

BLOCK = re.compile(r"^```(console|toml)\n(.*?)^```$", re.M | re.S)
STEP = re.compile(r"^\$ (.*)\n((?:(?!\$ ).*\n)*)", re.M)
RUN_ID = re.compile(r"(?<=\d{4}-\d\d-\d\d_\d\d_)[0-9a-f]{8}")
MEASURED = re.compile(r"(\d[\d,]*\.\d+|\d+(?:,\d{3})+)")


def _read(page):
    return (ROOT / page).read_text(encoding="utf-8")


def _run(command, fails):
    if command.startswith("fairalloc "):
        out, err = io.StringIO(), io.StringIO()
        with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
            status = main(shlex.split(command)[1:])
        out, err = out.getvalue(), err.getvalue()
    else:
        path = os.pathsep.join([os.path.dirname(sys.executable), os.environ["PATH"]])
        done = subprocess.run(
            command, shell=True, capture_output=True, text=True, env=os.environ | {"PATH": path}
        )
        status, out, err = done.returncode, done.stdout, done.stderr
    assert bool(status) == fails, f"{command} ended with {status}:\n{err}"
    printed = err[err.index("fairalloc: ") :] if fails else out
    return RUN_ID.sub("9f3c2a7b", printed.replace(os.getcwd(), "/path/to/fairalloc"))


def _edit_settings(sections):
    file = Path("fairalloc.toml")
    text = file.read_text()
    for heading in re.findall(r"^\[.*\]$", sections, re.M):
        text = re.sub(rf"^{re.escape(heading)}\n(?:(?!\[).*\n)*", "", text, flags=re.M)
    file.write_text(f"{text}\n{sections}")


def _follow(block):
    """Do what a block says, and return it with the real output."""
    if block[1] == "toml":
        _edit_settings(block[2])
        return block[0]
    steps = [
        f"$ {command}\n{_run(command, shown.startswith('fairalloc: '))}"
        for command, shown in STEP.findall(block[2])
    ]
    return f"```console\n{''.join(steps)}```"


def _agree(shown, real):
    """Let a measured figure differ in its last digit, as it may on another processor."""
    shown, real = (MEASURED.split(" ".join(line.split())) for line in (shown, real))
    if shown[::2] != real[::2]:
        return False
    for figures in zip(shown[1::2], real[1::2], strict=True):
        digits = max(len(figure.partition(".")[2]) for figure in figures)
        left, right = (float(figure.replace(",", "")) for figure in figures)
        if abs(left - right) > 9.5 * 10**-digits:
            return False
    return True


@pytest.fixture(scope="module")
def followed(spark, tmp_path_factory):
    """The folder in which the pages were followed, and each page with the real output."""
    folder = tmp_path_factory.mktemp("tutorial").resolve()
    shutil.copytree(ROOT / "examples", folder / "examples")
    with contextlib.chdir(folder):
        return folder, {page: BLOCK.sub(_follow, _read(page)) for page in PAGES}


@pytest.mark.parametrize("page", PAGES)
def test_the_page_shows_what_its_commands_print(followed, page):
    real = followed[1][page]
    assert "\n$ fairalloc explain" in real
    if os.environ.get("REWRITE_DOCS"):
        (ROOT / page).write_text(real, encoding="utf-8")
    shown, real = _read(page).splitlines(), real.splitlines()
    if len(shown) != len(real) or not all(map(_agree, shown, real)):
        assert shown == real, "If the new output is right, run this test with REWRITE_DOCS=1."


def test_only_last_digits_and_padding_may_differ():
    assert _agree("P101  0.4312  1,204", "P101 0.431 1,205")
    for other in "P102 0.4312 6", "P101 0.4412 6", "P101 0.4312 7", "P101 0.4312":
        assert not _agree("P101 0.4312 6", other)


def test_the_python_page_gives_its_results(followed):
    page = doctest.DocTestParser().get_doctest(_read("docs/python.md"), {}, "python.md", None, 0)
    with contextlib.chdir(followed[0]):
        result = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(page)
    assert result.attempted and not result.failed


def test_the_guides_algorithm_keeps_the_bounds(monkeypatch):
    module = types.ModuleType(f"{algorithms.__name__}.round_robin")
    exec(re.search(r"```python\n(.*?)```", _read("docs/extending.md"), re.S)[1], vars(module))
    monkeypatch.setitem(sys.modules, module.__name__, module)
    monkeypatch.setitem(algorithms.ALGORITHMS, "round_robin", algorithms.Traits())
    for seed in range(50):
        rng, shape = np.random.default_rng(seed), (7, 5)
        bounds = oracles.random_bounds(rng, shape, feasible=True)
        result = allocate(oracles.random_utility(rng, shape), bounds, "round_robin")
        assert oracles.is_valid(oracles.as_matrix(result, shape), bounds), seed
