"""Compile the job's kernels into Numba's cache, so that the first run doesn't wait for them."""

import numpy as np
import pandas as pd

import fairalloc.pipeline.job  # noqa: F401 (writes the libraries' bytecode and the font list)
from fairalloc import Bounds, Rules, allocate, upper_bound
from fairalloc.allocation.constraints.rules import no_pairs, no_rules
from fairalloc.allocation.feasibility.conflicts import wrong_pins
from fairalloc.allocation.feasibility.reach import reach_counts
from fairalloc.allocation.search.favourites import favourites
from fairalloc.expertise.als import AlsFactors
from fairalloc.expertise.backtest import tally_bands
from fairalloc.expertise.history import Events, history_before
from fairalloc.expertise.model import ProductModel, Profiles
from fairalloc.expertise.names import by_words, find_neighbours
from fairalloc.expertise.scores import Utilities
from fairalloc.expertise.similar import most_similar
from fairalloc.pipeline.clustering.centres import Centres

rows, factors = np.arange(3), np.eye(3, dtype=np.float32)
history = history_before(Events(rows, rows, rows, rows, rows < 0), 3)
vectors = AlsFactors(np.eye(3), 0).resellers(history).astype(np.float32)
profiles = Profiles(vectors, history.matrix(np.ones(3, np.float32)))
model = ProductModel(factors)
find_neighbours(pd.DataFrame({"name": ["a"] * 3, "category": "a"}), rows == 0, rows, by_words)
Centres(model, rows, factors, np.zeros(3)).nearest(profiles)
stream = Utilities(model, profiles, np.ones(3))
stream[rows, rows]
most_similar(model, no_pairs(3), no_pairs(3))
utility, bounds = stream[rows], Bounds(1, 1, 1, 1)
tally_bands(utility, utility > 0)
favourites(utility, rows, no_rules(3, 3), 2)
# Dealing the lists can't meet these, so they are repaired.
allocate(utility, bounds, rules=Rules(allowed=np.tri(3)[::-1, ::-1] > 0))
upper_bound(utility, Bounds(1, 2, 1), rules=Rules(pinned=([0], [0])))
two_caps = no_rules(3, 3)._replace(groups=np.zeros((2, 3), np.int32), caps=np.ones(2, np.int64))
reach_counts(two_caps, 2)
wrong_pins(two_caps, rows, rows, rows)
