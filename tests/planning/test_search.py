"""The searches, on binomial draws from power curves that are known."""

import bisect

import numpy as np
import pytest
from scipy.special import nctdtr, ndtr, stdtrit

from simstudy.analysis.moments import Estimate
from simstudy.planning.aim import Aim
from simstudy.planning.cheapest import cheapest
from simstudy.planning.search import search

AIM = Aim("power", 0.8)


def t_power(df, shift):
    return np.nan_to_num(1 - nctdtr(df, shift, stdtrit(df, 0.975)), nan=1)


def z_power(shift):
    return ndtr(shift - 1.96)


class Trials:
    """More replicates of a value extend its earlier ones, as in a store."""

    def __init__(self, power, rng):
        self.power, self.rng, self.counts, self.hits = power, rng, {}, {}

    def __call__(self, place, count):
        more = self.rng.binomial(count - self.counts.get(place, 0), self.power(place))
        self.counts[place], self.hits[place] = count, self.hits.get(place, 0) + more
        share = self.hits[place] / count
        return AIM.point(Estimate(share, np.sqrt(share * (1 - share) / count)), count)


CURVES = {  # the values, the power given a scale, and the scales that are tried
    "few clusters": (range(6, 101, 2), lambda n, a: t_power(n - 2, 2.9 * (n / a) ** 0.5), (8, 80)),
    "fine steps": (range(10, 5000), lambda n, a: z_power(2.8 * (n / a) ** 0.5), (30, 3000)),
    "levelling off": (range(2, 400), lambda n, a: z_power(4 / (1 + a / n) ** 0.5), (10, 100)),
    "from a margin": (np.arange(-2, 1, 0.01), lambda x, a: z_power(2.8 * (x + 2) / a), (0.5, 2.5)),
    "a jump": (range(2, 200), lambda n, a: 0.3 if n < a else 0.97, (10, 150)),
}


@pytest.mark.parametrize("name", CURVES)
def test_the_range_holds_the_answer_is_narrow_and_costs_little(name):
    values, power, scales = CURVES[name]
    rng, held, narrow, spent, sizes, near = np.random.default_rng(1), [], [], [], [], []
    for scale in np.geomspace(*scales, 80):
        trials = Trials(lambda place, scale=scale: power(values[place], scale), rng)
        first, least, most, *_ = search(values, trials, 2000)
        exact = bisect.bisect(values, False, key=lambda x, scale=scale: power(x, scale) >= 0.8)
        held.append(least <= exact <= most)
        narrow.append(most - least <= 2 or values[most] - values[least] <= abs(values[first]) / 10)
        assert trials.counts[first] >= 2000
        spent.append(sum(trials.counts.values()))
        sizes.append(len(trials.counts))
        powers = {at: power(values[at], scale) for at in trials.counts}
        close = [at for at in powers if abs(powers[at] - 0.8) < 0.06 or abs(at - exact) <= 1]
        near.append(sum(trials.counts[at] for at in close))
    assert sum(held) >= 72  # 76 are expected, with an SD of 2
    assert np.mean(narrow) >= 0.9
    assert np.mean(spent) < 10_000
    assert np.mean(sizes) < 9
    assert sum(near) > 0.7 * sum(spent)


def test_a_flat_curve_ends_with_a_wide_range_that_is_called_so():
    trials = Trials(lambda place: 0.795 + place / 10_000, np.random.default_rng(1))
    found = search(range(1, 101), trials, 500)
    assert not found.narrow
    assert found.at_least <= 50 <= found.at_most
    assert sum(trials.counts.values()) <= 19 * 500


def crossed(subjects, items, effect):
    a, b, c = 0.25 / subjects, 0.25 / items, 4 / (subjects * items)
    df = (a + b + c) ** 2 / ((a + c) ** 2 / (subjects - 1) + (b + c) ** 2 / (items - 1))
    return t_power(df, effect / np.sqrt(a + b + c))


def nested(clusters, size, effect):
    return t_power(clusters - 2, 0.5 * effect / np.sqrt(4 * (0.05 + 0.95 / size) / clusters))


@pytest.mark.parametrize("power", [crossed, nested])
def test_the_cheapest_pair_is_found_from_few_pairs(power):
    first, second, rng = np.arange(10, 61, 2), np.arange(4, 41), np.random.default_rng(1)
    cost, held, excess, pairs = first[:, None] * (10.0 + second), [], [], []
    for effect in np.geomspace(0.5, 0.8, 30):
        powers = power(first[:, None], second, effect)
        trials = Trials(powers.__getitem__, rng)
        found = cheapest(first, second, cost, trials, 2000, 128)
        least = cost[powers >= 0.8].min()
        held.append(cost[found.at_least] <= least <= cost[found.at_most])
        excess.append(cost[found.first] / least - 1)
        pairs.append(len(trials.counts))
        assert powers[found.first] > 0.775
    assert sum(held) >= 26
    assert abs(np.mean(excess)) < 0.03
    assert np.mean(pairs) < 9
