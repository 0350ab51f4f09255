"""A program written against b4299f0. `answers.json` is what it printed there, in this folder."""

import json

import numpy as np

from fairalloc import Bounds, Objective, Rules, Suppliers, allocate, load_run, upper_bound

UTILITY = np.array([[90, 60, 31, 20, 7], [9, 2.5, 1.2, 1, 3], [40, 11, 35, 5, 13], [6, 5, 1, 4, 2]])
OWNERS = [0, 0, 1, 2, -1]
PROBLEMS = {
    "plain": {},
    "revenue_weight": {"objective": Objective(5)},
    "product_weight": {"objective": Objective(product_weight=2)},
    "supplier_weight": {"objective": Objective(0, 0, 2), "suppliers": Suppliers(OWNERS)},
    "min_entries": {"suppliers": Suppliers(OWNERS, [0, 2, 2])},
    "max_entries": {"suppliers": Suppliers(of_product=OWNERS, max_entries=3)},
    "together": {
        "objective": Objective(revenue_weight=0.5, product_weight=0.2, supplier_weight=0.1),
        "suppliers": Suppliers(OWNERS, min_entries=1, max_entries=[4, 2, 2]),
        "rules": Rules(pinned=([0], [4]), categories=list("ababc"), max_per_category=1),
    },
}


def allocated():
    bounds = Bounds(2, 2, max_resellers=3)
    return {
        name: {
            "products": allocate(UTILITY, bounds, **arguments).products.tolist(),
            "upper_bound": upper_bound(UTILITY, bounds, **arguments),
        }
        for name, arguments in PROBLEMS.items()
    }


def served():
    run = load_run("stored")
    popular = run.products.nlargest(3, "resellers").product_id.tolist()
    ids = [*sorted(run.resellers.reseller_id)[:30], "R0000003", *(f"new {n}" for n in range(6))]
    return {
        name: {
            "plain": " ".join(run.list_for(name)),
            "without": " ".join(run.list_for(name, without=popular)),
            "match": " ".join(run.list_for(name, match={"region": "North"})),
        }
        for name in ids
    }


if __name__ == "__main__":
    print(json.dumps({"allocated": allocated(), "served": served()}, indent=1))
