"""The tables with a row for each product or supplier, as ``docs/format.md`` describes them."""

from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from fairalloc.allocation.constraints.bounds import UNLIMITED
from fairalloc.allocation.market.prices import money_prices
from fairalloc.expertise.frames import as_lists
from fairalloc.pipeline.bounds.requested import requested_bounds
from fairalloc.pipeline.bounds.scope import ExposureBounds
from fairalloc.pipeline.output.metrics import Measured, Metrics
from fairalloc.pipeline.products import ProductData, group_columns, match_columns, texts
from fairalloc.pipeline.results import ArmResult
from fairalloc.settings.load import Settings

Columns = dict[str, Any]
_ABSENT = pa.schema(
    dict.fromkeys(["kind", "id", "arm"], pa.string())
    | {"owed": pa.float64(), "last_seen": pa.date32()}
)
_FLOORS = ("min_resellers", "min_entries", "derived_floor")
_TURNS = ("unrounded_floor", "owed_before", "owed")
_CEILINGS = ("max_resellers", "max_entries")


def catalog_tables(
    results: list[ArmResult],
    metrics: Metrics,
    catalog: pd.DataFrame,
    contracts: pd.DataFrame | None,
    settings: Settings,
) -> dict[str, pa.Table]:
    """Return the tables that are written from the driver, by their names."""
    data, arms = results[0].plan.data, list(zip(results, metrics.arms, strict=True))
    sides = {"products": [_product_bounds(*arm) for arm in arms]}
    if settings.catalog is not None and settings.catalog.columns.supplier is not None:
        sides["suppliers"] = [_supplier_bounds(*arm) for arm in arms]
    asked = requested_bounds(settings.allocation, catalog, contracts, data)
    ceilings = {"products": asked.products.ceilings, "suppliers": asked.suppliers.ceilings}
    described = _described(catalog, data, settings)

    def table(name: str, bounds: Columns, measured: Measured) -> pa.Table:
        if name == "products":
            return _as_table(described | bounds | _product_sums(measured))
        return _as_table(_supplier_sums(measured, data) | bounds)[: len(data.supplier_ids)]

    tables = {"metrics": _metrics_table([metrics.platform.row, *metrics.clusters])}
    for name, parts in sides.items():
        whole = parts[0]
        if settings.experiment is not None:
            whole = _of_platform(parts, ceilings[name], data.stock)
            by_arm = [
                table(name, part | {"arm": [result.plan.arm] * len(ceilings[name])}, measured)
                for part, (result, measured) in zip(parts, arms, strict=True)
            ]
            tables[f"arms/{name}"] = pa.concat_tables(by_arm, promote_options="default")
        tables[name] = table(name, whole, metrics.platform)
    if settings.experiment is not None:
        rows = [{"arm": result.plan.arm} | measured.row for result, measured in arms]
        tables["arms/metrics"] = _metrics_table(rows)
    absent = [row for result in results for row in result.plan.carried.absent.to_dict("records")]
    if absent:
        tables["absent_turns"] = pa.Table.from_pylist(absent, _ABSENT)
    assert data.model is not None
    model = {"product_id": data.ids, "factors": as_lists(data.model.factors)}
    units = {} if data.model.units is None else {"units": data.model.units}
    units |= {} if data.max_units is None else {"max_units": data.max_units}
    return tables | {"model/products": pa.table(model | units)}


def _metrics_table(rows: list[Columns]) -> pa.Table:
    frame = pd.DataFrame(rows).astype({"cluster_id": "Int32"})
    return pa.Table.from_pandas(frame, preserve_index=False)


def _described(catalog: pd.DataFrame, data: ProductData, settings: Settings) -> Columns:
    columns = {
        name: texts(catalog[name]) for name in ("product_id", "name", "category", "supplier")
    }
    for name, found in (
        ("match", match_columns(settings.rules)),
        ("groups", group_columns(settings.rules)),
    ):
        if found:
            cells = catalog[found].to_numpy(object).tolist()
            columns[name] = pa.array(cells, pa.list_(pa.string()), from_pandas=True)
    return columns | {"revenue": data.revenue}


def _product_sums(measured: Measured) -> Columns:
    sums = measured.by_product
    return {
        **{n: sums[n].astype(np.int64) for n in ("resellers", "active_resellers", "top_resellers")},
        **{name: sums[name] for name in ("utility", "top_utility")},
        "lifted_utility": sums["lifted"],
        "expected_units": sums["units"],
        "top_units": sums["top_units"],
        **{f"{side}sale_chance": 0 - np.expm1(sums[f"{side}log_unsold"]) for side in ("", "top_")},
    }


def _supplier_sums(measured: Measured, data: ProductData) -> Columns:
    unnamed = pa.nulls(data.supplier_count - len(data.supplier_ids), pa.string())
    return {
        "supplier_id": pa.concat_arrays([data.supplier_ids, unnamed]),
        "products": np.bincount(data.supplier),
        "entries": data.by_supplier(measured.by_product["active_resellers"]).astype(np.int64),
        "utility": data.by_supplier(measured.by_product["utility"]),
    }


def _product_bounds(result: ArmResult, measured: Measured) -> Columns:
    plan, prices, row = result.plan, result.allocated.prices, measured.row
    bounds = plan.whole.products
    per_list = np.where(np.abs(prices.product) < 1e-12, 0, prices.product)
    paid = np.maximum(per_list, 0)
    earners = max(1, row["resellers"] - row["zero_utility_resellers"])
    return {
        "min_resellers": result.allocated.all_floors.products,
        "max_resellers": bounds.ceilings,
        "stock": plan.whole.stock,
        "price": paid,
        "welfare_cost": -row["nash_welfare"] * np.expm1(-paid / earners),
        "ceiling_price": np.maximum(-per_list, 0) * (bounds.ceilings < row["resellers"]),
        "money_price": money_prices(prices, plan.terms),
        "stock_price": prices.stock,
        **_derived(bounds, measured.by_product["active_resellers"]),
    }


def _supplier_bounds(result: ArmResult, measured: Measured) -> Columns:
    data, bounds = result.plan.data, result.plan.whole.suppliers
    prices = np.zeros(data.supplier_count)
    prices[data.supplier] = result.allocated.prices.supplier
    return {
        "min_entries": result.allocated.all_floors.suppliers,
        "max_entries": bounds.ceilings,
        "price": prices,
        **_derived(bounds, data.by_supplier(measured.by_product["active_resellers"])),
    }


def _derived(bounds: ExposureBounds, places: np.ndarray) -> Columns:
    columns = {"derived_floor": bounds.derived}
    if (turns := bounds.turns) is not None:
        columns["unrounded_floor"] = turns.unrounded
        columns["owed_before"], columns["owed"] = turns.owed_before, turns.owed(places)
    return columns


def _of_platform(arms: list[Columns], ceilings: np.ndarray, stock: np.ndarray) -> Columns:
    """Add up the arms' bounds and turns. The prices are the control's."""
    whole = dict(arms[0])
    for name in {name for arm in arms for name in arm} & {*_FLOORS, *_TURNS, *_CEILINGS}:
        whole[name] = sum(arm[name] for arm in arms if name in arm)
        if name in _CEILINGS:  # arms without lists leave their part unused
            whole[name] = np.fmax(whole[name], ceilings).astype(np.int64)
    if "stock" in whole:
        whole["stock"] = stock
    return {name: whole[name] for name in sorted(whole)}


def _as_table(columns: Columns) -> pa.Table:
    """Store what is unlimited or unknown as null."""
    for name in columns.keys() & {*_CEILINGS, "stock", "derived_floor"}:
        values = columns[name]
        null = ~(values < (UNLIMITED if name in _CEILINGS else np.inf))
        kind = np.float64 if name == "stock" else np.int64
        columns = columns | {name: pa.array(np.where(null, 0, values).astype(kind), mask=null)}
    return pa.table(columns)
