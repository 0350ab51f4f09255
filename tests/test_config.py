from pathlib import Path

import pytest

from fairalloc import InputError
from fairalloc.settings.load import load_settings

LEAST = '[purchases]\npath = "logs"\n[output]\npath = "out"\n'


def load(tmp_path, text=LEAST, *overrides, encoding="utf-8"):
    (tmp_path / "c.toml").write_text(text, encoding=encoding)
    return load_settings(tmp_path / "c.toml", overrides)


@pytest.mark.parametrize("path", sorted((Path(__file__).parents[1] / "conf").glob("*.toml")))
def test_the_shipped_settings_load(path):
    assert load_settings(path).allocation.max_products == 15


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_two_paths_are_enough(tmp_path, encoding):
    allocation = load(tmp_path, encoding=encoding).allocation
    assert (allocation.algorithm, allocation.exposure_share) == ("nash_refine", 0.5)


@pytest.mark.parametrize(
    ("override", "words"),
    [
        ("allocation.exposure_shar=1", "Did you mean allocation.exposure_share?"),
        ("alocation.algorithm=seal", "Did you mean allocation?"),
        ("clusters.algorithm=seal", "Did you mean allocation.algorithm?"),
        ("allocation.algorithm=sael", "Did you mean 'seal'?"),
        ("allocation.exposure_share=1.5", "allocation.exposure_share = 1.5"),
        ("allocation.exposure_share=nan", "allocation.exposure_share"),
        ("allocation.min_products=1001", "allocation.min_products = 1001"),
        ("clusters.k=0", "clusters.k = 0"),
        ("rules.match=['region']", "add [resellers]"),
        ("objective.revenue_weight=-1", "objective.revenue_weight = -1"),
        ("objective.product_weight=inf", "objective.product_weight = inf"),
        ("rules.max_per.family=0", "rules.max_per.family = 0"),
        ("seed", "section.key=value"),
    ],
)
def test_a_wrong_setting_is_named(tmp_path, override, words):
    with pytest.raises(InputError) as caught:
        load(tmp_path, LEAST, override)
    assert words in str(caught.value)


@pytest.mark.parametrize("method", ["allocation.algorithm=seal", "allocation.scope=cluster"])
def test_the_papers_methods_run_without_weights_but_refuse_promises(tmp_path, method):
    assert load(tmp_path, LEAST, "objective.revenue_weight=1").objective.revenue_weight == 1
    settings = load(tmp_path, LEAST, "objective.revenue_weight=1", method)
    assert (settings.objective.revenue_weight, settings.unused_weights.revenue_weight) == (0, 1)
    with pytest.raises(InputError, match=r"catalog\.columns\.stock (needs|is for the platform)"):
        load(tmp_path, LEAST, method, "catalog.path=c.csv", "catalog.columns.stock=left")


def test_a_shortest_list_above_the_longest_is_refused(tmp_path):
    text = LEAST + "[allocation]\nmin_products = 15"
    with pytest.raises(
        InputError, match="allocation: min_products = 15 is above max_products = 10"
    ):
        load(tmp_path, text, "allocation.max_products=10")
    assert load(tmp_path, LEAST, "allocation.max_products=10").allocation.min_products == 10


def test_missing_and_broken_files_are_named(tmp_path):
    with pytest.raises(InputError, match=r"output\.path is required"):
        load(tmp_path, '[purchases]\npath = "logs"')
    with pytest.raises(InputError, match=r"c\.toml is not valid TOML"):
        load(tmp_path, "[purchases")
    with pytest.raises(InputError, match=r"absent\.toml"):
        load_settings(tmp_path / "absent.toml")


def test_overrides_take_the_type_of_their_setting(tmp_path):
    text = LEAST + "[allocation]\nexposure_share = 1"
    overrides = "output.path=2024", "allocation.min_resellers=3", "spark.driver.memory=3g"
    settings = load(tmp_path, text, *overrides)
    assert settings.output.path == "2024"
    assert (settings.allocation.min_resellers, settings.allocation.exposure_share) == (3, None)
    assert settings.spark == {"spark.driver.memory": "3g"}


def test_a_later_override_replaces_the_other_way_to_set_a_floor(tmp_path):
    (path := tmp_path / "settings.toml").write_text(LEAST)
    settings = load_settings(path, ["allocation.exposure_share=1"], ["allocation.min_resellers=3"])
    assert (settings.allocation.min_resellers, settings.allocation.exposure_share) == (3, None)
