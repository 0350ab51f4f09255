"""Start Spark's JVM, with no property on its command line, which every user can read."""

import itertools
import os
import re
import shlex
import tempfile
import threading
from collections.abc import Mapping
from pathlib import Path

from pyspark import SparkContext
from pyspark.find_spark_home import _find_spark_home
from pyspark.java_gateway import launch_gateway

from fairalloc.engine.java import ensure_java
from fairalloc.errors import InputError

_NOISE = re.compile(rb"WARNING: Using incubator|Setting \w+ log level|To adjust logging|netlib-")
_ARGUMENTS = "PYSPARK_SUBMIT_ARGS"


def launch_jvm(properties: Mapping[str, str]) -> None:
    """Start the JVM, and pass on what it writes to standard error, less its greetings."""
    ensure_java()
    source, sink = os.pipe()

    def relay() -> None:
        with open(source, "rb") as lines:
            for line in itertools.filterfalse(_NOISE.match, lines):
                os.write(2, line)

    threading.Thread(target=relay, daemon=True).start()
    given = os.environ.get(_ARGUMENTS)
    try:
        # Only this user can enter the folder, and it is gone once the JVM has read it.
        with tempfile.TemporaryDirectory(prefix="fairalloc-") as folder:
            arguments = _arguments(properties, shlex.split(given or "pyspark-shell"), Path(folder))
            os.environ[_ARGUMENTS] = shlex.join(arguments)
            gateway = launch_gateway(None, {"stderr": sink})
    finally:
        os.close(sink)
        os.environ.pop(_ARGUMENTS, None)
        os.environ.update({} if given is None else {_ARGUMENTS: given})
    SparkContext._ensure_initialized(gateway=gateway)


def _arguments(properties: Mapping[str, str], given: list[str], folder: Path) -> list[str]:
    """Return spark-submit's arguments, having written the files that they name in `folder`."""
    # Our file takes the place of the one that Spark would have read, so it starts as a copy.
    site = Path(os.environ.get("SPARK_CONF_DIR") or Path(_find_spark_home(), "conf"))
    usual = site / "spark-defaults.conf"
    if "--properties-file" in given[:-1]:
        at = given.index("--properties-file")
        usual, given = Path(given[at + 1]), given[:at] + given[at + 2 :]
    lines = [usual.read_bytes() if usual.is_file() else b"", b""]
    for key, value in properties.items():
        if key in ("spark.driver.defaultJavaOptions", "spark.driver.extraJavaOptions"):
            (folder / key).write_bytes(_java_options(key, value))
            value = f'"@{folder / key}"'  # Java reads the options from there
        lines.append(f"{_escaped(key)}={_escaped(value)}".encode())
    (folder / "spark.conf").write_bytes(b"\n".join(lines))
    return ["--properties-file", str(folder / "spark.conf"), *given]


def _java_options(key: str, value: str) -> bytes:
    try:
        options = shlex.split(value)
    except ValueError as error:
        raise InputError(f"{key} can't be split into options: {error}.") from None
    if any(option.startswith("-Xmx") for option in options):
        raise InputError(f"{key} may not hold -Xmx. Set spark.driver.memory.")
    escapes = str.maketrans({"\\": r"\\", '"': r"\"", "\n": r"\n", "\r": r"\r"})
    return os.fsencode("\n".join(f'"{option.translate(escapes)}"' for option in options))


def _escaped(text: str) -> str:
    r"""Write every character as \uXXXX, so that none means anything in a properties file."""
    return re.sub("....", r"\\u\g<0>", text.encode("utf-16-be").hex())
