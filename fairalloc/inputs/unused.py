"""Notice the unused columns that could change the lists: stock, terms, and better keys."""

import contextlib
import re
from collections.abc import Callable, Iterator

import numpy as np
import pyarrow as pa

from fairalloc.errors import InputError
from fairalloc.inputs.formats.headers import Cells
from fairalloc.inputs.languages import english_names
from fairalloc.inputs.roles import Request, plain_name, shorten
from fairalloc.inputs.values.labels import parse_ids
from fairalloc.inputs.values.numbers import holds_numbers, numbers_in, without_units
from fairalloc.settings.rules import PAIR_INPUTS

# What can still be sold comes before what is on the shelf, some of which is promised.
_STOCK_NAMES = "availab", "stock|inventory|onhand", "quantity|qty"
_NOT_STOCK = re.compile(
    "low|min|max|order|safety|opening|initial|commit|incoming|unavail|outof|reserved|sold|pack"
    "|value|code|price|cost|tax|discount|weight|gram|length|width|height|position|rating|review"
    "|id$"
)


def unused_columns(request: Request, sample: Cells) -> Cells:
    """Return the columns of `sample` that hold something, and that no setting reads or ignores."""
    source, names = request.source, list(sample)
    keys = (key for join in source.join for pair in join.on.items() for key in pair)
    used = [names[at] for at in request.match(names).values()]
    used += [*source.only, *source.skip, *source.ignore, *keys, source.fill_within or ""]
    taken = set(map(plain_name, used))
    return {n: sample[n] for n in names[:1000] if plain_name(n) not in taken and ids_in(sample[n])}


def ids_in(cells: pa.Array) -> set[str]:
    """Return a column's distinct values as ids, or none if its type has no text."""
    with contextlib.suppress(InputError):
        return set(parse_ids(cells).values.drop_null().unique().to_pylist())
    return set()


def units_in(cells: pa.Array, decimal: str | None) -> np.ndarray:
    """Return a column's numbers as they would be read for a stock, with NaN for other cells."""
    return numbers_in(without_units(cells), decimal, mostly=False)


def stock_columns(columns: Cells, decimal: str | None) -> tuple[list[str], bool]:
    """Return the columns that look like stock, the likeliest first, and whether by their names.

    In any language, stock is a count that takes many values, and is 0 or less for several products.
    """
    named, counts = {}, []
    for name, cells in columns.items():
        words = " ".join({plain_name(name), *english_names(name)})
        units = units_in(cells, decimal)
        units = units[np.isfinite(units)]
        if _NOT_STOCK.search(words) or not len(units):
            continue
        if units.min() > 0 and not holds_numbers(cells, decimal) and without_units(cells) != cells:
            continue  # sizes, such as "500 ml"
        ranks = [at for at, pattern in enumerate(_STOCK_NAMES) if re.search(pattern, words)]
        flag = units.max() <= 1 and re.search("availab|instock|track|manage", words)
        if ranks and not flag:
            named[name] = ranks[0]
        elif (
            len(units) > len(cells) / 2
            and (units % 1 == 0).mean() > 0.9
            and (units <= 0).sum() > 1
            and len(set(units)) > 3
        ):
            counts.append(name)
    return sorted(named, key=named.__getitem__) or counts, bool(named)


def warn_of_unused(request: Request, sample: Cells) -> Iterator[str]:
    """Yield a warning for the unused columns that the user may think are read."""
    unused, source = unused_columns(request, sample), request.source
    roles, ignore = {role.name for role in request.roles}, request.setting("ignore")
    if request.section == "catalog" and "stock" not in roles:
        shown = []
        for name in stock_columns(unused, source.decimal)[0][:3]:
            units = units_in(unused[name], source.decimal)
            values = ", ".join(f"{one:g}" for one in list(dict.fromkeys(units[units == units]))[:4])
            none = f"{(units <= 0).sum():,} of {len(units):,} sampled rows have none"
            shown.append(f"{shorten(name)} ({values}; {none})")
        if shown:
            yield (
                f"is {' or '.join(shown)} the stock? Until catalog.columns.stock names it, "
                f"sold-out products are listed. If not, add the column to {ignore}."
            )
    if request.section == "resellers":
        lengths = {plain_name(role) for role in {"min_products", "max_products"} - roles}
        unused = {name: cells for name, cells in unused.items() if plain_name(name) in lengths}
    elif request.section not in PAIR_INPUTS and source.kind != "rules":
        return
    if unused:
        yield (
            f"nothing reads {', '.join(map(shorten, list(unused)[:20]))}, so every row holds "
            f"without those terms. Name each in {request.setting('columns')} if it has a role, "
            f"choose rows by it with {request.setting('only')}, or add it to {ignore}."
        )


def warn_of_key(
    request: Request, sample: Cells, role: str, known: Callable[[set[str]], set[str]]
) -> Iterator[str]:
    """Yield a warning if an unused column holds far more `known` ids than that of `role` does."""
    at, others = request.match(list(sample)).get(role), unused_columns(request, sample)
    if at is None or not others:
        return
    own = list(sample)[at]
    ids = {name: ids_in(sample[name]) for name in (own, *others)}
    found = known(set().union(*ids.values()))
    hits = {name: len(ids[name] & found) for name in ids}
    best = max(hits, key=hits.__getitem__)
    # A few small numbers, such as counts, are ids by chance.
    if hits[best] > max(2, 2 * hits[own], len(ids[best]) / 10):
        yield (
            f"in the rows sampled, {shorten(own)} holds {hits[own]:,} known {role}s, and "
            f"{shorten(best)} holds {hits[best]:,}. Set {request.setting(f'columns.{role}')} to "
            f"that, or add it to {request.setting('ignore')}."
        )
