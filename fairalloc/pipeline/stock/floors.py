"""Lower the user's floors and contracts where stock leaves them no room, and say where."""

import numpy as np

from fairalloc.pipeline.bounds.scope import Counts, Quota, Scope
from fairalloc.pipeline.products import ProductData
from fairalloc.runs.shortfalls import Shortfall


def without_sold_out(asked: Quota, counts: Counts, data: ProductData) -> Quota:
    """Drop a sold-out product's floor, and cut its supplier's to what its other products allow."""
    products, suppliers = asked.products, asked.suppliers
    room = data.supplier_room(np.fmin(products.ceilings, counts.room), len(counts.longest))
    room[data.by_supplier(data.sold_out) == 0] = np.inf
    return asked._replace(
        products=products._replace(floors=products.floors * ~data.sold_out),
        suppliers=suppliers._replace(floors=np.minimum(suppliers.floors, room)),
    )


def floor_shortfalls(
    asked: Quota, scope: Scope, data: ProductData, arm: str | None
) -> list[Shortfall]:
    """Return the floors that the `scope` holds lower than they were `asked`."""
    found = []
    floors, kept = asked.products.floors, scope.products.required
    for j in np.flatnonzero(kept < floors):
        places = int(floors[j]), int(kept[j])
        found.append(Shortfall("min_resellers", data.ids[j].as_py(), *places, data.cause([j]), arm))
    floors, kept = asked.suppliers.floors, scope.suppliers.required
    for k in np.flatnonzero(kept < floors):
        name, cause = data.supplier_ids[k].as_py(), data.cause(data.supplier == k)
        found.append(Shortfall("min_entries", name, int(floors[k]), int(kept[k]), cause, arm))
    return found
