import re
import shutil
from functools import partialmethod
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from fairalloc import load_run
from fairalloc.analysis.report.charts import lorenz
from fairalloc.analysis.report.figures import compute_figures
from fairalloc.analysis.report.page import render
from fairalloc.runs.run import Run
from tests.analysis.pages import open_page, shown
from tests.compatibility.releases import STORED
from tests.pipeline.published import folder_of, gini, table, welfare
from tests.pipeline.shop import cli
from tests.runs.small import BY_RESELLER


def test_the_pages_figures_follow_from_the_parquet(published):
    page = (folder_of(published) / "report.html").read_text()
    lists = table(published, "allocations")
    utility = load_run(published).utility(lists.reseller_id.unique())
    best = pd.Series(np.sort(utility)[:, -6:].sum(axis=1), utility.index)
    top, incomes = best.sum(), lists.groupby("reseller_id").utility.sum()
    ranks = utility.rank(axis=1, ascending=False).stack()
    liked = ranks[zip(lists.reseller_id, lists.product_id, strict=True)].to_numpy() <= 6
    earlier = pd.read_parquet(min((published / "runs").iterdir()) / "allocations")
    bound = table(published, "metrics").upper_bound[0]
    expected = {
        "welfare": welfare(lists),
        "bound": bound,
        "proven": welfare(lists) / bound,
        "revenue": lists.utility.sum(),
        "top-revenue": top,
        "cost": 1 - lists.utility.sum() / top,
        "listed": lists.product_id.nunique(),
        "selling": round((1 - (1 - lists.expertise).groupby(lists.product_id).prod()).sum()),
        "income": incomes.median(),
        "top-income": best.median(),
        "typical-share": (incomes / best).median(),
        "worst-share": (incomes / best).min(),
        "p10": incomes.quantile(0.1),
        "at-floor": (lists.product_id.value_counts() == 28).sum(),
        "favourites": liked.mean(),
        "new": 1 - len(lists.merge(earlier, on=["reseller_id", "product_id"])) / len(lists),
    }
    for name, value in expected.items():
        assert shown(page, name) == pytest.approx(value, rel=2e-3, abs=1e-3), name
    assert f"Products: Gini {gini(lists.groupby('product_id').utility.sum()):.3f}" in page
    most = re.search('id="most-listed".*?<td>([^<]*)', page, re.DOTALL)[1]
    assert int(most) == lists.product_id.value_counts().max()
    by_rank = compute_figures(load_run(published)).ranks
    assert list(by_rank.favourite) == list(lists["rank"][liked].value_counts().sort_index())
    assert "30 days from <time>2025-07-01</time> to <time>2025-07-30</time>" in page


@pytest.mark.parametrize("release", STORED)
def test_runs_of_earlier_releases_are_reported(release):
    stored = load_run(STORED[release])
    page, metrics = render(stored), stored.metrics.iloc[0]
    assert shown(page, "cost") == pytest.approx(1 - metrics.revenue / metrics.top_revenue, abs=1e-3)
    assert shown(page, "welfare") == pytest.approx(metrics.nash_welfare, rel=1e-3)
    commercial = page[page.index("<main>") : page.index('id="technical"')]
    commercial = re.sub('src="[^"]*"', "", commercial)
    assert "A typical list" in commercial
    assert not re.search("EF1|log utilit|elbow|[Pp]rice|Nash|Gini", commercial)


@pytest.mark.parametrize("release", ["98158e9", "b4299f0"])
def test_the_report_never_holds_every_reseller(release, monkeypatch):
    stored = load_run(Path(__file__).parents[1] / "compatibility" / release / "stored")
    read, most = Run.read, len(stored.resellers) // 3 + 1
    everyone = stored.resellers.query("products > 0").set_index("reseller_id")

    def only_some(run, table, columns=None, resellers=None):
        assert resellers is not None or table not in BY_RESELLER
        return read(run, table, columns, resellers)

    monkeypatch.setattr(Run, "read", only_some)
    monkeypatch.setattr(Run, "batches", partialmethod(Run.batches, rows=7))
    monkeypatch.setattr("fairalloc.analysis.report.figures._MAX_RESELLERS", most, raising=False)
    figures = compute_figures(stored)
    assert list(figures.incomes.index) == list(everyone.index[::3])
    assert figures.examples["worst"] == (everyone.utility / everyone.top_utility).idxmin()
    assert "The median of a sample" in render(stored)


def test_the_clusters_figures_follow_from_the_parquet(published):
    categories = table(published, "products")[["product_id", "category"]]
    lists = table(published, "allocations").merge(categories)
    for row in compute_figures(load_run(published)).clusters.itertuples():
        own = lists[lists.cluster_id == row.cluster_id]
        assert row.leaders == list(own.groupby("category").utility.sum().nlargest(3).index)
        assert row.sale_revenue == pytest.approx(own.utility.sum() / own.expertise.sum())


def test_the_area_under_a_lorenz_curve_gives_the_gini():
    values = np.random.default_rng(0).lognormal(size=1000)
    x, y = lorenz(values)
    assert 1 - (np.diff(x) * (y[1:] + y[:-1])).sum() == pytest.approx(gini(values), abs=1e-3)


def test_report_rebuilds_the_same_page(published, tmp_path):
    out = shutil.copytree(published, tmp_path / "out")
    (folder_of(out) / "report.html").unlink()
    assert cli("report", out) == cli("verify", out) == 0
    pages = [(folder_of(one) / "report.html").read_text() for one in (out, published)]
    assert pages[0] == pages[1]


@pytest.mark.parametrize("width", [375, 1200])
def test_the_page_opens_cleanly_in_chromium(chromium, published, width):
    with open_page(chromium, folder_of(published) / "report.html", width) as page:
        assert page.inner_text("#promises") == "Every bound is kept"
        assert page.evaluate("document.images.length") == 11
        assert '@<script>alert("x")</script> $x^$ {{ 6 * 7 }}' in page.inner_text("#typical")
        assert "<b>Range" in page.inner_text("#clusters")
