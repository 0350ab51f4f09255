"""A serving process: follow ``latest.json``, and look up one reseller's list.

    python examples/serve.py out

It answers each id on standard input with a line of JSON. It needs only pyarrow.
"""

import json
import sys
from pathlib import Path

import pyarrow.dataset as ds


class Lists:
    """The current run's lists under an output path."""

    def __init__(self, output: Path) -> None:
        self._output = output
        self._path = ""

    def lookup(self, reseller_id: str) -> list[str]:
        """Return the reseller's products, best first; none if it is unknown."""
        self._follow_pointer()
        # Rows are sorted by reseller, so the statistics rule out all but a row group or two.
        rows = self._allocations.to_table(
            columns=["product_id", "rank"], filter=ds.field("reseller_id") == reseller_id
        )
        return rows.sort_by("rank")["product_id"].to_pylist()

    def _follow_pointer(self) -> None:
        pointer = json.loads((self._output / "latest.json").read_text())
        if pointer["format_version"] != 1:
            raise RuntimeError(f"{self._output} has format {pointer['format_version']}, not 1.")
        if pointer["path"] != self._path:
            self._allocations = ds.dataset(self._output / pointer["path"] / "allocations")
            for file in self._allocations.get_fragments():
                file.ensure_complete_metadata()
            self._path = pointer["path"]


if __name__ == "__main__":
    lists = Lists(Path(sys.argv[1]))
    for line in sys.stdin:
        name = line.rstrip("\r\n")
        print(json.dumps({"reseller_id": name, "products": lists.lookup(name)}), flush=True)
