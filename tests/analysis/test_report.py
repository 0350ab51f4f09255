import re
import shutil

import numpy as np
import pandas as pd
import pytest

from fairalloc import load_run
from fairalloc.analysis.report.figures import compute_figures, lorenz
from tests.job.published import folder_of, gini, table, welfare
from tests.job.shop import cli


def shown(page, name):
    text = re.search(f'id="{name}">([^<]*)<', page)[1].replace(",", "")
    return float(text[:-1]) / 100 if text.endswith("%") else float(text)


def test_the_pages_figures_follow_from_the_parquet(published):
    page = (folder_of(published) / "report.html").read_text()
    lists, products = table(published, "allocations"), table(published, "products")
    utility = load_run(published).utility(lists.reseller_id.unique())
    top = np.sort(utility)[:, -6:].sum()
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
        "revenue-share": lists.utility.sum() / top,
        "p10": lists.groupby("reseller_id").utility.sum().quantile(0.1),
        "at-floor": (lists.product_id.value_counts() == 28).sum(),
        "favourites": liked.mean(),
        "changed": 1 - len(lists.merge(earlier, on=["reseller_id", "product_id"])) / len(lists),
    }
    for name, value in expected.items():
        assert shown(page, name) == pytest.approx(value, rel=1e-3, abs=1e-3), name
    assert f"Products: Gini {gini(lists.groupby('product_id').utility.sum()):.3f}" in page
    costliest = re.search('id="costliest".*?<td class="text">([^<]*)', page, re.DOTALL)[1]
    reluctant = lists.product_id[~liked].value_counts()
    assert costliest == (products.set_index("product_id").price * reluctant).idxmax()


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


@pytest.mark.parametrize("width", [375, 1366])
def test_the_page_opens_cleanly_in_chromium(chromium, published, width):
    from playwright.sync_api import sync_playwright

    address, complaints, requests = (folder_of(published) / "report.html").as_uri(), [], []
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=chromium).new_page()
        page.set_viewport_size({"width": width, "height": 800})
        for event in "console", "pageerror", "dialog", "requestfailed":
            page.on(event, lambda what: complaints.append(what))
        page.on("request", lambda request: requests.append(request.url))
        page.goto(address)
        assert complaints == [] and [url for url in requests if url[:5] != "data:"] == [address]
        assert page.inner_text("#promises") == "All kept"
        assert page.evaluate("[...document.images].map(i => i.naturalWidth > 0)") == [True] * 10
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        assert '@<script>alert("x")</script> $x^$ {{ 6 * 7 }}' in page.inner_text("#costliest")
        assert "<b>Range" in page.inner_text("#clusters") and page.locator("script").count() == 0
