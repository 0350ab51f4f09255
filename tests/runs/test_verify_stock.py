"""The verifier excuses what the run says gave way to stock, and nothing more."""

import numpy as np
import pytest

from fairalloc import load_run
from fairalloc.runs.verify import verify_run
from tests.runs.ruled import make_ruled
from tests.runs.small import publish
from tests.runs.test_verify_rules import refusal


def short_of_stock():
    """The list of 007 lacks an entry and a pin, of a product whose stock the others use up."""
    small = make_ruled()
    model, goods, lists = (small.tables[t] for t in ("model/resellers", "products", "allocations"))
    product, *closed = model.blocked[0]
    name = goods.product_id[product]
    model.at[0, "blocked"] = np.array(closed, np.int32)
    model["dropped_pins"] = [[product]] + [None] * 11
    small.manifest["rules"]["blocked_pairs"] -= 1
    small.tables["resellers"]["lost_to_stock"] = [1] + [0] * 11
    goods["max_resellers"] = np.nan
    goods["stock"] = np.nan
    goods.loc[product, "stock"] = lists.expertise[lists.product_id == name].sum()
    # Every other list that holds the product has it pinned.
    holders = lists.reseller_id[(lists.product_id == name) & ~lists.pinned]
    gains = model.reseller_id.isin(holders)
    model["pinned"] = [[*old, *[product] * int(gains[row])] for row, old in model.pinned.items()]
    lists["pinned"] |= lists.product_id == name
    small.manifest["rules"]["pinned_pairs"] += len(holders)
    pins = int((lists.product_id == name).sum())
    small.manifest["shortfalls"] = [
        {"promise": "pinned", "id": name, "asked": pins + 1, "given": pins, "cause": "low_stock"},
        {"promise": "min_products", "id": None, "asked": 3, "given": 2, "cause": "low_stock"},
        {"promise": "min_resellers", "id": name, "asked": 12, "given": 1, "cause": "low_stock"},
    ]
    return small


def test_what_gave_way_to_stock_passes(tmp_path):
    publish(tmp_path, 5, short_of_stock())
    assert verify_run(load_run(tmp_path)) == []


@pytest.mark.parametrize(
    ("table", "column", "change", "fault"),
    [
        ("resellers", "lost_to_stock", lambda t: 0, "Lists shorter than min_products = 3: 1,"),
        ("resellers", "lost_to_stock", lambda t: 1, "shortfall of 1 in min_products, where 12"),
        ("products", "stock", lambda t: np.nan, "Lists shorter than min_products = 3: 1,"),
        ("products", "stock", lambda t: np.nan, "blames stock for min_resellers"),
        ("products", "stock", lambda t: t.stock + 1, "though their stock had room: 1,"),
        ("model/resellers", "dropped_pins", lambda t: [[0]] * 12, "in pinned of 'p0', where 12"),
        ("model/products", "max_units", lambda t: [0.0] + [np.inf] * 6, "that is sold out"),
    ],
)
def test_no_more_is_excused(tmp_path, table, column, change, fault):
    small = short_of_stock()
    small.tables[table][column] = change(small.tables[table])
    assert fault in refusal(tmp_path, small)


def test_the_manifest_must_own_up_to_each(tmp_path):
    for at, fault in enumerate(["shortfall of 0 in pinned", "shortfall of 0 in min_products"]):
        small = short_of_stock()
        del small.manifest["shortfalls"][at]
        assert fault in refusal(tmp_path, small)
    small = short_of_stock()
    small.manifest["shortfalls"][2]["given"] = 11
    assert "fewer places than the 11" in refusal(tmp_path, small)
