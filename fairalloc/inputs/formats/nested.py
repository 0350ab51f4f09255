"""Records that hold objects and arrays, as rows with dotted names such as ``line_items.sku``."""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from fairalloc.errors import InputError
from fairalloc.inputs.formats.headers import Cells, Reading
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
                    raise _second_array(name)
                several = [row | more for row in several for more in inner]
        return [flat | row for row in several]


def holds_objects(value: Any) -> bool:
    """Tell whether `value` is an array of objects."""
    return isinstance(value, list) and any(isinstance(item, dict) for item in value)


def _second_array(name: str) -> InputError:
    return InputError(f"{shorten(name)} is a second array, and would multiply rows.")


class Leaf(NamedTuple):
    """A column of a typed table. `path` has the position of each field on the way to it."""

    name: str
    path: tuple[int, ...]
    type: pa.DataType


class Columns:
    """Finds the requested columns in a typed table.

    Attributes
    ----------
    leaves
        The column of each role.
    arrays
        The paths of the arrays to explode, the outermost first.
    stored
        The positions of the top-level columns that have to be fetched.
    """

    def __init__(self, schema: pa.Schema, reading: Reading) -> None:
        self._reading, self._flattener = reading, Flattener(reading)
        self._entered: dict[tuple[int, ...], str] = {}
        found = [leaf for k, f in enumerate(schema) for leaf in self._leaves(f.name, (k,), f.type)]
        positions = reading.locate([leaf.name for leaf in found])
        self.leaves = {role: found[at] for role, at in positions.items()}
        paths = [leaf.path for leaf in self.leaves.values()]
        self.arrays = [a for a in self._entered if any(path[: len(a)] == a for path in paths)]
        self._wanted = {*paths, *self.arrays}
        self.stored = sorted({path[0] for path in paths})
        for outer, inner in itertools.pairwise(self.arrays):
            if inner[: len(outer)] != outer and not reading.sampling:
                raise _second_array(self._entered[inner])

    def _leaves(self, name: str, path: tuple[int, ...], kind: pa.DataType) -> Iterator[Leaf]:
        if pa.types.is_struct(getattr(kind, "value_type", pa.null())) and not pa.types.is_map(kind):
            if self._flattener.enters(name):
                self._entered[path] = name
                yield from self._leaves(name, path, kind.value_type)
        elif pa.types.is_struct(kind):
            for k, inner in enumerate(kind):
                yield from self._leaves(f"{name}.{inner.name}", (*path, k), inner.type)
        else:
            yield Leaf(name, path, kind)

    def cells(self, columns: dict[int, pa.Array], start: int = 0) -> Cells:
        """Return the cells of each role, given the `stored` columns from row `start` on."""
        lines = start + 1 + np.arange(max(map(len, columns.values()), default=0))
        nodes = self._open_structs({(k,): column for k, column in columns.items()})
        for path in self.arrays:
            lists = nodes.pop(path)
            lengths = pc.list_value_length(lists).fill_null(0).to_numpy()
            # An empty array still gives a row, as Spark's explode_outer does.
            counts = lengths.clip(1, 1 if self._reading.sampling else None)
            owners = np.repeat(np.arange(len(lists)), counts)
            shift = (lengths.cumsum() - lengths) - (counts.cumsum() - counts)
            picks = pa.array(np.arange(len(owners)) + shift[owners], mask=lengths[owners] == 0)
            nodes = {other: node.take(owners) for other, node in nodes.items()}
            nodes |= self._open_structs({path: pc.list_flatten(lists).take(picks)})
            lines = lines[owners]
        self._reading.lines = lines
        return {role: _decoded(nodes[leaf.path]) for role, leaf in self.leaves.items()}

    def _open_structs(self, nodes: dict[tuple[int, ...], pa.Array]) -> dict[Any, pa.Array]:
        """Replace each struct by those of its fields that lead to a role."""
        opened: dict[Any, pa.Array] = {}
        for path, node in nodes.items():
            if pa.types.is_struct(node.type):
                opened |= self._open_structs({(*path, k): f for k, f in enumerate(node.flatten())})
            elif path in self._wanted:
                opened[path] = node
        return opened


def _decoded(cells: pa.Array) -> pa.Array:
    return cells.dictionary_decode() if pa.types.is_dictionary(cells.type) else cells
