"""What is said of one real night with suppliers, stock, weights, every new rule and three arms."""

import json
from collections import Counter

import numpy as np
import pandas as pd
import pytest

from fairalloc import load_run
from fairalloc.analysis.explain import reasons
from fairalloc.analysis.explain.product import reach
from fairalloc.analysis.explain.reseller import explain_list
from fairalloc.analysis.summary import run_summary
from fairalloc.onboarding.marketplace import Marketplace, generate
from tests.analysis.pages import open_page, shown
from tests.pipeline.published import folder_of
from tests.pipeline.shop import cli, run

DATE, LENGTH, CAP, CEILING, FLOOR = "2025-06-01", 6, 2, 30, 70
NOT_ALLOWED = "not among its allowed products"
SETTINGS = f"""
[rules]
keep_best = 1
max_per = {{ supplier = {CAP} }}
[objective]
revenue_weight = 0.5
product_weight = 0.5
[expertise]
factors = 4
iterations = 2
[clusters]
k = 2
[allocation]
min_products = {LENGTH}
exposure_share = 0.1
[experiment]
name = "trial"
start = "2025-05-01"
arms.holdout = {{ share = 0.15, lists = false }}
arms.plain = {{ share = 0.3, objective = {{ product_weight = 0 }} }}
"""
COLUMNS = {
    "catalog": 'columns = { supplier = "supplier", stock = "stock" }',
    "resellers": 'columns = { max_products = "length" }',
}


@pytest.fixture(scope="module")
def given():
    """S0 has the best sellers and a ceiling, S9 the worst and a floor. Two goods are scarce."""
    tables = generate(Marketplace(150, 50, 2500, 200, categories=6, newcomers=5))
    tables = {name: tables[name].astype(object) for name in ("purchases", "catalog", "resellers")}
    catalog = tables["catalog"][["product", "name", "category"]].set_index("product")
    sales = tables["purchases"].groupby("product").unit_price.sum().reindex(catalog.index)
    order = sales.fillna(0).sort_values(ascending=False).index[: sales.count()]
    catalog = catalog.loc[order].assign(
        supplier=[f"S{10 * k // len(order)}" for k in range(len(order))]
    )
    catalog.loc[order[20], "supplier"] = None
    catalog.loc[order[[5, 11]], "stock"] = 0.3
    roster = tables["resellers"][["reseller"]]
    return {
        "purchases": tables["purchases"],
        "catalog": catalog.reset_index(),
        "resellers": roster.assign(length=pd.array([0, 3, 9] * 8 + [None] * 126, "Int64")),
        "allowed": roster[30:45].merge(pd.Series(order[1::2], name="product"), how="cross"),
        "suppliers": pd.DataFrame(
            {"supplier": ["S0", "S9"], "min_entries": [0, FLOOR], "max_entries": [CEILING, 999]}
        ),
    }


@pytest.fixture(scope="module")
def out(spark, given, tmp_path_factory):
    folder, sections = tmp_path_factory.mktemp("supplied"), [SETTINGS]
    for name, frame in given.items():
        frame.to_parquet(folder / f"{name}.parquet", index=False, coerce_timestamps="us")
        sections.append(f"[{name}]\npath = '{folder / name}.parquet'\n{COLUMNS.get(name, '')}\n")
    (folder / "settings.toml").write_text("".join(sections))
    assert run(folder / "settings.toml", folder / "out", flags=["--date", DATE]) == 0
    return folder / "out"


def top_lists(stored, given):
    """Choose each reseller's top list from the inputs, one product at a time."""
    supplier = given["catalog"].set_index("product").supplier
    lengths = given["resellers"].set_index("reseller").length.fillna(LENGTH)
    allowed, found = given["allowed"].groupby("reseller")["product"].agg(set), {}
    served = stored.resellers.query("arm != 'holdout'").reseller_id
    for name, utility in stored.utility(served).iterrows():
        best = found[name] = []
        for product in utility.sort_values(ascending=False).index:
            room = (supplier[best] == supplier[product]).sum() < CAP and len(best) < lengths[name]
            if room and product in allowed.get(name, utility.index):
                best.append(product)
    return found


def test_each_reason_follows_from_the_inputs(out, given):
    stored, seen = load_run(out), Counter()
    catalog, tops = given["catalog"].set_index("product"), top_lists(stored, given)
    allowed = given["allowed"].groupby("reseller")["product"].agg(set)
    for name, arm in stored.resellers[["reseller_id", "arm"]][:70].to_numpy():
        found, top = explain_list(stored, name), tops.get(name, [])
        why = pd.concat([found.entries, found.others]).set_index("product_id").why
        seen.update(why)

        def having(reason, why=why):
            return catalog.loc[why.index[why == reason]]

        if not top:
            assert set(why) == {reasons.NO_LIST}
            continue
        assert set(found.left_out.product_id) == set(top) - set(found.entries.product_id)
        closed = set(why.index) - allowed.get(name, set(why.index))
        assert set(having(NOT_ALLOWED).index) == closed
        assert set(having(reasons.KEPT_BEST).index) <= {top[0]}
        assert having(reasons.STOCK).stock.notna().all()
        assert set(having(reasons.SUPPLIER_CEILING).supplier) <= {"S0"}
        assert set(having(reasons.SUPPLIER_FLOOR).supplier) <= {"S9"}
        for supplier in having("supplier full").supplier:
            assert (catalog.supplier[top] == supplier).sum() == CAP
        assert having(reasons.BEYOND_LENGTH).empty or len(top) == 3
        assert arm == "control" or not why.isin([reasons.WEIGHTS, reasons.OUTWEIGHED]).any()
    names = "KEPT_BEST NO_LIST STOCK SUPPLIER_CEILING SUPPLIER_FLOOR BEYOND_LENGTH"
    wanted = {getattr(reasons, name) for name in f"{names} WEIGHTS OUTWEIGHED".split()}
    assert wanted | {"supplier full", NOT_ALLOWED} <= set(seen)
    served = [name for name, top in tops.items() if top]
    for at, product in list(enumerate(stored.products.product_id))[:4]:
        assert reach(stored, at)["open"] == sum(
            product in allowed.get(n, [product]) for n in served
        )


def test_explain_says_it_in_words(out, given, capsys):
    def said(*arguments):
        assert cli("explain", out, *arguments) == 0
        return capsys.readouterr().out

    stored = load_run(out)
    catalog = given["catalog"].rename(columns={"product": "product_id"})
    entries = stored.allocations.merge(catalog).query("supplier == 'S9'")
    text = said("--supplier", "S9")
    assert f"It has {len(entries)} entries" in text and f"a floor of {FLOOR} " in text
    assert f"expected sales are {entries.expertise.sum():.4g} units" in text
    assert "a small one" in text and "Its floor binds" in text
    assert "Its ceiling binds" in said("--supplier", "S0")
    assert "Its stock is 0.3" in said("--product", catalog.dropna().product_id.iloc[0])
    by_arm = stored.resellers.merge(given["resellers"], left_on="reseller_id", right_on="reseller")
    for query, words in [
        ("arm == 'holdout'", "arm holdout of the experiment trial, with no lists"),
        ("arm == 'plain'", "with objective.product_weight = 0."),
        ("arm == 'control' and length == 0", "a list length of 0"),
        ("arm == 'control' and length == 9", "its own list length of 9"),
    ]:
        name = by_arm.fillna({"length": -1}).query(query).reseller_id.iloc[0]
        assert words in said("--reseller", name)
    assert cli("explain", out, "--supplier", "S10") == 2
    assert "has no supplier 'S10'" in capsys.readouterr().err


def test_the_summary_tells_the_score_suppliers_stock_and_arms(out):
    stored = load_run(out)
    summary, resellers = "\n".join(run_summary(stored)), stored.resellers
    assert f"leaves out {(resellers.products == 0).sum()} resellers" in summary
    assert f"own weights): {stored.manifest['totals']['score']:.4g}, at least" in summary
    assert "Suppliers: 10, with" in summary and "Stock: known for 2 products" in summary
    assert "1 at a ceiling" in summary
    assert f"holdout (no lists): {(resellers.arm == 'holdout').sum()} resellers." in summary
    assert f"earn {resellers.utility[resellers.arm == 'plain'].mean():.4g}." in summary


@pytest.fixture(scope="module")
def top_entries(out, given):
    """The top lists' entries, and whether each is of one of the two suppliers that earn most."""
    stored = load_run(out)
    pairs = [(name, one) for name, top in top_lists(stored, given).items() for one in top]
    entries = pd.DataFrame(pairs, columns=["reseller", "product"]).merge(given["catalog"])
    index = pd.MultiIndex.from_frame(entries[["reseller", "product"]])
    for name in "utility", "expertise":
        entries[name] = getattr(stored, name)(stored.resellers.reseller_id).stack()[index].values
    large = entries.groupby("supplier").utility.sum().nlargest(2).index
    return entries.assign(large=entries.supplier.isin(large))


@pytest.mark.parametrize("width", [375, 1200])
def test_the_report_sets_small_suppliers_beside_large(chromium, out, top_entries, width):
    path, large = folder_of(out) / "report.html", top_entries.query("large")
    chances = 1 - (1 - top_entries.expertise).groupby(top_entries["product"]).prod()
    assert shown(path.read_text(), "top-listed") == len(chances)
    assert shown(path.read_text(), "top-selling") == round(chances.sum())
    products = load_run(out).allocations.merge(load_run(out).products[["product_id", "supplier"]])
    with open_page(chromium, path, width) as page:
        [row] = page.locator("#sizes tr", has_text="Entries").all_inner_texts()
        own = products.supplier.isin(large.supplier).sum()
        assert row.split()[-2:] == [str(own), str(len(large))]
        assert "no lists" in page.inner_text("#arms") and page.locator("#stock tr").count() > 1


def test_the_units_wanted_take_no_notice_of_the_stock(out, top_entries):
    wanted = load_run(out).products.set_index("product_id").top_units
    expected = top_entries.groupby("product").expertise.sum().reindex(wanted.index, fill_value=0)
    np.testing.assert_allclose(wanted, expected, rtol=1e-4)


def test_evaluate_leaves_out_the_holdout_and_splits_by_supplier(out, given, top_entries, tmp_path):
    flags = "--config", out.with_name("settings.toml"), "--set", f"output.path={out}"
    assert cli("evaluate", "--output", tmp_path / "found.json", *flags) == 0
    found = json.loads((tmp_path / "found.json").read_text())
    assert found["resellers_with_lists"] == top_entries.reseller.nunique() < found["resellers"]
    top = found["top_lists"]
    assert top["entries"] == len(top_entries)
    log = given["purchases"][pd.to_datetime(given["purchases"].time, utc=True) >= DATE]
    bought = log[log.quantity > 0][["reseller", "product"]].drop_duplicates()
    for size, own in top_entries.dropna(subset="supplier").groupby("large"):
        figures = top["suppliers"]["large" if size else "small"]
        assert figures["entries"] == len(own)
        assert np.isclose(figures["forecast_revenue"], own.utility.sum(), rtol=1e-4)
        assert figures["suppliers_sold"] == own.merge(bought).supplier.nunique()
