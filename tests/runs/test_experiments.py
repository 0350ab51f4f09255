"""An experiment's settings are held to what its runs served."""

import shutil

import pytest

from fairalloc.engine.storage import open_storage
from fairalloc.errors import InputError
from fairalloc.runs.experiments import check_analysis, check_experiment, experiments_until
from fairalloc.runs.upkeep import prune, rollback
from fairalloc.settings.experiment import Experiment
from tests.compatibility.test_b4299f0 import RELEASE
from tests.pipeline.shop import cli
from tests.runs.small import day, folders, make, publish


def trial(share=0.5, start=2, name="trial"):
    return Experiment(name=name, start=day(start), arms={"b": {"share": share}})


def night(storage, number, running=None):
    small = make()
    small.manifest["experiments"] = experiments_until(storage, day(number), running)
    publish(storage, number, small)


def test_the_record_outlasts_a_pause_and_pruning(tmp_path):
    storage = open_storage(tmp_path)
    for number, running in enumerate([None, trial(), trial(start=3), None, None], 1):
        night(storage, number, running)
    list(prune(storage, 1, 24))
    assert len(folders(tmp_path)) == 1 and check_analysis(storage, trial()) == []
    for check in check_experiment, check_analysis:
        with pytest.raises(InputError, match=r"the shares b = 0\.5"):
            check(storage, trial(share=0.2))
    with pytest.raises(InputError, match="start = 2024-03-02, not 2024-03-03"):
        check_analysis(storage, trial(start=3))
    assert "start = 2024-03-02" in check_experiment(storage, trial(start=3))[0]
    assert "No run in" in check_analysis(storage, trial(name="Trial"))[0]
    assert check_analysis(storage, trial(name="next", start=9)) == []


def test_a_rollback_forgets_what_only_withdrawn_runs_served(tmp_path):
    storage = open_storage(tmp_path)
    night(storage, 1)
    night(storage, 3, trial())
    night(storage, 2)  # a backfill, to which the rollback goes
    rollback(storage)
    assert check_experiment(storage, trial(share=0.2)) == []


@pytest.mark.parametrize("change", ["start=2025-06-20", "arms.revenue.share=0.2"])
def test_the_command_refuses_after_a_night_without_the_experiment(
    spark, tmp_path, monkeypatch, capsys, change
):
    monkeypatch.chdir(shutil.copytree(RELEASE, tmp_path / "copy"))
    monkeypatch.setattr("tests.runs.small.day", lambda number: day(number).replace(2025, 7))
    publish("stored")
    assert cli("experiment", "--config", "settings.toml", "--set", f"experiment.{change}") == 2
    assert "'trial' has run with" in capsys.readouterr().err
