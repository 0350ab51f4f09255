"""The plot of ``fairalloc sweep``."""

import pandas as pd
from matplotlib.figure import Figure

from fairalloc.analysis.report.charts import dress

_PANELS = {
    "nash_welfare": "Nash welfare",
    "revenue": "Expected revenue",
    "reseller_gini": "Gini of resellers",
    "product_gini": "Gini of products",
}


def sweep_chart(table: pd.DataFrame) -> Figure:
    """Draw each figure against the exposure share, with a line for each list length."""
    figure = Figure((9, 6.4), layout="constrained")
    for axes, (column, label) in zip(figure.subplots(2, 2).flat, _PANELS.items(), strict=True):
        for length, rows in table.groupby("list_length"):
            axes.plot(rows["exposure_share"], rows[column], "o-", label=f"Lists of {length}")
        dress(axes, "exposure_share", label).set_ylim(0, 1.08 * table[column].max() or 1)
    figure.axes[0].legend(frameon=False)
    return figure
