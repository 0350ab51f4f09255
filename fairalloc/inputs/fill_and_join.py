"""Take a section's rows through its steps: ``fill_within``, ``join``, ``only`` and ``skip``.

Filling and joining need rows from other files, so the cells are put together before they are
parsed. Without those two steps, one pass does it all.
"""

import contextlib
import datetime
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from fairalloc.engine.rows import Rows, by_group, count_by, left_join, without
from fairalloc.errors import InputError
from fairalloc.inputs.executors import Scan, scan_cells
from fairalloc.inputs.formats.headers import Cells
from fairalloc.inputs.parse import Parser, errors_in_file
from fairalloc.inputs.profile import with_choices
from fairalloc.inputs.roles import Request, Role, plain_name
from fairalloc.inputs.row_batch import Batch
from fairalloc.inputs.row_filters import RowFilter, choose_rows, label_of, role_of
from fairalloc.inputs.sources import Origin
from fairalloc.inputs.stats import ReadStats, by_file, total
from fairalloc.inputs.values.cells import as_mask
from fairalloc.inputs.values.conventions import AmbiguousError
from fairalloc.inputs.values.times import day_number
from fairalloc.inputs.window import TimeWindow

_GROUP = "key:group"
_FILL_MARKS = {"_filled": "filled", "_conflicting": "not_filled"}
# How long before a log's newest file its last purchase is looked for.
_QUIET_DAYS = 3


def read_rows(origin: Origin, row_filter: RowFilter) -> Scan:
    """Return the rows that a section's steps and then `row_filter` keep, cached.

    Raises
    ------
    InputError
        If a file or column is missing, a file is ambiguous, or a join would multiply rows.
    """
    request, source = origin.request, origin.request.source
    if source.join or source.fill_within:
        found = _read_related(origin, row_filter)
    else:
        sample = origin.sample() if request.section in ("purchases", "catalog") else {}
        found = origin.scan(Parser(with_choices(request, sample), row_filter))
        found = replace(found, sample=sample)
    return replace(found, file_stats=[*found.file_stats, origin.stats()])


def _read_related(main: Origin, row_filter: RowFilter) -> Scan:
    request, tables, sample = _assign_columns(main)
    with contextlib.ExitStack() as caches:
        scans = []
        for table in tables:
            scans.append(table.unparsed())
            caches.callback(scans[-1].release)
        rows, own = scans[0].rows, scans[0].file_stats
        lookups = total(stats for other in scans[1:] for stats in other.file_stats)
        if request.source.fill_within:
            fill = partial(_fill, tables[0].request.roles)
            rows = by_group(rows, [label_of(_GROUP)], fill, dict.fromkeys(_FILL_MARKS, pa.bool_()))
        for k, other in enumerate(scans[1:]):
            rows = _joined(rows, without(other.rows, "_path", "_line"), k)
        for stats in own:
            stats.columns = lookups.columns | stats.columns
            stats.rows_read -= stats.rows_used  # the others are counted again below
        essential = [any(map(_is_essential, table.request.roles)) for table in tables[1:]]
        parser = Parser(request, row_filter, (partial(_count_related, essential), choose_rows))
        found = scan_cells(rows, own, parser)
    unread = [f"{request.setting('join')}: {line}" for line in lookups.describe_unreadable()]
    lost = ReadStats(warnings=lookups.warnings + unread)
    lost.adjusted["malformed_in_joins"] = lookups.set_aside["malformed"]
    return replace(found, file_stats=by_file([*own, *found.file_stats, lost]), sample=sample)


def _assign_columns(main: Origin) -> tuple[Request, list[Origin], Cells]:
    """Return the whole request, each table with the roles that it supplies, and their sample.

    A name belongs to the first table that has it. ``orders.status`` is that of orders.csv.
    """
    request, source, tables = main.request, main.request.source, [main]
    roles: list[list[Role]] = [[] for _ in range(len(source.join) + 1)]
    sample = main.sample()
    owners = {name: (0, name) for name in sample}

    def assign(wanted: Sequence[Role]) -> None:
        names, asking = list(owners), replace(request, roles=tuple(wanted))
        with errors_in_file(request.describe()):  # a lone table is checked when it is read
            found = asking.locate(names, {}) if len(tables) > 1 and names else {}
        for role in wanted:
            table, column = owners[names[found[role.name]]] if role.name in found else (0, "")
            if role.name == "quantity" and role.column is None:  # in a look-up it may be stock
                table = 0
            roles[table].append(replace(role, column=column) if table else role)

    if source.fill_within:
        assign([Role(_GROUP, "raw", source.fill_within, setting=request.setting("fill_within"))])
    setting = request.setting("join")
    for k, join in enumerate(source.join):
        for at, (left, right) in enumerate(join.on.items()):
            assign([Role(f"key:{k}:{at}", "raw", left, setting=setting)])
            roles[k + 1].append(Role(f"key:{k}:{at}:right", "raw", right, setting=setting))
        lookup = Request(setting, join.source, tuple(roles[k + 1]), request.erased)
        tables.append(main.open(lookup))
        if not (shown := tables[-1].sample()):
            tables[-1].unparsed().release()  # which raises if a file is damaged
            raise InputError(f"{tables[-1].request.describe()} holds no data rows.")
        taken = set(map(plain_name, owners))
        for name, cells in shown.items():
            label = f"{join.stem}.{name}" if plain_name(name) in taken else name
            sample.setdefault(label, cells)
            for alias in label, f"{join.stem}.{name}":
                if plain_name(alias) not in taken:
                    owners[alias] = (k + 1, name)
    request = with_choices(request, sample)
    assign(request.roles)
    tables = [
        replace(table, request=replace(table.request, roles=tuple(own)))
        for table, own in zip(tables, roles, strict=True)
    ]
    return request, tables, sample


def _is_essential(role: Role) -> bool:
    """Tell whether a row that lacks the role can't be used, or can't be told to be wanted."""
    return role.kind in ("id", "time", "flag", "tags") or role.name.startswith(("only:", "skip:"))


def _fill(roles: Sequence[Role], rows: pa.Table) -> pa.Table:
    """Give a blank the one value of its group: in its own file, or else in all."""
    group, file = _first_alike(rows[label_of(_GROUP)]), _first_alike(rows["_path"])
    filled, conflicting = np.zeros((2, len(rows)), bool)
    for role in roles:
        fixed = role.kind in ("number", "vector") or role.name in ("product", "line", _GROUP)
        if fixed or (label := label_of(role.name)) not in rows.schema.names:
            continue
        value = _first_alike(rows[label])
        near, far = value.groupby([group, file], dropna=False), value.groupby(group, dropna=False)
        low, high = (near.transform(end).fillna(far.transform(end)) for end in ("min", "max"))
        blank = (value.isna() & group.notna() & low.notna()).to_numpy()
        agreed = blank & (low == high).to_numpy()
        cells = rows[label].take(np.where(agreed, low, np.arange(len(rows))).astype(int))
        rows = rows.set_column(rows.schema.get_field_index(label), label, cells)
        if not role.name.startswith("watch:"):
            filled, conflicting = filled | agreed, conflicting | (blank & ~agreed)
    return rows.append_column("_filled", [filled]).append_column("_conflicting", [conflicting])


def _first_alike(cells: pa.ChunkedArray) -> pd.Series:
    """Return for each row the position of the first with the same value, or NaN for a blank."""
    return pc.index_in(cells, cells.combine_chunks(), skip_nulls=True).to_pandas().astype(float)


def _joined(rows: Rows, lookup: Rows, k: int) -> Rows:
    """Add the look-up's columns, and in ``_matches<k>`` how many of its rows have the key."""
    keys = [role for role in map(role_of, lookup.schema.names) if role.startswith(f"key:{k}:")]
    on = {label_of(key.removesuffix(":right")): label_of(key) for key in keys}
    return left_join(rows, count_by(lookup, list(on.values()), f"_matches{k}"), on)


def _count_related(essential: Sequence[bool], batch: Batch) -> None:
    """Count what filling and joining did, and refuse a key that a look-up has twice."""
    for label, reason in _FILL_MARKS.items():
        if label in batch.cells:
            batch.stats.adjusted[reason] += batch.cells[label].true_count
    lacking = ~batch.kept
    for k, join in enumerate(batch.request.source.join):
        matches, key = batch.cells[f"_matches{k}"], f"key:{k}:0"
        if (several := as_mask(pc.greater(matches, 1))).any():
            row = int(several.argmax())
            raise InputError(
                f"{batch.show(key, row)} matches {matches[row]} rows of "
                f"{Request('', join.source).describe()}, so "
                f"{batch.request.setting('join')} would multiply rows. Join on columns that name "
                "one row there, or remove the repeats."
            )
        lacking |= as_mask(matches.is_null())
        if essential[k]:
            batch.set_aside("no_match", as_mask(matches.is_null()), key)
    batch.stats.adjusted["no_match"] += int((lacking & batch.kept).sum())


def read_recent(
    origin: Origin,
    row_filter: RowFilter,
    days: int,
    before: datetime.date | None,
    counted: Sequence[range] = (),
) -> Scan | None:
    """Read only the window, or return None if it takes the whole log to know where that is.

    The days in `counted`, which count from the window's end, are read too.
    """
    newest = origin.newest_day() if before is None else day_number(before)
    if newest is None:
        return None
    # Without a date, the window's end is known only once the rows are read.
    spare = _QUIET_DAYS if before is None else 0
    since = newest - days - spare
    also = [range(newest + one.start - spare, newest + one.stop + spare) for one in counted]
    if (recent := origin.since(since, also)) is origin:
        return None
    with contextlib.suppress(AmbiguousError):
        found = read_rows(recent, row_filter)
        seen = total(found.file_stats).days
        window = TimeWindow.of(seen, days, before)
        covered = window.start >= since and (not counted or window.end <= newest + spare)
        if covered and any(window.start <= day < window.end for day in seen):
            return found
        found.release()
    return None
