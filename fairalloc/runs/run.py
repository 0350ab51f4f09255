"""Read a published run, without Spark."""

import os
from collections.abc import Callable, Iterable, Mapping
from functools import cached_property

import numpy as np
import pandas as pd
import pyarrow as pa

from fairalloc.engine.folder import Storage
from fairalloc.engine.storage import open_storage, plain_errors
from fairalloc.errors import InputError
from fairalloc.runs import layout
from fairalloc.runs.layout import DamagedError
from fairalloc.runs.scores import StoredModel
from fairalloc.runs.serving import ListServer
from fairalloc.runs.tables import StoredTables, as_ids

_SUPPLIER_COLUMNS = "supplier_id products min_entries max_entries entries utility price"


class Run(StoredTables):
    """One run's tables and expertise model. Each is read when it is first used.

    Attributes
    ----------
    manifest
        The settings, counts and totals of the run, as ``manifest.json`` has them.
    source, folder
        The storage that holds the run, and its folder there.
    """

    def __repr__(self) -> str:
        return f"Run({self.location!r})"

    @cached_property
    def allocations(self) -> pd.DataFrame:
        """One row for each entry of each list."""
        return self.read("allocations").to_pandas()

    @cached_property
    def resellers(self) -> pd.DataFrame:
        """One row for each reseller."""
        return self.read("resellers").to_pandas()

    @cached_property
    def products(self) -> pd.DataFrame:
        """One row for each product that could be listed."""
        return self.read("products").to_pandas()

    @cached_property
    def suppliers(self) -> pd.DataFrame:
        """One row for each supplier. It is empty unless the catalogue names suppliers."""
        if not self.has_table("suppliers"):
            return pd.DataFrame(columns=_SUPPLIER_COLUMNS.split())
        return self.read("suppliers").to_pandas()

    @cached_property
    def metrics(self) -> pd.DataFrame:
        """One row for each cluster, and one with a null ``cluster_id`` for the platform."""
        return self.read("metrics").to_pandas()

    @cached_property
    def model(self) -> StoredModel:
        """The scorer behind `expertise`, `units` and `utility`."""
        return StoredModel(self)

    @cached_property
    def server(self) -> ListServer:
        """What `list_for` answers with, which can also replace products in many lists at once."""
        return ListServer(self, self.model)

    def list_for(
        self,
        reseller_id: str,
        without: Iterable[str] = (),
        match: Mapping[str, str | None] | None = None,
    ) -> list[str]:
        """Return the product ids of a reseller's list, best first.

        A reseller that the run doesn't know gets a newcomer's list, and one in an arm without
        lists gets none. The list keeps every rule of a single list. Floors and stock concern all
        lists together, so only the next run restores them.

        Parameters
        ----------
        without
            Products to leave out, such as those that have sold out. Each is replaced by the best
            that the rules allow, and the other entries stay. Unknown ids are passed over.
        match
            The reseller's values in columns of ``rules.match``. They replace the stored ones. A
            newcomer's other values are blank.

        Raises
        ------
        InputError
            If `match` names a column that ``rules.match`` lacks.
        """
        return self.server.list_for(str(reseller_id), as_ids(without), match or {})

    def expertise(self, reseller_ids: Iterable[str]) -> pd.DataFrame:
        """Compute the probability that each of these resellers sells each product.

        Returns
        -------
        pandas.DataFrame
            A row for each id, in the order given, and a column for each product.

        Raises
        ------
        InputError
            If the run has no such reseller.
        """
        return self._by_pair(self.model.expertise, reseller_ids)

    def units(self, reseller_ids: Iterable[str]) -> pd.DataFrame:
        """Compute the units that each pair moves if it sells, in the layout of `expertise`.

        They are 1 unless the run had ``expertise.units = "learned"``, and at most the stock.
        """
        return self._by_pair(self.model.units, reseller_ids)

    def utility(self, reseller_ids: Iterable[str]) -> pd.DataFrame:
        """Compute `expertise` times `units` times each product's revenue, in the same layout."""
        return self._by_pair(self.model.utility, reseller_ids)

    @property
    def has_units(self) -> bool:
        """Whether the run learned units. If not, it counts a sale as one."""
        return self.facts.model.units == "learned"

    def _by_pair(
        self, function: Callable[[pa.Table], np.ndarray], reseller_ids: Iterable[str]
    ) -> pd.DataFrame:
        ids = as_ids(reseller_ids)
        rows = self.read("model/resellers", resellers=ids)
        positions = pd.Index(rows["reseller_id"].to_pylist()).get_indexer(ids)
        if unknown := [name for name, at in zip(ids, positions, strict=True) if at < 0]:
            more = f" or {len(unknown) - 5:,} more" if len(unknown) > 5 else ""
            raise InputError(
                f"The run {self.location} has no reseller {', '.join(map(repr, unknown[:5]))}"
                f"{more}. Its resellers table lists the ids."
            )
        return pd.DataFrame(
            function(rows.take(positions)),
            index=pd.Index(ids, name="reseller_id"),
            columns=self.model.product_ids,
        )


def open_run(source: Storage, run_id: str | None = None) -> Run:
    """Open the run `run_id`, or else the current run, or else the run whose folder this is."""
    with plain_errors(source):
        if run_id is not None:
            folder = f"{layout.RUNS}/{run_id}"
            if (manifest := layout.read_manifest(source, folder)) is None:
                raise InputError(
                    f"{source.describe()} has no finished run {run_id!r}. "
                    "`fairalloc runs` lists them."
                )
            return Run(source, folder, manifest)
        try:
            folder = layout.read_pointer(source) or ""
            manifest = layout.read_manifest(source, folder)
            if folder and manifest is None:
                raise DamagedError(f"{source.describe(layout.POINTER)} names {folder}, now gone.")
        except DamagedError as error:
            raise DamagedError(
                f"{error} `fairalloc rollback` on the output path goes to its newest whole run."
            ) from None
    if manifest is None:
        raise InputError(
            f"No run is published at {source.describe()}: it has neither {layout.POINTER} nor "
            f"{layout.MANIFEST}. Give the job's output.path, or one run's folder."
        )
    return Run(source, folder, manifest)


def load_run(path: str | os.PathLike[str]) -> Run:
    """Open the current run under an output path, or the run in a given folder.

    Parameters
    ----------
    path
        A plain path or a URI. A running Spark session reads a URI with its own settings, such as
        ``fs.s3a.*``, if it has the connector. Otherwise S3, Google Cloud Storage and Azure are
        read without a JVM, and Spark is started for other file systems, such as HDFS.

    Raises
    ------
    InputError
        If there is no run there, or it is damaged, or its format is newer than this release's.
    """
    return open_run(open_storage(path))
