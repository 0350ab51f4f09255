import numpy as np

from fairalloc.allocation.constraints.turns import plan_turns


def test_any_nights_in_a_row_keep_the_turns_and_fit_the_slots():
    for seed in range(60):
        rng = np.random.default_rng(seed)
        products, slots, share = (
            int(rng.integers(5, 80)),
            int(rng.integers(1, 40)),
            rng.choice([0.5, 1]),
        )
        weights = rng.lognormal(0, rng.choice([0, 1]), products)
        owed, fractions, listed = np.zeros(products), [np.zeros(products)], [np.zeros(products)]
        for _ in range(30):
            unrounded = share * slots * weights / weights.sum()
            floors = np.floor(unrounded).astype(np.int64)
            turns = plan_turns(floors, unrounded, owed, np.full(products, slots), slots)
            assert turns.planned.sum() <= slots and (turns.planned >= floors).all()
            spare = rng.integers(0, 3, slots - turns.planned.sum())  # the best-sellers take these
            listed.append(turns.planned + np.bincount(spare, minlength=products))
            fractions.append(unrounded)
            owed = turns.owed(listed[-1])
            assert ((owed > -1) & (owed <= 1 + 1e-6)).all(), seed
        got, due = np.cumsum(listed, axis=0), np.cumsum(fractions, axis=0)
        assert (got[:, None] - got >= np.floor(due[:, None] - due) - 1)[np.tril_indices(31)].all()
