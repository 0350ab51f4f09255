"""A PostgreSQL table as the source, through Spark's JDBC catalogue."""

import tomllib

import pytest
from pyspark.sql import SparkSession

from fairalloc import run_job
from tests.services.program import Program
from tests.services.servers import PASSWORD

pytestmark = pytest.mark.service


def lists(purchases, output):
    settings = {"purchases": purchases | {"history_days": 100}, "output": {"path": output}}
    run = run_job(settings | {"allocation": {"min_products": 5}}, SparkSession.active())
    return run.allocations, run.manifest


def test_a_table_gives_the_lists_of_its_file(postgres, tmp_path, pytestconfig):
    file = pytestconfig.rootpath / "examples" / "tutorial" / "orders.csv"
    postgres.client(
        "CREATE TABLE orders (order_date date, customer_id text, sku varchar(9), qty int, "
        f"unit_price numeric(9, 3));\nCOPY orders FROM STDIN CSV HEADER;\n{file.read_text()}\\.\n"
    )
    with Program(postgres) as program:
        program.command("init", f"{postgres.address}.orders", "--config", tmp_path / "a.toml")
        guessed = tomllib.loads((tmp_path / "a.toml").read_text())["purchases"]
        assert (guessed["table"], guessed["exclude_products"]) == ("pg.public.orders", ["POST"])
        found, manifest = program.call(lists, guessed, tmp_path / "table")
        same = {"path": file, "exclude_products": ["POST"]}
        expected, whole = program.call(lists, same, tmp_path / "file")
    assert len(found) and found.equals(expected)
    counts, everything = manifest["inputs"]["purchases"], whole["inputs"]["purchases"]
    assert counts["rows_used"] == everything["rows_used"]
    assert counts["rows_read"] < everything["rows_read"]  # the server applied the window
    assert PASSWORD not in str(manifest)
