"""Catalogues, stock files and tables of rules as shops keep them, with their right values."""

import datetime
import random
from pathlib import Path

import pandas as pd
import pytest

from fairalloc.errors import InputError
from fairalloc.inputs.files import openers
from fairalloc.inputs.read import read_inputs
from fairalloc.inputs.roles import Request
from fairalloc.inputs.sections import Reader
from fairalloc.inputs.sources import Sample
from fairalloc.onboarding.fees import product_questions
from fairalloc.onboarding.trial import purchases_of
from fairalloc.settings.inputs import InputSettings
from fairalloc.settings.load import load_settings
from tests.inputs.logs import as_csv, write
from tests.inputs.test_exports import tasks
from tests.inputs.test_init import init
from tests.inputs.test_questions import HEADER, shop, warned

EXPORTS = Path(__file__).with_name("exports")
LOG = "user,sku,date,price\npablo,a,2018-02-27,1\nana,b,2018-02-28,2\n"


def read(settings, before=None):
    """Return the purchases, the products and the warnings, by the job's reader without Spark."""
    reader = Reader(lambda one: Sample(one, openers(one)), settings.purchases.exclude_products)
    sales = reader.net_sales(Request.of("purchases", settings.purchases), None, before)
    products = None
    if settings.catalog:
        products = reader.products(Request.of("catalog", settings.catalog), sales, None)[0]
    warnings = [line for stats in reader.stats.values() for line in stats.warnings]
    return purchases_of(sales), products, "\n".join(warnings)


def catalog(tmp_path, text, before=None, **options):
    path = write(tmp_path / "catalog", text) if text else tmp_path / "catalog"
    log = {"path": str(write(tmp_path / "log", LOG))}
    return read(InputSettings(purchases=log, catalog={"path": str(path), **options}), before)[1:]


# The products, those with stock, its units, the suppliers, and the products' revenue in all.
CATALOGUES = {
    "shopify_inventory.csv": (24, 6, 98, 0, None),
    "zoho_items.csv": (23, 8, 119, 3, None),
    "two_id_columns.xlsx": (24, 12, 60, 0, 540),
    "ragged_rows.csv": (24, 18, 171, 0, 516),
    "parent_rows.csv": (20, 15, 50, 0, 1720),
    "odd_codes.csv": (40, 0, 0, 0, None),
    "draft_copy.csv": (22, 22, 671, 2, 451),
}


def guessed(tmp_path, name):
    file = EXPORTS / "catalogues" / name
    init(file.with_name(f"{file.stem}_log.csv"), tmp_path / "a.toml", "--catalog", str(file))
    return load_settings(tmp_path / "a.toml")


@pytest.mark.parametrize("name", CATALOGUES)
def test_a_catalogue_gives_its_right_values(tmp_path, name):
    *right, revenue = CATALOGUES[name]
    settings = guessed(tmp_path, name)
    bought, products, _ = read(settings)
    stock = products.stock
    assert [len(products), (stock > 0).sum(), stock.sum(), products.supplier.nunique()] == right
    assert revenue in (None, products.revenue.sum())
    assert len(bought) == 40 and products["name"].notna().all()
    assert settings.allocation.max_products > 5


def test_spark_reads_a_catalogue_as_init_did(spark, tmp_path):
    settings = guessed(tmp_path, "parent_rows.csv")
    inputs = read_inputs(spark, settings)
    pd.testing.assert_frame_equal(inputs.products, read(settings)[1])
    inputs.release()


# What init must say, the answers, and then the purchases, products and money.
LOGS = {
    "shipping_and_unclear_dates.csv": (
        ["fee: 'Shipping Charges'", "2 rows have a negative", "date_order"],
        ["date_order=mdy", 'exclude_products=["Shipping Charges"]'],
        (20, 10, 571),
    ),
    "rounded_ids.csv": (["rounded 'Item ID'", "7 resellers, from 2025-05-02"], [], (20, 6, 374)),
    "no_price.csv": (["set purchases.columns.unit_price"], [], (24, 9, 0)),
    "two_sheets.xlsx": (["read the sheet 'Sheet1'"], [], (34, 6, 8400)),
    "two_header_rows.xlsx": (["columns.reseller"], [], (27, 8, 591.5)),
}


@pytest.mark.parametrize("name", LOGS)
def test_a_log_gives_its_right_values(tmp_path, capsys, name):
    said, answers, right = LOGS[name]
    init(EXPORTS / "unknown_words" / name, tmp_path / "a.toml")
    out = capsys.readouterr().out
    assert [part for part in said if part not in out] == []
    bought = read(load_settings(tmp_path / "a.toml", [f"purchases.{one}" for one in answers]))[0]
    assert (len(bought), bought.product_id.nunique(), (bought.units * bought.price).sum()) == right


def test_a_catalogue_in_unknown_words_is_used_or_asked_about(tmp_path, capsys):
    log = write(tmp_path / "log", as_csv([row[:5] for row in shop()], HEADER[:5]))
    header = ["Lp.", "Indeks", "Nazwa", "Dostawca", "Zakup", "Cena", "Stan", "Widoczny"]
    rows = [
        [n + 1, f"S{n}", f"Kubek {n}", "ABC"[n % 3], 2 + n / 2, 5.5 + n, n % 5 * 3, "tak"]
        for n in range(40)
    ]
    rows[0][-1] = "nie"
    path = write(tmp_path / "catalog", as_csv(rows, header))
    found = init(log, tmp_path / "a.toml", "--catalog", str(path))["catalog"]["columns"]
    assert found == {"product": "Indeks", "revenue": "Cena", "name": "Nazwa"}
    said = "\n".join(tasks(capsys))
    assert "'Dostawca' holds 'A' (14)" in said and "'Widoczny' holds 'tak' (39), 'nie' (1)" in said
    stock = "is 'Stan' (0, 3, 6, 9; 8 of 40 sampled rows have none) the stock?"
    assert stock in said and stock in read(load_settings(tmp_path / "a.toml"))[2]
    for answer in "columns.stock=Stan", 'ignore=["Stan"]':
        assert read(load_settings(tmp_path / "a.toml", [f"catalog.{answer}"]))[2] == ""


def test_a_clean_catalogue_gets_no_question(tmp_path, capsys):
    log = write(tmp_path / "log", as_csv([row[:5] for row in shop()], HEADER[:5]))
    header = ["product_id", "manufacturer_id", "brand", "category", "price", "stock", "grams"]
    rows = [
        [f"S{n}", n % 4, ("National", "Private")[n % 2], "Soup", 5.5 + n, n, n % 5 * 100]
        for n in range(40)
    ]
    path = write(tmp_path / "catalog", as_csv(rows, header))
    found = init(log, tmp_path / "a.toml", "--catalog", str(path))["catalog"]["columns"]
    assert (found["supplier"], found["stock"], tasks(capsys)) == ("manufacturer_id", "stock", [])


def guessed_with(tmp_path, columns):
    """Run `init` on a plain catalogue with more `columns`, each a function of the row's number."""
    log = write(tmp_path / "log", as_csv([row[:5] for row in shop()], HEADER[:5]))
    rows = [[f"S{n}", 5.5 + n, *(cell(n) for cell in columns.values())] for n in range(40)]
    path = write(tmp_path / "catalog", as_csv(rows, ["sku", "price", *columns]))
    return init(log, tmp_path / "a.toml", "--catalog", str(path))["catalog"]["columns"]


@pytest.mark.parametrize(
    ("name", "usual", "odd"),
    [
        ("Product Visible?", "Y", "N"),
        ("online", 1, 2),
        ("out_of_stock", 0, 1),
        ("hid", False, True),
    ],
)
def test_a_column_of_yes_and_no_is_asked_about_and_never_guessed(
    tmp_path, capsys, name, usual, odd
):
    found = guessed_with(tmp_path, {name: lambda n: usual if n % 10 else odd})
    [task] = tasks(capsys)
    assert name not in found.values() and f"'{name}' holds '{usual}' (36), '{odd}' (4)" in task
    answered = load_settings(tmp_path / "a.toml", [f'catalog.only={{"{name}"=["{usual}"]}}'])
    _, products, said = read(answered)
    assert len(products) == 36 and said == ""


def test_a_flag_that_only_repeats_the_stock_hides_no_other(tmp_path, capsys):
    columns = {"qty": lambda n: n % 4, "is_in_stock": lambda n: int(n % 4 > 0)}
    guessed_with(tmp_path, columns | {"qty_step": lambda n: 1, "online": lambda n: 1 + (n == 1)})
    [task] = tasks(capsys)
    assert "'online' holds '1' (39), '2' (1)" in task


def test_a_stock_with_its_unit_is_found_and_a_suppliers_own_code_is_no_supplier(tmp_path, capsys):
    columns = {"supplier_code": lambda n: f"X{n}", "supplier_name": lambda n: "ABC"[n % 3]}
    found = guessed_with(tmp_path, columns | {"Closing Qty": lambda n: f"{n} Nos"})
    assert (found["supplier"], found["stock"]) == ("supplier_name", "Closing Qty")
    assert read(load_settings(tmp_path / "a.toml"))[1].stock.sum() == sum(range(40))


def test_a_size_is_no_stock_and_a_flag_of_another_matter_no_question(tmp_path, capsys):
    columns = {"Quantity": lambda n: f"{50 + 50 * n} ml", "organic": lambda n: n % 2 == 0}
    assert set(guessed_with(tmp_path, columns)) == {"product", "revenue"} and not tasks(capsys)


def test_a_stock_is_read_without_its_unit_but_never_without_its_thousands(tmp_path):
    cells = ["34 pcs", "10+", ">10", "5個", "-2 Stk.", "1.5 kg", "2k", "<5", "2-3 weeks"]
    text = as_csv([[n, 1, cell] for n, cell in enumerate(cells)], ["sku", "revenue", "n"])
    products, said = catalog(tmp_path, text, columns={"stock": "n"})
    assert list(products.stock) == [34, 10, 10, 5, 0, 1.5] and "3 rows can't be read" in said


def test_the_log_is_keyed_as_its_catalogue_is(tmp_path):
    rows = [[*row[:5], 900 + int(row[1][1:])] for row in shop(200)]
    log = write(tmp_path / "log", as_csv(rows, [*HEADER[:5], "product_id"]))
    path = write(tmp_path / "catalog", as_csv([[f"S{n}", 2] for n in range(40)], ["id", "price"]))
    config = init(log, tmp_path / "a.toml", "--catalog", str(path))
    assert [config[name]["columns"]["product"] for name in ("purchases", "catalog")] == [
        "sku",
        "id",
    ]


def test_stock_is_added_up_over_locations(tmp_path):
    text = "sku,where,stock\na,depot,5\na,shop,not stocked\na,van,2\nb,depot,-3\nb,shop,4\n"
    products, said = catalog(tmp_path, text, columns={"stock": "stock"})
    assert list(products.stock) == [0, 0] and "catalog.columns.location" in said
    config = init(tmp_path / "log", tmp_path / "a.toml", "--catalog", str(tmp_path / "catalog"))
    assert list(catalog(tmp_path, text, columns=config["catalog"]["columns"])[0].stock) == [7, 4]


def test_oversold_is_none_in_stock(tmp_path):
    text = "sku,revenue,n\na,1,-2\nb,1,3\nc,1,In stock\nd,1,sold out\ne,1,agotado\nf,1,#REF!\n"
    products, said = catalog(tmp_path, text, columns={"stock": "n"})
    assert list(products.stock.fillna(-1)) == [0, 3, -1, 0, 0]
    assert all(part in said for part in ("('a') is oversold", "'agotado'", "can't be read"))


def test_a_variant_inherits_from_a_parent_that_has_an_id(tmp_path):
    text = (
        "sku,name,revenue,available,up\np,Cap,5,1,\na,,,1,p\nb,Big,6,,id:p\nq,Hat,5,0,\nc,,7,1,q\n"
    )
    products = catalog(tmp_path, text, columns={"parent": "up"})[0]
    assert products.iloc[:, :3].to_numpy().tolist() == [
        ["a", 5, "Cap"],
        ["b", 6, "Big"],
        ["p", 5, "Cap"],
    ]


def test_a_draft_copy_is_remarked_on(tmp_path):
    products, said = catalog(tmp_path, "sku,available\na,active\nb,Active.\na,draft\n")
    assert list(products.product_id) == ["b"] and "('a') is available in one row" in said


@pytest.mark.parametrize(
    ("month", "day", "listed"), [(3, 1, "ab"), (3, 2, "ab"), (3, 3, "abc"), (2, 28, "ab")]
)
def test_a_later_file_serves_only_if_none_is_early_enough(tmp_path, month, day, listed):
    write(tmp_path / "catalog/2018-03-01.csv", "sku,revenue\na,1\nb,1\n")
    write(tmp_path / "catalog/2018-03-03.csv", "sku,revenue\na,2\nc,2\n")
    write(tmp_path / "catalog/2099-01-01.csv", "sku,revenue\nd,3\n")
    products = catalog(tmp_path, None, datetime.date(2018, month, day))[0]
    assert "".join(products.product_id) == listed
    assert "".join(catalog(tmp_path, None)[0].product_id) == "abc"


def test_a_short_row_is_whole_unless_it_is_shifted(tmp_path):
    text = (
        'sku,note,revenue,stock,x\na,"two\nlines, here",1\nb,n,2,5,y\nc,3,6,y\nd,m,4,1,y\ne,m,4,,\n'
    )
    products, said = catalog(tmp_path, text, columns={"stock": "stock"})
    assert "".join(products.product_id) == "abde" and "line 5: 4 fields" in said


def test_terms_keys_and_spellings_that_would_be_missed_are_named(spark, tmp_path):
    buyers = [f"{n},{name},3" for n, name in enumerate(["pablo", "ana", "cy"])]
    files = {
        "purchases": LOG + "cy,Post,2018-02-28,2\n",
        "catalog": "sku,maker\na,s1\nb,s2\nc,S2\n",
        "suppliers": "supplier,min_entries,start,end\ns2,1,2018-04-01,\nS1,1,,\nzz,1,,\n",
        "blocked": "user,sku,until\nPABLO,a,May\nana,B,May\nnobody,a,May\n",
        "resellers": "\n".join(["user,login,max_products", *buyers]),
        "erased": "user\nCY\n",
    }
    tree = {name: {"path": str(write(tmp_path / name, text))} for name, text in files.items()}
    tree["catalog"]["columns"] = {"supplier": "maker"}
    tree["purchases"]["exclude_products"] = ["POST"]
    inputs = read_inputs(spark, InputSettings(**tree))
    inputs.keep_pairs_of(inputs.purchases)
    said = "\n".join(inputs.warnings)
    expected = [
        "suppliers: nothing reads 'start', so",
        "blocked: nothing reads 'until'",
        "resellers: nothing reads 'max_products', so",
        "'S1' (did you mean 's1'?); 'zz'.",
        "'PABLO' with 'a' (did you mean 'pablo'?); 'ana' with 'B' (did you mean 'b'?).",
        "misses 'POST' (did you mean 'Post'?)",
        "'user' holds 0 known resellers, and 'login' holds 3",
        "1 supplier id is also written in another case, such as 'S2' and 's2'",
        "erased: 1 reseller whose id differs",
    ]
    assert [part for part in expected if part not in said] == []
    inputs.release()


def test_fuel_is_asked_about_by_name_and_goods_sold_by_weight_are_not():
    rng, rows = random.Random(0), []
    for order in range(3000):
        basket = [(f"p{rng.randrange(300)}", rng.choice([1, 2, 3]), 2.0) for _ in range(4)]
        basket[1] = ("pork", 1, rng.uniform(3, 20)) if order % 10 == 0 else basket[1]
        rows += [("u", order, *line) for line in basket]
    rows += [("u", -order, "fuel", 9000, 0.002) for order in range(1, 30)]
    sales = pd.DataFrame(rows, columns=["reseller_id", "time", "product_id", "units", "price"])
    products = pd.DataFrame({"product_id": ["pork", "fuel"], "name": ["Chops", "Petrol"]})
    assert "'pork' 'Chops'" in product_questions(sales, products, catalog=False)[0]
    (question,) = product_questions(sales, products, catalog=True)
    assert "'fuel' 'Petrol' (92% of the units" in question


def test_a_documents_type_is_shown_beside_the_status_that_goes_with_it(tmp_path):
    rows = [[*row[:5], *["ab"[at % 8 == 0]] * 6] for at, row in enumerate(shop())]
    header = [*HEADER[:5], "status", "a", "b", "c", "d", "zuordnung"]
    (line,) = warned(write(tmp_path / "log", as_csv(rows, header)))[0]
    assert "'status' holds" in line and "'zuordnung' holds" in line


@pytest.mark.parametrize("text", ["", "sku,price\n"])
def test_an_empty_catalogue_is_refused(tmp_path, text):
    log, path = write(tmp_path / "log", LOG), write(tmp_path / "catalog", text)
    with pytest.raises(InputError, match="catalog holds no data rows"):
        init(log, tmp_path / "a.toml", "--catalog", str(path))


def test_an_id_that_gained_or_lost_its_zeros_is_named(tmp_path):
    assert "'a' (did you mean '00a'?)." in catalog(tmp_path, "sku,revenue\n00a,1\nb,1\n")[1]
