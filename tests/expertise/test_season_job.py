"""The season in the whole job, with a window that is far shorter than a year."""

import datetime

import numpy as np
import pandas as pd
import pytest

from fairalloc.expertise.events import season_of
from fairalloc.inputs.values.times import day_number
from fairalloc.pipeline.context import Context
from fairalloc.pipeline.stages.read import read
from fairalloc.settings.load import load_settings
from tests.expertise.shops import daily_rates, draw_log
from tests.expertise.test_season import PEAK, factor
from tests.pipeline.published import manifest_of
from tests.pipeline.shop import cli

FIRST, DAYS = datetime.date(2023, 1, 2), 2 * 364 + 101
DATE = FIRST + datetime.timedelta(DAYS)
SETTINGS = """
purchases = {{ path = '{0}/log', history_days = 60 }}
expertise = {{ season = true, factors = 4, iterations = 2 }}
clusters.k = 1
allocation.max_products = 5
allocation.min_products = 5
output.path = '{0}/out'
"""


@pytest.fixture(scope="module")
def weekly(tmp_path_factory):
    """Return the settings, the log, and the factor that all of the log gives."""
    folder, rng = tmp_path_factory.mktemp("season"), np.random.default_rng(0)
    drawn = draw_log(rng, 10 * daily_rates(rng, 100, 30), PEAK[:DAYS])
    times = pd.Timestamp(FIRST) + pd.to_timedelta(drawn.day, "D")
    log = drawn[["row", "product"]].set_axis(["reseller", "product"], axis=1).assign(price=2)
    (folder / "log").mkdir()
    for week, rows in log.assign(time=times).groupby(drawn.day // 7):
        rows.to_csv(folder / f"log/{FIRST + datetime.timedelta(weeks=week)}.csv", index=False)
    (folder / "settings.toml").write_text(SETTINGS.format(folder))
    expected = factor(drawn.day.value_counts().to_dict(), DAYS)
    return folder / "settings.toml", log.assign(time=times), expected


def test_a_run_finds_the_season_without_reading_the_whole_log(spark, weekly):
    config, log, expected = weekly
    assert cli("run", "--config", config) == 0
    manifest = manifest_of(config.with_name("out"))
    assert manifest["model"]["season"] == pytest.approx(expected) and expected > 1.5
    assert manifest["inputs"]["purchases"]["rows_read"] < 0.4 * len(log)


def test_a_table_gives_the_same_season_from_a_part_of_its_rows(spark, weekly):
    config, log, expected = weekly
    spark.createDataFrame(log).createOrReplaceTempView("seasonal")
    settings = load_settings(config, ["purchases.table=seasonal"])
    with Context(spark, 0) as job:
        inputs = read(job, settings, DATE).inputs
    spark.catalog.dropTempView("seasonal")
    day = day_number(DATE)
    assert season_of(inputs, settings.expertise).factor(day, day, 30) == pytest.approx(expected)
    assert inputs.counts["purchases"]["rows_read"] < 0.4 * len(log)


def test_check_warns_of_a_log_that_is_too_short(spark, weekly, capsys):
    assert cli("check", "--config", weekly[0], "--date", "2023-09-01") == 0
    assert "season changes nothing, as it needs a log that goes back to" in capsys.readouterr().out
