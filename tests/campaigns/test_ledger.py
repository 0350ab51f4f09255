import datetime
from types import SimpleNamespace

import pandas as pd
import pytest

from fairalloc import InputError
from fairalloc.inputs.values.times import day_number
from fairalloc.pipeline.campaigns.ledger import SCHEMAS, Ledger, as_table
from fairalloc.settings.launch import Launch

FIRST = datetime.date(2026, 3, 1)
DAY = day_number(FIRST)
CAMPAIGNS = pd.DataFrame(
    [("top", "s", None, None, 100, 2), ("one", None, "a", 50, None, None)],
    columns=["campaign", "supplier", "product", "entries", "views", "max_rank"],
).assign(start=DAY, end=DAY + 2)


def ledger(night, before=None, products="ab", sold="a", stock=None):
    catalog = pd.DataFrame({"product_id": list(products), "stock": stock}).astype({"stock": float})
    inputs = SimpleNamespace(
        date=FIRST + datetime.timedelta(night),
        campaigns=CAMPAIGNS.convert_dtypes(),
        products=catalog,
        sold_products=pd.Index(list(sold)),
        supplier_of=pd.Series({"a": "s", "b": "s", "c": None}),
    )
    tables = before and {name: as_table(before.tables[name], SCHEMAS[name]) for name in SCHEMAS}
    base = tables and SimpleNamespace(
        run=SimpleNamespace(has_table=tables.__contains__, read=tables.get)
    )
    return Ledger(inputs, base, SimpleNamespace(launch=Launch(entries=5, days=3)))


def shown(*rows):
    views = pd.DataFrame(rows, columns=["product_id", "day", "rank", "views"])
    views = views.astype(dict.fromkeys(["day", "rank", "views"], int))
    return SimpleNamespace(views=views.assign(day=views["day"] + DAY))


def test_views_count_once_within_the_period_and_the_rank_though_they_come_late():
    first = ledger(0)
    first.count_views(shown())
    first.add_tonight(pd.DataFrame({"campaign": ["top", "one"], "entries": [9, 20]}))
    second = ledger(1, first)
    second.count_views(shown(("a", -1, 1, 7), ("a", 0, 1, 3), ("a", 0, 3, 50), ("c", 0, 1, 50)))
    assert second.delivered().to_dict() == {"top": 3, "one": 20}
    last = ledger(5, second)
    last.count_views(shown(("a", 0, 1, 4), ("b", 0, 2, 1), ("b", 2, 2, 10), ("b", 3, 1, 50)))
    assert last.delivered().to_dict() == {"top": 15, "one": 20}


def test_views_down_to_a_rank_need_the_logs_ranks():
    with pytest.raises(InputError, match=r"'top'.*impressions\.columns\.rank"):
        ledger(1).count_views(shown(("a", 0, 0, 3)))


def test_only_a_product_that_is_new_unsold_and_in_stock_is_launched_and_only_once():
    def starts(one):
        return (one.terms.query("launch")["start"] - DAY).to_dict()

    first = ledger(0)
    second = ledger(1, first, "acde", sold="ad", stock=[1, 1, 1, 0])
    third = ledger(2, second, "abcde")
    assert [starts(first), starts(second)] == [{}, {"launch:c": 1}]
    assert starts(third) == {"launch:c": 1, "launch:e": 2}
    assert not ledger(5, third, "abcde").running.any()
