"""The greedy algorithms in plain Python, as their papers state them. They may get stuck."""

import math

import numpy as np


class Market:
    def __init__(self, utility):
        self.w = utility.astype(float)
        self.m, self.n = utility.shape
        self.lists = [[] for _ in range(self.m)]

    def worth(self, i):
        return sum(self.w[i, j] for j in self.lists[i])

    def exposure(self, j):
        return sum(j in held for held in self.lists)

    def pick(self, i, below):
        offered = [j for j in range(self.n) if j not in self.lists[i] and self.exposure(j) < below]
        if offered:
            self.lists[i].append(max(offered, key=lambda j: self.w[i, j]))
        return bool(offered)

    def hand_out(self, length, copies):
        for j in range(self.n):
            while self.exposure(j) < copies:
                takers = [
                    i for i, held in enumerate(self.lists) if j not in held and len(held) < length
                ]
                if not takers:
                    break
                self.lists[max(takers, key=lambda i: self.w[i, j] / self.worth(i))].append(j)

    def replace(self, floor):
        for j in range(self.n):
            while self.exposure(j) < floor:
                swaps = [
                    (self.w[i, old] - self.w[i, j], i, old)
                    for i, held in enumerate(self.lists)
                    for old in held
                    if j not in held and self.exposure(old) > floor
                ]
                if not swaps:
                    break
                _, i, old = min(swaps)
                self.lists[i].remove(old)
                self.lists[i].append(j)

    def matrix(self):
        return np.array([[int(j in held) for j in range(self.n)] for held in self.lists])


def seal(utility, l1, l2, r1, r2):
    market = Market(utility)
    for _ in range(l1):
        for i in sorted(range(market.m), key=market.worth):
            _ = market.pick(i, r1) or market.pick(i, r2)
    market.replace(r1)
    for _ in range(l2 - l1):
        for i in sorted(range(market.m), key=market.worth):
            market.pick(i, r2)
    return market.matrix()


def greedy_nash(utility, l1, l2, r1, r2):
    market = Market(utility)
    for i in range(market.m):
        _ = market.pick(i, r1) or market.pick(i, r2)
    market.hand_out(l1, r1)
    for i in range(market.m):
        while len(market.lists[i]) < l1 and market.pick(i, r2):
            pass
    market.replace(r1)
    market.hand_out(l2, r1)
    market.hand_out(l2, r2)
    return market.matrix()


def uncons_greedy_nash(utility, l1, l2, r1, r2):
    return greedy_nash(utility, 0, utility.shape[1], r1, min(r1 + 1, r2))


def greedy_revenue(utility, l1, l2, r1, r2):
    chosen = np.zeros(utility.shape, int)
    for i, j in sorted(np.ndindex(utility.shape), key=lambda pair: -utility[pair]):
        chosen[i, j] = 1
        lengths, exposure = chosen.sum(axis=1), chosen.sum(axis=0)
        chosen[i, j] = (
            lengths[i] <= l2
            and exposure[j] <= r2
            and np.maximum(exposure, r1).sum() <= l2 * len(lengths)
            and np.maximum(lengths, l1).sum() <= r2 * len(exposure)
        )
    return chosen


def fair_rec(utility, l1, l2, r1, r2):
    market = Market(utility)
    for turn in range(market.m * l2):
        if not market.pick(turn % market.m, r1):
            break
    for i in range(market.m):
        while len(market.lists[i]) < l2:
            market.pick(i, math.inf)
    return market.matrix()


def lpt(utility, l1, l2, r1, r2):
    market = Market(utility)
    for j in sorted(range(market.n), key=lambda j: -market.w[:, j].sum()):
        for _ in range(min(r1 + 1, r2)):
            takers = [i for i in range(market.m) if j not in market.lists[i]]
            market.lists[min(takers, key=market.worth)].append(j)
    return market.matrix()


def tfrom(utility, l1, l2, r1, r2):
    market = Market(utility)
    weights = [1 / math.log2(r + 2) for r in range(l2)]
    budget, spent = market.m * sum(weights) / market.n + 1e-9, [0.0] * market.n
    ideal = [np.dot(sorted(row, reverse=True)[:l2], weights) for row in market.w]
    gain, gaps = [0.0] * market.m, []
    order = np.random.default_rng(0).permutation(market.m)
    for w in weights:
        for i in order:
            offered = [
                j for j in range(market.n) if j not in market.lists[i] and spent[j] + w <= budget
            ]
            if not offered:
                gaps.append((-w, i))
                continue
            j = max(offered, key=lambda j: market.w[i, j])
            market.lists[i].append(j)
            spent[j] += w
            gain[i] += w * market.w[i, j]
        order = sorted(range(market.m), key=lambda i: gain[i] / ideal[i])
    for w, i in sorted(gaps):
        j = min((j for j in range(market.n) if j not in market.lists[i]), key=spent.__getitem__)
        market.lists[i].append(j)
        spent[j] -= w
    return market.matrix()
