"""What a new JVM takes from fairalloc, the site and the settings, each in a process of its own."""

import json
import os
import shutil
import subprocess
import sys
import venv
from pathlib import Path

import pyspark
import pytest

from fairalloc.engine.java import ensure_java
from tests.runs.inputs import SHORT_LIVED_JVM, write_inputs

pytestmark = pytest.mark.spark

INSPECT = """
import json, sys, psutil
from fairalloc.engine.session import start_spark
from fairalloc.engine.threads import SparkThreads

spark = start_spark(json.load(sys.stdin), small=True)
java = spark._jvm.java.lang
with SparkThreads(spark, 1) as threads:
    catalogue = threads.submit(spark.conf.get, "spark.sql.catalogImplementation").result()
print(json.dumps({
    "lines": str([child.as_dict(["cmdline"]) for child in psutil.Process().children(True)]),
    "heap": java.Runtime.getRuntime().maxMemory() / 2**20,
    "java": {key: java.System.getProperty(key) for key in ("db.pass", "spark.shop.pin")},
    "conf": dict(spark.sparkContext.getConf().getAll()),
    "catalogue": catalogue,
}))
"""

CALLER = """
import sys, fairalloc
from pyspark.sql import SparkSession

spark = SparkSession.builder.master("local[1]").config("spark.ui.enabled", False).getOrCreate()
for python in sys.argv[2:]:
    spark.sparkContext.pythonExec = python
    try:
        fairalloc.run_job(sys.argv[1], spark)
    except fairalloc.InputError as error:
        print(error)
"""

HIVE_SITE = """<configuration><property>
<name>javax.jdo.option.ConnectionURL</name>
<value>jdbc:derby:;databaseName={0}/metastore;create=true</value>
</property></configuration>"""


def python(folder, *words, given=None, **variables):
    environment = os.environ | {"SPARK_CONF_DIR": str(folder), "SPARK_LOCAL_IP": "127.0.0.1"}
    options = {"cwd": folder, "env": environment | variables, "capture_output": True, "text": True}
    return subprocess.run([sys.executable, *words], input=given, **options)


def inspect(folder, properties, **variables):
    done = python(folder, "-c", INSPECT, given=json.dumps(properties), **variables)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def test_settings_override_the_site_and_stay_off_command_lines(tmp_path):
    site = "spark.site kept\nspark.driver.memory 2g\nspark.master spark://127.0.0.1:1"
    (tmp_path / "spark-defaults.conf").write_text(site)
    (scratch := tmp_path / "tmp dir").mkdir()
    properties = {
        "spark.driver.memory": "700m",
        "spark.driver.extraJavaOptions": """-Ddb.pass='hunter2 "#\\ x' -Xss4m""",
        "spark.shop.pin": "hunter2 =:\\n\né🔑",
        "spark.sql.shuffle.partitions": "3",
    }
    seen = inspect(tmp_path, properties, TMPDIR=str(scratch))
    assert "SparkSubmit" in seen["lines"] and "hunter2" not in seen["lines"]
    assert 600 < seen["heap"] <= 700
    assert list(seen["java"].values()) == ['hunter2 "#\\ x', properties["spark.shop.pin"]]
    assert not list(scratch.rglob("spark.*"))
    keys = "site", "master", "sql.shuffle.partitions", "sql.adaptive.enabled"
    assert [seen["conf"][f"spark.{key}"] for key in keys] == ["kept", "local[*]", "3", "false"]
    assert "TieredStopAtLevel=1" in seen["lines"] and "BytecodeVerif" not in seen["lines"]
    assert seen["catalogue"] == "in-memory"


def test_the_site_overrides_our_defaults_and_threads_need_no_pinning(tmp_path):
    site = {
        "spark.driver.memory": "6g",
        "spark.driver.extraJavaOptions": "-Xss4m \\\n    -XX:+UseG1GC",
        "spark.master": "local[1]",
        "spark.app.name": "theirs",
        "spark.sql.adaptive.enabled": "true",
        "spark.sql.shuffle.partitions": "7",
    }
    lines = (f"{key} {value}\n" for key, value in site.items())
    (tmp_path / "spark-defaults.conf").write_text("".join(lines))
    seen = inspect(tmp_path, {}, PYSPARK_PIN_THREAD="false")
    assert seen["heap"] == 6 * 1024
    assert "UseG1GC" in seen["lines"]
    del site["spark.driver.extraJavaOptions"]
    assert {key: seen["conf"][key] for key in site} == site


def test_under_spark_submit_the_drivers_keys_that_come_too_late_are_named(tmp_path):
    ensure_java()
    given = {"spark.driver.memory": "3g", "spark.driver.extraClassPath": "/lib", "spark.a": "b"}
    (job := tmp_path / "job.py").write_text(
        f"from fairalloc.engine.session import start_spark\nstart_spark({given})"
    )
    home = Path(pyspark.__file__).parent
    variables = {"SPARK_HOME": str(home), "SPARK_CONF_DIR": str(tmp_path)}
    variables |= {"SPARK_LOCAL_IP": "127.0.0.1", "SPARK_SUBMIT_OPTS": SHORT_LIVED_JVM}
    variables |= {"PYSPARK_PYTHON": sys.executable}
    command = ["bash", home / "bin" / "spark-submit", "--driver-class-path", "/lib", job]
    printed = subprocess.check_output(
        command, env=os.environ | variables, stderr=subprocess.STDOUT, text=True
    )
    assert "runs without that section's spark.driver.memory. Give" in printed


def test_java_options_that_stop_java_are_bad_settings(tmp_path):
    site = "spark.driver.extraJavaOptions -XX:+UseG1GC -XX:+UseSerialGC"
    (tmp_path / "spark-defaults.conf").write_text(site)
    done = python(tmp_path, "-m", "fairalloc", "check", "--config", write_inputs(tmp_path))
    assert done.returncode == 2
    assert "spark-defaults.conf" in done.stderr and "Traceback" not in done.stderr


def test_a_callers_workers_with_another_python_are_refused(tmp_path):
    ensure_java()
    venv.create(tmp_path / "bare")
    pythons = tmp_path / "bare" / "bin" / "python", tmp_path / "absent"
    config = write_inputs(tmp_path)
    done = python(tmp_path, "-c", CALLER, config, *pythons, SPARK_SUBMIT_OPTS=SHORT_LIVED_JVM)
    assert done.returncode == 0, done.stderr
    bare, absent = done.stdout.splitlines()
    assert "No module named 'pyarrow'" in bare and "set PYSPARK_PYTHON" in bare
    assert "Cannot run program" in absent and "set PYSPARK_PYTHON" in absent


@pytest.mark.service
def test_a_table_that_spark_sql_put_in_a_hive_metastore_is_read(tmp_path):
    ensure_java()
    config = write_inputs(tmp_path)
    (tmp_path / "hive-site.xml").write_text(HIVE_SITE.format(tmp_path))
    home = Path(pyspark.__file__).parent
    query = f"CREATE TABLE orders STORED AS PARQUET AS SELECT * FROM parquet.`{tmp_path}/purchases`"
    variables = {"SPARK_HOME": str(home), "SPARK_CONF_DIR": str(tmp_path)}
    variables |= {"SPARK_LOCAL_IP": "127.0.0.1", "SPARK_SUBMIT_OPTS": SHORT_LIVED_JVM}
    command = ["bash", home / "bin" / "spark-sql", "--conf", "spark.ui.enabled=false", "-e", query]
    subprocess.run(command, cwd=tmp_path, env=os.environ | variables, check=True)
    shutil.rmtree(tmp_path / "purchases")
    words = "-m", "fairalloc", "check", "--config", config, "--set", "purchases.table=orders"
    done = python(tmp_path, *words, SPARK_SUBMIT_OPTS=SHORT_LIVED_JVM)
    assert done.returncode == 0, done.stderr
    assert "purchases: 1,4" in done.stdout
