"""Compile the job's kernels into Numba's cache, so that the first run doesn't wait for them."""

import numpy as np

import fairalloc.pipeline.job  # noqa: F401 (writes the libraries' bytecode and the font list)
from fairalloc import Bounds, allocate, upper_bound
from fairalloc.allocation.favourites import favourites
from fairalloc.expertise.als import AlsFactors
from fairalloc.expertise.backtest import tally_bands
from fairalloc.expertise.history import Events, history_before
from fairalloc.expertise.model import ProductModel, Profiles
from fairalloc.pipeline.centres import Centres

rows, factors = np.arange(3), np.eye(3)
history = history_before(Events(rows, rows, rows, rows, rows < 0), 3)
vectors = AlsFactors(factors, 0).resellers(history)
profiles, model = Profiles(vectors, history.starts, rows, np.ones(3)), ProductModel(factors)
Centres(model, rows, factors, np.zeros(3)).nearest(profiles)
utility, bounds = model.expertise(profiles), Bounds(1, 2, 1)
tally_bands(utility, utility > 0)
favourites(utility, 2)
allocate(utility, bounds)
upper_bound(utility, bounds)
