"""An evaluation in words, for the terminal and for its page."""

from collections.abc import Mapping
from typing import Any

from fairalloc.analysis import suppliers
from fairalloc.analysis.report import charts
from fairalloc.analysis.report.templates import render_page
from fairalloc.analysis.words import number, text_table
from fairalloc.text import counted


def as_text(figures: Mapping[str, Any]) -> str:
    """Return the summary for the terminal."""
    labels, lists, top = zip(*_rows(figures), strict=True)
    table = text_table({"": labels, "these lists": lists, "top lists": top})
    return "\n\n".join([_period(figures), table, "\n".join(_remarks(figures))])


def as_page(figures: Mapping[str, Any]) -> str:
    """Return a page with charts, which needs no network."""
    kinds = {"These lists": figures, "Top lists": figures["top_lists"]}
    revenue = {"Forecast": "forecast_revenue", "Real": "real_revenue"}
    products = {"Listed": "products_listed", "Sold": "products_sold"}
    drawn = {
        "revenue": charts.paired_bars(kinds, revenue, "Revenue"),
        "products": charts.paired_bars(kinds, products, "Products"),
        "calibration": charts.calibration(figures["all_pairs"]["calibration"]),
    }
    period, rows, remarks = _period(figures), _rows(figures), _remarks(figures)
    return render_page(
        "evaluation.html", drawn, figures=figures, period=period, rows=rows, remarks=remarks
    )


def _period(figures: Mapping[str, Any]) -> str:
    days, horizon = figures["days"], figures["horizon_days"]
    opening = f"Run {figures['run_id']} against the purchases from {figures['start']}"
    if days == horizon:
        return f"{opening}: its whole horizon of {counted(horizon, 'day')}."
    return f"{opening}: only {days} of its {horizon} days. The forecasts are scaled down to those."


def _rows(figures: Mapping[str, Any]) -> list[tuple[str, Any, Any]]:
    """Return each figure's label, and its value for the run's lists and for the top lists."""

    def column(lists: Mapping[str, Any]) -> dict[str, Any]:
        income, new = lists["income"], lists["new"]
        with_lists = figures["resellers_with_lists"]
        values = {
            "Entries": lists["entries"],
            "Entries expected to sell": lists["entries_expected"],
            "Entries sold": lists["entries_sold"],
            "Forecast revenue": lists["forecast_revenue"],
            "Real revenue": lists["real_revenue"],
            "Forecast ÷ real": lists["forecast_over_real"],
        }
        if figures["units"] == "one":
            values["Real revenue at one unit a sale"] = lists["real_revenue_at_one_unit"]
        if figures["paid"] is not None:
            values["Paid by the buyers"] = lists["paid"]
        for kind, own in (lists["by_kind"] or {}).items():
            whose = {"repeat": "Repeats", "new": "New to the reseller"}[kind]
            for name in "entries", "entries_sold", "forecast_revenue", "real_revenue":
                values[f"{whose}: {name.replace('_', ' ')}"] = own[name]
        values |= {
            f"Resellers who earned, of {with_lists:,}": income["resellers_earning"],
            "Real income: median": income["p50"],
            "Real income: 90th percentile": income["p90"],
            "Real income: Gini": income["gini"],
            f"Products listed, of {figures['products']:,}": lists["products_listed"],
            "Products sold through a list": lists["products_sold"],
        }
        if figures["new_products"]:
            values[f"New products listed, of {figures['new_products']:,}"] = new["products_listed"]
            values["New products sold through a list"] = new["products_sold"]
        for size, own in (lists["suppliers"] or {}).items():
            whose = f"{size.capitalize()} suppliers"
            if own["suppliers"]:
                values[f"{whose} who sold, of {own['suppliers']:,}"] = own["suppliers_sold"]
                values[f"{whose}: entries"] = own["entries"]
                values[f"{whose}: products sold"] = own["products_sold"]
                values[f"{whose}: real revenue"] = own["real_revenue"]
        return values

    lists, top = column(figures), column(figures["top_lists"])
    return [(label, value, top[label]) for label, value in lists.items()]


def _remarks(figures: Mapping[str, Any]) -> list[str]:
    pairs = figures["all_pairs"]
    whose = "a sample of resellers" if pairs["sampled"] else "the run's resellers"
    remarks = [
        "Real revenue is the units bought of listed pairs, times what the run says a unit earns."
    ]
    if figures["paid"] is not None:
        remarks.append(
            "Paid is what those same units cost their buyers. It is far more where the "
            "catalogue's revenue is a commission or a margin."
        )
    if without := figures["resellers"] - figures["resellers_with_lists"]:
        remarks.append(f"The table leaves out {counted(without, 'reseller')} without a list.")
    if figures["suppliers"]:
        remarks.append(suppliers.DEFINITION)
    remarks.append(
        f"Of all pairs of {whose}, listed or not, {number(pairs['expected'])} were expected to "
        f"sell and {pairs['sold']:,} did."
    )
    if not pairs["sold"]:
        remarks.append("Check that the purchases use the same ids as the run.")
    if figures["new_products"] is None:
        remarks.append("The log has nothing from before the run, so new products can't be told.")
    elif not figures["new_products"]:
        remarks.append("No product was new: all had sold before the run.")
    if (
        figures["units"] == "one"
        and figures["real_revenue"] > 1.2 * figures["real_revenue_at_one_unit"]
    ):
        remarks.append('The run counted a sale as one unit; expertise.units = "learned" would not.')
    remarks.append("Top lists are each reseller's best products within the rules.")
    return [*remarks, figures["note"]]
