"""Properties reach a new JVM, and no command line shows them."""

import json
import os
import subprocess
import sys

import pytest

PROGRAM = """
import json, sys, psutil
from fairalloc.engine.session import start_spark

spark = start_spark(json.load(sys.stdin))
java = spark._jvm.java.lang
names = "db.pass", "spark.shop.pin", "spark.site"
print(json.dumps({
    "lines": [child.as_dict(["cmdline"]) for child in psutil.Process().children(recursive=True)],
    "heap": java.Runtime.getRuntime().maxMemory() / 2**20,
    "found": [java.System.getProperty(name) for name in names],
}))
"""


@pytest.mark.spark
def test_properties_take_effect_and_stay_off_command_lines(tmp_path):
    (tmp_path / "spark-defaults.conf").write_text("spark.site kept\nspark.driver.memory 2g")
    (scratch := tmp_path / "tmp dir").mkdir()
    properties = {
        "spark.master": "local[1]",
        "spark.driver.memory": "700m",
        "spark.driver.extraJavaOptions": """-Ddb.pass='hunter2 "#\\ x' -Xss4m""",
        "spark.shop.pin": "hunter2 =:\\n\né🔑",
    }
    environment = os.environ | {"SPARK_CONF_DIR": str(tmp_path), "TMPDIR": str(scratch)}
    command, given = [sys.executable, "-c", PROGRAM], json.dumps(properties)
    seen = json.loads(subprocess.check_output(command, input=given, env=environment, text=True))
    assert "SparkSubmit" in str(seen["lines"]) and "hunter2" not in str(seen["lines"])
    assert 600 < seen["heap"] <= 700
    assert seen["found"] == ['hunter2 "#\\ x', properties["spark.shop.pin"], "kept"]
    assert not list(scratch.rglob("spark.*"))
