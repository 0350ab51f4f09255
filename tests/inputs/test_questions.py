"""An export in unknown words gets a question, and the right values once that is answered."""

import datetime
import random
from pathlib import Path

import pytest

from fairalloc.engine.arrow import to_arrow
from fairalloc.inputs.files import openers
from fairalloc.inputs.local import first_rows, parse_files
from fairalloc.inputs.profile import with_choices
from fairalloc.inputs.read import read_inputs
from fairalloc.inputs.row_filters import PurchaseFilter
from fairalloc.inputs.warnings import column_values, new_values, warnings_of
from fairalloc.settings.load import load_settings
from tests.inputs.logs import as_csv, purchase_request, write
from tests.inputs.test_exports import tasks
from tests.inputs.test_init import init

EXPORTS = Path(__file__).with_name("exports") / "unknown_words"
FEES = ["Custom Amount", "Delivery fee", "Card surcharge"]
# What init must ask about, the answers, and then the purchases, resellers, products and money.
RIGHT = {
    "status_in_vietnamese.csv": (
        ["'Đã hủy' (5)", "'Số lượng'"],
        ['skip={"Trạng thái đơn" = "Đã hủy"}', "columns.quantity=Số lượng"],
        (15, 5, 4, 420_000),
    ),
    "credit_memos_by_code.csv": (
        ["'K' (6) go with other prices", "'Z9' (1)"],
        ['only={"SD document categ." = "C", "Reason for rejection" = ""}'],
        (12, 4, 4, 301),
    ),
    "quantity_called_pcs.csv": (["'PCS' × 'RATE' = 'GROSS AMT'"], [], (12, 4, 4, 3010)),
    "fees_among_names.csv": (FEES, [f"exclude_products={FEES}"], (12, 4, 4, 301)),
    "overlapping": (["'Line ID'"], [], (14, 4, 4, 356)),
    "months_in_spanish.csv": (["Spanish"], ["columns.quantity=Unidades"], (12, 4, 4, 301_000)),
    "months_in_portuguese.csv": (["Portuguese"], ["columns.quantity=Unidades"], (12, 4, 4, 301)),
    "log_taken_for_catalogue.csv": (["'Nombre del cliente'"], [], (12, 4, 4, 301_000)),
    "dashes_and_fees.csv": (["can't be netted"], ['only={Type = "Order"}'], (11, 5, 5, 237)),
    "second_header.csv": ([], [], (20, 4, 4, 514)),
    "one_name_twice.csv": (["'Estado (2)'"], ['ignore=["Estado (2)"]'], (12, 4, 4, 301)),
}


@pytest.mark.parametrize("name", RIGHT)
def test_the_answers_give_the_right_values(spark, tmp_path, capsys, name):
    asked, answers, right = RIGHT[name]
    init(EXPORTS / name, tmp_path / "a.toml")
    said = "\n".join(tasks(capsys))
    assert [part for part in asked if part not in said] == []
    settings = load_settings(tmp_path / "a.toml", [f"purchases.{one}" for one in answers])
    inputs = read_inputs(spark, settings)
    bought = to_arrow(inputs.purchases).to_pandas()
    money = (bought.units * bought.price).sum()
    found = len(bought), bought.reseller_id.nunique(), bought.product_id.nunique(), money
    assert found == pytest.approx(right)
    assert inputs.counts["purchases"]["rows_used"] == len(bought)
    assert ["1 row has a negative" in w for w in inputs.warnings] == [True] * ("dashes" in name)
    inputs.release()


def shop(rows=1500, seed=0):
    """Return sales, with a fact of the buyer, a fact of the product and a column of noise."""
    rng = random.Random(seed)
    start, lines = datetime.datetime(2024, 3, 1), []
    for at in range(rows):
        buyer, sku = rng.randrange(80), rng.randrange(40)
        time = start + datetime.timedelta(hours=at)
        facts = ["zo" if buyer < 70 else "zu", f"k{sku % 7}", rng.choice(["pa", "pe", "pi", "po"])]
        lines.append([f"u{buyer}", f"S{sku}", time, rng.choice([1, 1, 2, 3]), 5.5 + sku, *facts])
    return lines


HEADER = ["user", "sku", "date", "qty", "price", "land", "sort", "way"]


def warned(path, **options):
    request = purchase_request(path, **options)
    request = with_choices(request, first_rows(openers(request), request))
    stats = parse_files(openers(request), request, PurchaseFilter([]))[1]
    return warnings_of(request, stats), request, stats


def marked(tmp_path, change, rest):
    """Write a log in which four in ten rows are no sales, and eight lopsided columns are noise."""
    rng, rows = random.Random(1), []
    for row in shop():
        noise = [rng.choice("aaaaaaaaab") for _ in range(8)]
        rows.append([*row, *noise, rng.choice(["ga", "go"]), "x", 1])
        if rng.random() < 0.6:
            rows.append([*change(rows[-1][:-3], rng), "gu", *rest])
    return write(tmp_path / "log", as_csv(rows, [*HEADER, *"abcdefgh", "zed", "ref", "net"]))


def elsewhere(row, rng):
    return [f"u{rng.randrange(80)}", *row[1:]]


@pytest.mark.parametrize(
    ("change", "rest", "evidence"),
    [
        (lambda row, rng: row, ["x", 1], "repeat a sale"),
        (lambda row, rng: [*elsewhere(row, rng)[:4], 0.5, *row[5:]], ["x", 1], "other prices"),
        (elsewhere, ["", 1], "blanks in 'ref'"),
        (elsewhere, ["x", -1], "negative numbers in 'net'"),
    ],
    ids=["repeats", "prices", "blanks", "signs"],
)
def test_evidence_puts_the_right_column_first(tmp_path, change, rest, evidence):
    path = marked(tmp_path, change, rest)
    lines = warned(path)[0]
    assert "'zed' holds 'gu'" in lines[0] and evidence in lines[0]
    assert len(lines) <= 3
    assert warned(path, skip={"zed": "gu"}, ignore=["a", "b"])[0] == []


def test_facts_of_resellers_and_products_get_no_warning(tmp_path):
    assert warned(write(tmp_path / "log", as_csv(shop(), HEADER)))[0] == []


def test_a_column_that_starts_constant_is_still_watched(tmp_path):
    rows = [[*row, "ha" if at > 1400 else ""] for at, row in enumerate(shop())]
    lines = warned(write(tmp_path / "log", as_csv(rows, [*HEADER, "late"])))[0]
    assert ["'late' holds blanks (1,401), 'ha' (99)" in line for line in lines] == [True]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({}, "'Gi' (1), new since the previous run. Those rows are kept"),
        ({"only": {"zed": "ga"}}, "are left out"),
        ({"skip": {"zed": "gu"}}, "are kept"),
        ({"skip": {"zed": ["gu", "gi"]}}, None),
        ({"ignore": ["zed"]}, None),
    ],
)
def test_a_new_value_is_warned_of(tmp_path, options, words):
    rows = [[*row, "ga"] for row in shop(50)]
    before = column_values(*warned(write(tmp_path / "a", as_csv(rows, [*HEADER, "zed"])))[1:])
    rows += [[*rows[0][:-1], "Gi"], [*rows[0][:-1], "GA"]]
    now = warned(write(tmp_path / "b", as_csv(rows, [*HEADER, "zed"])), **options)[1:]
    assert [words in line for line in new_values(*now, before)] == [True] * bool(words)


def test_the_roles_are_found_by_their_values(tmp_path, capsys):
    rows = [[at, *row, round(row[3] * row[4], 2)] for at, row in enumerate(shop())]
    order = [9, 4, 7, 0, 1, 5, 3, 6, 2, 8]
    path = write(tmp_path / "log", as_csv([[r[k] for k in order] for r in rows], "jehabfdgci"))
    found = init(path, tmp_path / "a.toml")["purchases"]["columns"]
    assert found == {
        "reseller": "b",
        "product": "c",
        "time": "d",
        "quantity": "e",
        "unit_price": "f",
    }
    out = capsys.readouterr().out
    assert "1,500 purchases of 40 products by 80 resellers, from 2024-03-01 to 2024-05-02" in out
    assert f"worth {sum(row[9] for row in rows):,.2f} in all" in out


@pytest.mark.parametrize(
    ("column", "words"),
    [
        ("customer_type", ["New", "Returning"]),
        ("customer_type", ["New", "Return customer"]),
        ("membership_status", ["Gold", "Gold", "Expired"]),
        ("status", ["Delivered", "Returning"]),
    ],
)
def test_no_row_is_dropped_on_a_doubtful_word(tmp_path, capsys, column, words):
    rows = [[*row[:5], words[at % len(words)]] for at, row in enumerate(shop(60))]
    config = init(write(tmp_path / "log", as_csv(rows, [*HEADER[:5], column])), tmp_path / "a.toml")
    assert not {"only", "skip"} & config["purchases"].keys()
    assert [repr(column) in task for task in tasks(capsys)] == [True]


@pytest.mark.parametrize(
    ("form", "locale"),
    [
        ("d. MMMM y", "de"),
        ("EEEE d MMM y 'à' HH:mm", "fr"),
        ("d MMMM y 'года', HH:mm:ss", "ru"),
        ("dd-MMM-yy", "tr"),
        ("d MMMM y, hh:mm a", "id"),
    ],
)
def test_init_finds_the_format_of_months_in_words(tmp_path, capsys, form, locale):
    from babel.dates import format_datetime

    days = [datetime.datetime(2024, month, month + 12, 15) for month in range(1, 13)]
    rows = [["u", "a", format_datetime(day, form, locale=locale), 2] for day in days]
    init(write(tmp_path / "log", as_csv(rows, ["user", "sku", "x", "price"])), tmp_path / "a.toml")
    assert "12 purchases of 1 product by 1 reseller, from 2024-01-13 to 2024-12-24" in (
        capsys.readouterr().out
    )


def test_a_fee_is_asked_about_by_its_behaviour(tmp_path, capsys):
    rows = []
    for at, row in enumerate(shop()):
        rows += [row[:5], [row[0], "S77", row[2], 1, 4.5]][: 1 + (at % 20 == 0)]
    init(write(tmp_path / "log", as_csv(rows, HEADER[:5])), tmp_path / "a.toml")
    assert [task.partition("fee: ")[2] for task in tasks(capsys)] == [
        "'S77' (75 rows, one unit at a time, never alone, last in its order)."
    ]


@pytest.mark.parametrize("count", [200, 1500])
def test_a_pattern_of_document_numbers_is_asked_about(tmp_path, count):
    sales = shop(count)
    rows = [[*row[:5], f"FV-{1000 + at}"] for at, row in enumerate(sales)]
    rows += [[*row[:5], f"KOR-{1000 + at}"] for at, row in enumerate(sales[::10])]
    path = write(tmp_path / "log", as_csv(rows, [*HEADER[:5], "doc"]))
    (line,), *first = warned(path)
    assert f"'FV-<number>' ({count:,}), 'KOR-<number>' ({count // 10})" in line
    lines, *second = warned(path, skip={"doc": "KOR-<number>"})
    assert (lines, second[1].rows_used) == ([], count)
    assert new_values(*second, column_values(*first)) == []


@pytest.mark.parametrize(
    ("value", "words"),
    [
        (lambda rng: rng.choice(["ka", "ke", "ki", "ko"]), "'zed' holds 'k"),
        (
            lambda rng: "".join(rng.sample("abcdef", 4)) if rng.random() < 0.2 else "",
            "other values",
        ),
    ],
    ids=["even stages", "rare free text"],
)
def test_init_asks_about_a_column_without_evidence(tmp_path, capsys, value, words):
    rng = random.Random(2)
    rows = [[*row[:7], value(rng)] for row in shop()]
    init(write(tmp_path / "log", as_csv(rows, [*HEADER[:7], "zed"])), tmp_path / "a.toml")
    out = capsys.readouterr().out.splitlines()
    assert any(words in line for line in out if line.startswith("To do"))
    assert any(line.startswith("  'sort' holds 'k") for line in out)


def test_compact_dates_numbered_products_and_weights(tmp_path, capsys):
    rows = [
        [user, sku, 7001 + int(sku[1:]), f"{time:%Y%m%d}", units * 0.25, price]
        for user, sku, time, units, price, *_ in shop()
    ]
    path = write(tmp_path / "log", as_csv(rows, ["user", "sku", "a", "b", "c", "d"]))
    found = init(path, tmp_path / "a.toml")["purchases"]["columns"]
    assert (found["time"], found["unit_price"]) == ("b", "d")
    assert any("is 'c' (" in task and "the quantity?" in task for task in tasks(capsys))


@pytest.mark.parametrize(
    ("sale", "other", "shown"),
    [
        (lambda row: 6010, lambda row: 6020, "'6020'"),
        (lambda row: "0.0", lambda row: "1.0", "'1.0'"),
        (lambda row: row[3] * row[4], lambda row: -row[3] * row[4], "'-<number>'"),
        (lambda row: f"ok until {row[2]:%d.%m.%Y}", lambda row: "zu", "'zu'"),
    ],
    ids=["codes", "float flags", "negative totals", "words with dates"],
)
@pytest.mark.parametrize("count", [20, 1500])
def test_numbers_do_not_hide_a_status(tmp_path, sale, other, shown, count):
    rows = [[*row[:5], (sale if at % 5 else other)(row)] for at, row in enumerate(shop(count))]
    path = write(tmp_path / "log", as_csv(rows, [*HEADER[:5], "zed"]))
    assert [f"{shown} ({count // 5})" in line for line in warned(path)[0]] == [True]
    lines, _, stats = warned(path, skip={"zed": shown.strip("'")})
    assert (lines, stats.rows_used) == ([], count * 0.8)
