"""Records that hold objects and arrays, as rows with dotted names such as ``line_items.sku``."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from fairalloc.errors import InputError
from fairalloc.inputs.formats.reading import Cells, Reading
from fairalloc.inputs.roles import parents, plain_name, shorten

_DEEPEST = 20


class Flattener:
    """Makes a row of each element of the arrays in which the product lies.

    Any other array of objects is left out, as it would multiply the rows. A sample shows the first
    element of every array instead.
    """

    def __init__(self, reading: Reading) -> None:
        named = {role.name: role.column for role in reading.request.roles if role.column}
        self._sampling, self._arrays = reading.sampling, reading.arrays
        self._asked = {plain_name(p) for column in named.values() for p in parents(column)}
        self._spread = self._asked
        if any(role.name == "product" for role in reading.request.roles):
            self._spread = set(map(plain_name, parents(named.get("product", ""))))
        self._known: dict[str, bool] = {}

    def enters(self, array: str) -> bool:
        """Tell whether the elements of an array of objects are read."""
        if array not in self._known:
            self._arrays.add(array)
            key = plain_name(array)
            if key in self._asked and key not in self._spread and not self._sampling:
                raise InputError(
                    f"{shorten(array)} is an array that doesn't hold the product, so its columns "
                    "would multiply the rows. Use others, or name the product's column in it."
                )
            self._known[array] = self._sampling or key in self._spread
        return self._known[array]

    def rows(
        self, record: dict[str, Any], prefix: str = "", depth: int = 0
    ) -> list[dict[str, Any]]:
        """Return a record's rows: at least one."""
        flat: dict[str, Any] = {}
        several: list[dict[str, Any]] = [{}]
        for key, value in record.items():
            name = prefix + key
            if isinstance(value, dict) and depth < _DEEPEST:
                items = [value]
            elif holds_objects(value) and depth < _DEEPEST:
                items = value[: 1 if self._sampling else None] if self.enters(name) else []
            else:
                flat[name] = value
                continue
            if items := [item if isinstance(item, dict) else {} for item in items]:
                inner = [row for item in items for row in self.rows(item, f"{name}.", depth + 1)]
                if len(inner) > 1 and len(several) > 1:
                    raise InputError(f"{shorten(name)} is a second array, and would multiply rows.")
                several = [row | more for row in several for more in inner]
        return [flat | row for row in several]


def holds_objects(value: Any) -> bool:
    """Tell whether `value` is an array of objects."""
    return isinstance(value, list) and any(isinstance(item, dict) for item in value)


class Columns:
    """Finds the requested columns in a typed table, which need only fetch those in `stored`."""

    def __init__(self, schema: pa.Schema, reading: Reading) -> None:
        self._flattener = Flattener(reading)
        leaves = [(top.name, *leaf) for top in schema for leaf in self._leaves(top.name, top.type)]
        positions = reading.locate([name for _, name, _ in leaves])
        self._roles = {role: leaves[at] for role, at in positions.items()}
        self._nested = {top for top, name, _ in self._roles.values() if top != name}
        self.stored = sorted({top for top, _, _ in self._roles.values()})

    def _leaves(self, name: str, kind: pa.DataType) -> Iterator[tuple[str, pa.DataType]]:
        if pa.types.is_struct(getattr(kind, "value_type", pa.null())):
            if self._flattener.enters(name):
                yield from self._leaves(name, kind.value_type)
        elif pa.types.is_struct(kind):
            for inner in kind:
                yield from self._leaves(f"{name}.{inner.name}", inner.type)
        else:
            yield name, getattr(kind, "value_type", kind) if pa.types.is_dictionary(kind) else kind

    def cells(self, columns: Cells) -> Cells:
        """Return the cells of each role, given some rows of the `stored` columns."""
        if not self._nested:
            return {role: columns[top] for role, (top, _, _) in self._roles.items()}
        records = pa.table({top: columns[top] for top in self._nested}).to_pylist()
        groups = list(map(self._flattener.rows, records))
        owners = np.repeat(np.arange(len(groups)), list(map(len, groups)))
        return {
            role: pa.array([row.get(name) for rows in groups for row in rows], kind)
            if top in self._nested
            else columns[top].take(owners)
            for role, (top, name, kind) in self._roles.items()
        }
