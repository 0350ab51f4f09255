"""Only the engine uses Spark's private names, or what the oldest supported Spark lacks."""

import ast
import re
from pathlib import Path

from pyspark.sql import Column, DataFrame, GroupedData, SparkSession
from pyspark.sql import functions as F

import fairalloc
from fairalloc.engine.supported import OLDEST, release

PACKAGE = Path(fairalloc.__file__).parent
PRIVATE = {"_jvm", "_jsc", "_jdf", "_jgd", "_jc", "_jsparkSession", "_sc", "_gateway"}


def too_new(*owners):
    """Return the names that, by their docstrings, came after the oldest supported release."""
    docs = {name: getattr(owner, name).__doc__ or "" for owner in owners for name in dir(owner)}
    added = {name: re.search(r"versionadded:: *(\S+)", doc) for name, doc in docs.items()}
    return {name for name, found in added.items() if found and release(found[1]) > OLDEST}


FUNCTIONS = too_new(F)
# Plain words, such as transpose, are left out: NumPy and pandas have them too.
METHODS = {
    name
    for name in too_new(Column, DataFrame, GroupedData, SparkSession)
    if not re.fullmatch("[a-z]+", name)
} | {"mapInArrow", "applyInArrow", "toArrow", "getAll", "getCondition"}


def uses(source):
    """Yield the attributes in some source code that belong in the engine."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Attribute):
            of_functions = getattr(node.value, "id", "") == "F"
            if node.attr in (FUNCTIONS if of_functions else METHODS | PRIVATE):
                yield node.attr
        elif isinstance(node, ast.Import | ast.ImportFrom):
            # import-linter sees only the top package of a library, so it can't hold this.
            module = getattr(node, "module", None)
            for name in (".".join(filter(None, [module, one.name])) for one in node.names):
                if re.match(r"pyspark\.(sql\.(pandas|classic)|java_gateway|(.*\.)?_[a-z])", name):
                    yield name


def test_the_check_finds_what_it_looks_for():
    source = "frame.toArrow(); F.zeroifnull(F.col('a').try_cast('int')); spark._jvm; F.get(a, 0)"
    assert sorted(uses(source)) == ["_jvm", "toArrow", "try_cast", "zeroifnull"]
    source = "from pyspark.sql.pandas import types; import pyspark.sql.types"
    assert list(uses(source)) == ["pyspark.sql.pandas.types"]


def test_no_other_package_uses_them():
    files = (path for path in PACKAGE.rglob("*.py") if path.parent != PACKAGE / "engine")
    assert [f"{path}: {name}" for path in files for name in uses(path.read_text())] == []
