import argparse
import hashlib
import tomllib

import pandas as pd
import pytest

from fairalloc.cli.init import register
from fairalloc.errors import InputError
from fairalloc.onboarding.fees import suspect_codes
from fairalloc.settings.inputs import Purchases
from fairalloc.settings.load import load_settings
from fairalloc.settings.recommended import RECOMMENDED_OBJECTIVE
from tests.inputs.logs import EXPECTED, ROWS, as_csv, as_parquet, as_xlsx, read, write

ODD_HEADER = ["Client No.", "Article Nr", 'say "hi"\n# or', "Placed", "Units", "Price (GBP)"]


def init(log, config, *flags):
    """Run the command, and return the config that it wrote."""
    parser = argparse.ArgumentParser()
    register(parser.add_subparsers())
    arguments = parser.parse_args(["init", str(log), "--config", str(config), *flags])
    arguments.handler(arguments)
    return tomllib.loads(config.read_text("utf-8"))


def test_online_retail_needs_no_edit(online_retail, tmp_path, capsys):
    config = init(online_retail, tmp_path / "a.toml")
    assert config["purchases"]["columns"] == {
        "reseller": "CustomerID",
        "product": "StockCode",
        "time": "InvoiceDate",
        "quantity": "Quantity",
        "unit_price": "UnitPrice",
    }
    excluded = set(config["purchases"]["exclude_products"])
    assert {"POST", "DOT", "M", "C2", "D", "S", "BANK CHARGES", "AMAZONFEE", "CRUK"} <= excluded
    assert len(excluded) < 20 and not {"DCGSSBOY", "DCGSSGIRL"} & excluded
    assert config["allocation"]["max_products"] == 15
    blanks, fees = (line for line in capsys.readouterr().out.splitlines() if "To do" in line)
    assert "(25%) have no reseller" in blanks and "fee: '23444' 'Next Day Carriage'" in fees


@pytest.mark.parametrize(
    "content",
    [
        as_csv(header=ODD_HEADER),
        as_parquet(header=ODD_HEADER),
        as_xlsx(a=[["Log"], ODD_HEADER, *ROWS]),
    ],
    ids=["csv", "parquet", "xlsx"],
)
def test_the_guesses_read_the_log(tmp_path, content):
    config = init(write(tmp_path / 'a "b"\\c', content), tmp_path / "a.toml")
    assert read(**config["purchases"])[0] == EXPECTED
    assert config["allocation"]["max_products"] == 2  # of four products


def test_a_uri_is_read_through_hadoop(spark, tmp_path):
    log = write(tmp_path / "log.parquet", as_parquet(header=ODD_HEADER))
    config = init(log.as_uri(), tmp_path / "a.toml")
    assert config["purchases"]["columns"]["time"] == "Placed"


def test_it_overwrites_only_when_told_to(tmp_path):
    log, config = write(tmp_path / "log", as_csv()), write(tmp_path / "a.toml", "mine")
    with pytest.raises(InputError, match="--force"):
        init(log, config)
    assert config.read_text() == "mine"
    assert init(log, config, "--force")["purchases"]["path"] == str(log)


@pytest.mark.parametrize(
    ("text", "task"),
    [
        ("user,sku,date,price\na,b,03/04/2024,1\n", "purchases.date_order"),
        ("who,sku,date,price\na,b,2024-03-04,1\n", "purchases.columns.reseller"),
        ("user,sku,date\na,b,2024-03-04\n", "[catalog]"),
    ],
)
def test_it_says_what_it_could_not_guess(tmp_path, capsys, text, task):
    config = init(write(tmp_path / "log", text), tmp_path / "a.toml")
    out = capsys.readouterr().out
    assert task in out and "The settings are not complete yet." in out
    assert Purchases(**config["purchases"]).columns.product == "sku"


@pytest.mark.parametrize("text", [None, "", "user,sku,date\n", "user,sku,date\na,b,never\n"])
def test_no_config_comes_from_no_log(tmp_path, text):
    if text is not None:
        write(tmp_path / "log", text)
    with pytest.raises(InputError, match="log"):
        init(tmp_path / "log", tmp_path / "a.toml")
    assert not (tmp_path / "a.toml").exists()


@pytest.mark.parametrize(
    "products",
    [
        [f"P{number}" for number in range(300)],
        [str(number) for number in range(1000, 1300)],
        [hashlib.sha256(bytes(number)).hexdigest()[:6] for number in range(1000)],
    ],
    ids=["prefixed", "four digits", "hashes"],
)
def test_only_words_among_codes_are_suspects(products):
    assert suspect_codes(products) == []
    assert suspect_codes([*products, "POST", "C2"]) == ["C2", "POST"]


def test_products_named_by_words_are_no_suspects():
    assert suspect_codes(["mug", "tea", "cup", "A100"]) == []


def test_it_writes_the_recommended_settings(tmp_path):
    lines = [f"u,p{n},{'2024-09-01' if n < 12 else '2024-01-01'},2" for n in range(40)]
    init(write(tmp_path / "log", "\n".join(["user,sku,date,price", *lines])), tmp_path / "a.toml")
    settings = load_settings(tmp_path / "a.toml")
    assert settings.objective == RECOMMENDED_OBJECTIVE
    assert (settings.guards.max_revenue_rise, settings.guards.max_changed_share) == (2, 0.5)
    # The lists must fit the twelve products that are still sold.
    assert (settings.rules.sold_within_days, settings.allocation.min_products) == (180, 6)
    assert settings.rules.keep_best == 2


@pytest.mark.parametrize(
    ("units", "taken", "said"),
    [
        ((3, 5), True, "0 of 2 products have none"),
        ((3, -1), True, "1 product ('B') is oversold"),
        ((3, "lots"), True, "words for the stock are read as 0"),
        ((0, 0), False, "is 'On hand' (0; 2 of 2 sampled rows have none) the stock?"),
    ],
)
def test_it_finds_a_supplier_and_usable_stock(tmp_path, capsys, units, taken, said):
    text = "sku,price,Vendor,On hand\nA,1,Acme,{}\nB,2,Bolt,{}\n".format(*units)
    flags = "--catalog", str(write(tmp_path / "catalog", text))
    config = init(write(tmp_path / "log", as_csv()), tmp_path / "a.toml", *flags)
    columns = config["catalog"]["columns"]
    assert (columns["supplier"], columns.get("stock")) == ("Vendor", "On hand" if taken else None)
    assert said in capsys.readouterr().out
    assert "sold_within_days" not in config["rules"]


@pytest.mark.parametrize(("months", "season"), [(13, None), (14, True)])
def test_the_season_is_turned_on_for_a_log_of_14_months(tmp_path, months, season):
    days = pd.date_range("2023-02-01", pd.Timestamp("2023-01-31") + pd.DateOffset(months=months))
    rows = [f"r{k % 9},p{k % 7},{day.date()},2\n" for k, day in enumerate(days.repeat(3))]
    text = "".join(["customer,sku,date,price\n", "r1,p1,2001-01-01,2\n", *rows])
    (tmp_path / "log.csv").write_text(text)
    assert init(tmp_path / "log.csv", tmp_path / "a.toml")["expertise"].get("season") is season
