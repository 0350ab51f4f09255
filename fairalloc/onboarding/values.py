"""Tell what sampled columns hold from their values, where their names say nothing."""

import contextlib
import itertools
import re
from collections import Counter
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from babel.localedata import locale_identifiers

from fairalloc.errors import InputError
from fairalloc.inputs.values.cells import Parsed
from fairalloc.inputs.values.conventions import Evidence
from fairalloc.inputs.values.labels import folded
from fairalloc.inputs.values.numbers import holds_numbers, numbers_in
from fairalloc.inputs.values.time_formats import month_pattern
from fairalloc.inputs.values.times import DAY, parse_times
from fairalloc.inputs.window import today
from fairalloc.settings.inputs import Source

_YEAR_2000 = 946_684_800
_ROWS = 20_000
_COLUMNS, _NUMERIC_COLUMNS = 80, 16


def cells_of(column: pd.Series) -> pa.Array:
    """Return a sampled column as one array."""
    cells = pa.array(column)
    return cells.combine_chunks() if isinstance(cells, pa.ChunkedArray) else cells


def _times(cells: pa.Array, **settings: str) -> Parsed:
    return parse_times(cells, Source.model_construct(None, **settings), Evidence())


def holds_times(cells: pa.Array, unnamed: bool = False) -> bool:
    """Tell whether most cells that aren't blank are times.

    An id can pass for an epoch time, so numbers must lie in the past. In an `unnamed` column they
    must also be long, and from this century.
    """
    with contextlib.suppress(InputError):
        times = _times(cells)
        if not times.mostly_read or not holds_numbers(cells):
            return times.mostly_read
        middle = pc.approximate_median(times.values).as_py()
        long = pc.mean(pc.utf8_length(cells.cast(pa.string()))).as_py() >= 8
        return middle < (today() + 366) * DAY and (not unnamed or (long and middle > _YEAR_2000))
    return False


def month_settings(texts: Sequence[str]) -> dict[str, str]:
    """Return the ``time_format`` and ``locale`` that dates with months in words need, if any."""
    dated = [text for text in texts if re.search(r"(?<!\d)\d\d?\D+\d\d(?:\d\d)?(?!\d)", text)]
    shapes = Counter(re.sub(r"\d+", "0", re.sub(r"[^\W\d]+\.?", "a", text)) for text in dated)
    cells = pa.array(texts, pa.string())
    if not any("a" in shape and n > 0.7 * len(texts) for shape, n in shapes.items()):
        return {}
    if (unread := _times(cells).unreadable.sum()) <= 0.02 * len(texts):
        return {}
    # Languages share some months' names. The one that is spoken in more countries comes first.
    languages = Counter(name.partition("_")[0] for name in sorted(locale_identifiers()))
    example, best = folded(dated[len(dated) // 2]), {}
    example = re.sub(r"\d\d?:\d\d", "%H:%M", example.replace("%", "%%"), count=1)
    example = re.sub(r"%M:\d\d", "%M:%S", example)
    example = re.sub(r"%H(:%M(?::%S)?\s*)[ap]\.? ?m\b\.?", r"%I\1%p", example)
    example = re.sub(r"[+-]\d\d:?\d\d$", "%z", example) if "%M" in example else example
    for locale, _ in languages.most_common():
        month = rf"(?<![^\W\d])(?<!%)(?:{month_pattern(locale)})(?![^\W\d])\.?"
        for name in list(re.finditer(month, example))[-1:]:
            form = example[: name.start()] + "%B" + example[name.end() :]
            for digits, code in (r"\d{4}", "%Y"), (r"\d\d?", "%d"), (r"\d\d", "%y"):
                form = re.sub(digits, code, form, count=1)
            for option in form, re.sub(r"^[^%,]+(?=[, ])", "%a", form):
                with contextlib.suppress(ValueError):
                    Source(path="-", time_format=option)
                    found = {"time_format": option, "locale": locale}
                    if (left := _times(cells, **found).unreadable.sum()) < unread:
                        best, unread = found, left
        if not unread:
            break
    return best if unread < 0.2 * len(texts) else {}


class Relations:
    """The relations between a sample's columns. The column `time` tells one order from the next."""

    def __init__(self, rows: pd.DataFrame, time: str | None, decimal: str | None) -> None:
        rows = rows.iloc[:_ROWS, :_COLUMNS]
        self._rows = rows.loc[:, 2 * rows.count() >= len(rows)]
        self._codes = {name: pd.factorize(self._rows[name])[0] for name in self._rows}
        self._time = self._codes.get(time, np.arange(len(rows)))
        self._decimal = decimal

    @cached_property
    def _numbers(self) -> dict[str, np.ndarray]:
        parsed = {n: numbers_in(cells_of(self._rows[n]), self._decimal) for n in self._rows}
        return {name: values for name, values in parsed.items() if not np.isnan(values).all()}

    @cached_property
    def _amounts(self) -> list[str]:
        """The numeric columns that vary and are no long codes."""
        varied = (name for name in self._numbers if self._codes[name].max() > 0)
        return [name for name in varied if not self._coded(name, 5)][:_NUMERIC_COLUMNS]

    def _coded(self, name: str, digits: int) -> bool:
        """Tell whether numbers are all of one length, of at least `digits`, and seldom round."""
        texts = self._rows[name].dropna()
        alike = texts.str.fullmatch(rf"\d{{{digits},}}").all() and texts.str.len().nunique() == 1
        return bool(alike and texts.str.endswith("0").mean() < 0.5)

    def _median(self, name: str) -> float:
        return float(np.nanmedian(self._numbers[name]))

    def _whole(self, name: str) -> bool:
        return bool(np.mean(np.nan_to_num(self._numbers[name], posinf=0.5) % 1 == 0) >= 0.9)

    def _recurrences(self, key: str) -> tuple[np.ndarray, np.ndarray]:
        """Return pairs of rows that have the same `key` at different times."""
        codes = self._codes[key]
        order = np.argsort(codes, kind="stable")
        a, b = order[:-1], order[1:]
        pairs = (codes[a] == codes[b]) & (codes[a] >= 0) & (self._time[a] != self._time[b])
        return a[pairs], b[pairs]

    def determines(self, key: str | None, column: str) -> float:
        """Return how far `key` decides `column`: 0 for no more than chance, and 1 for fully."""
        if key is None or key not in self._codes:
            return 0
        (a, b), codes = self._recurrences(key), self._codes[column]
        chance = float(np.square(np.bincount(codes + 1) / len(codes)).sum())
        if len(a) < 2 or chance == 1:
            return 0
        return (float(np.mean(codes[a] == codes[b])) - chance) / (1 - chance)

    def _ids(self, free: list[str]) -> list[str]:
        """Return the columns whose values recur like ids. The most varied come first."""
        found = {}
        for name in (name for name in free if name in self._codes):
            codes, texts = self._codes[name], self._rows[name].dropna()
            if name in self._amounts:
                small = self._median(name) <= 10
                if small or not self._whole(name) or texts.str.endswith("0").mean() > 0.5:
                    continue
            commonest = np.bincount(codes + 1).max()
            spread, dominated = commonest <= 0.6 * len(codes), commonest > max(50, 0.3 * len(codes))
            recurs = len(self._recurrences(name)[0]) > max(1, 0.02 * len(codes))
            if spread and recurs and not holds_times(cells_of(texts[:1000]), unnamed=True):
                variety, numeric = round(2 * np.log2(codes.max() + 1)), name in self._numbers
                length = texts.str.len().mean()
                found[name] = dominated, name in self._amounts, -variety, numeric, length
        return sorted(found, key=found.__getitem__)

    def products(self, free: list[str]) -> list[str]:
        """Return the `free` columns that could be the product, which keeps its price."""
        # A buyer may determine the postage, but that has fewer values than a price.
        weights = {name: 1 - 1 / (self._codes[name].max() + 1) for name in self._amounts}
        fit = {
            key: max((self.determines(key, n) * weights[n] for n in weights if n != key), default=0)
            for key in self._ids(free)
        }
        return [key for key in fit if fit[key] > max(0.3, 0.8 * max(fit.values()))]

    def resellers(self, free: list[str], product: str | None) -> list[str]:
        """Return the `free` columns that could be the reseller, and vary for one product."""
        return [name for name in self._ids(free) if self.determines(product, name) < 0.5]

    def prices(self, free: list[str], product: str | None) -> list[str]:
        """Return the `free` amounts that the product decides: the largest first, and codes last.

        An order's total, which stays as the product changes from row to row, comes late too.
        """
        # No price is a flag, and hardly any is 0 or less.
        fixed = [
            name
            for name in self._amounts
            if name in free
            and self.determines(product, name) > 0.5
            and np.nanmax(self._numbers[name]) > 1
            and np.mean(self._numbers[name] <= 0) < 0.2
        ]
        stays = {name: np.mean(np.diff(self._codes[name]) == 0) > 0.3 for name in fixed}
        return sorted(fixed, key=lambda n: (self._coded(n, 3), stays[n], -self._median(n)))

    def quantities(self, free: list[str], product: str | None) -> list[str]:
        """Return the `free` columns of small numbers, those that are most often 1 first."""
        small = [
            name
            for name in self._amounts
            if name in free
            and (self._whole(name) or self._codes[name].max() < 0.1 * len(self._rows))
            and 0 < self._median(name) <= 100
            and not set(self._numbers[name]) <= {0, 1}
            and self._codes[name].max() < len(self._rows) - 1
            and self.determines(product, name) < 0.9
            and not self._numbers_lines(name)
        ]
        return sorted(small, key=lambda n: (not self._whole(n), -np.mean(self._numbers[n] == 1)))

    def _numbers_lines(self, name: str) -> bool:
        """Tell whether a column counts upwards through the rows of each order."""
        values = self._numbers[name]
        steps = np.diff(values)[(np.diff(self._time) == 0) & (values[1:] > np.nanmin(values))]
        return len(steps) > 2 and steps[0] > 0 and np.mean(steps == steps[0]) > 0.9

    def product_of_two(self, free: list[str], product: str | None) -> tuple[str, str, str] | None:
        """Return a `free` quantity, a price and a total that is the one times the other."""
        found = {}
        for quantity in (name for name in self._amounts if name in free and self._whole(name)):
            several = abs(self._numbers[quantity]) > 1
            # Anything times a flag is itself, so a flag is no price.
            others = [n for n in self._amounts if n != quantity and np.nanmax(self._numbers[n]) > 1]
            for trio in ((quantity, *pair) for pair in itertools.permutations(others, 2)):
                units, price, total = (abs(self._numbers[name][several][:1000]) for name in trio)
                fits = np.isclose(units * price, total, rtol=0.01) & (total > 0)
                if fits.sum() >= max(3, 0.7 * len(fits)):
                    # Of the two factors, the price is the one that the product decides.
                    lead = self.determines(product, trio[1]) - self.determines(product, quantity)
                    found[trio] = round(lead, 1), -np.nanmedian(units), np.nanmedian(total)
        best = max(found, key=found.__getitem__, default=None)
        return best and (best[0], best[1], best[2])
