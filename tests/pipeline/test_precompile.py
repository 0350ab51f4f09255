import logging
import time

from fairalloc.allocation import kernel_cache
from fairalloc.pipeline import precompile
from fairalloc.pipeline.context import Context
from fairalloc.settings.load import load_settings


def test_a_job_compiles_what_its_settings_need_and_says_so_once(
    spark, shop, tmp_path, monkeypatch, caplog
):
    plain = precompile.steps_for(load_settings(shop))
    capped = load_settings(shop, ["rules.max_per={supplier=2,brand=2}"])
    assert set(precompile.steps_for(capped)) - set(plain) == {"several_caps"}
    others = "allocation.algorithm=lpt", "launch={entries=1,days=1}", "expertise.model=logistic"
    more = precompile.steps_for(load_settings(shop, others))
    assert set(more) - set(plain) == {"lpt", "campaigns", "logistic"}

    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(kernel_cache, "cache_folder", lambda: tmp_path / "fairalloc")
    monkeypatch.setattr(precompile, "steps_for", lambda _: ["pins"])
    monkeypatch.setattr(logging.getLogger("fairalloc"), "propagate", True)
    caplog.set_level(logging.INFO, "fairalloc")
    for _ in range(2):
        with Context(spark, 0) as job:
            precompile.precompile(job, capped)
            deadline = time.monotonic() + 300
            while not list(tmp_path.rglob("*.done")) and time.monotonic() < deadline:
                time.sleep(0.1)
    assert caplog.text.count("That happens once") == 1
    assert {file.name.partition(".")[0] for file in tmp_path.rglob("*.nbi")} == {"conflicts"}
