"""How many nights a floor spans."""

from fractions import Fraction

import numpy as np

from fairrec_spark.core.allocation.split import even_split
from fairrec_spark.core.allocation.window import nights_for
from fairrec_spark.core.scores.model import from_matrix
from fairrec_spark.core.scores.segments import as_bits, in_segments


def lengths_over(products):
    """The window of each night, with 500 slots of floors a night."""
    lengths = [1]
    for n in products:
        lengths.append(nights_for(Fraction(500, n), lengths[-1]))
    return lengths[1:]


def test_a_catalogue_that_wavers_changes_the_window_once():
    assert lengths_over([499, 501] * 4) == [1, *[2] * 7]


def test_a_catalogue_that_doubles_slowly_starts_few_windows():
    products = range(10_000, 20_000, 25)
    lengths = lengths_over(products)
    assert len(set(lengths)) <= 4


def test_a_growing_catalogue_never_has_a_floor_of_0():
    products = range(10_000, 20_000, 25)
    lengths = lengths_over(products)
    assert all(500 * length >= n for length, n in zip(lengths, products, strict=True))


def test_an_audience_that_has_outgrown_its_window_returns_to_one_night():
    assert lengths_over([1_000, 200]) == [2, 1]


def test_under_segments_the_window_is_the_shortest_that_gives_every_product_in_reach_a_floor():
    random = np.random.default_rng(0)
    for _ in range(200):
        m, n = random.integers(3, 40, 2).tolist()
        visible = random.random((3, n)) < 0.5
        visible[:, 0] = True
        source = in_segments(from_matrix(np.zeros((m, n))), random.integers(3, size=m), as_bits(visible))
        nightly = even_split(source, np.arange(n), 2).least_share(0.3, np.ones(n, bool), Fraction(1, 1_000))
        length = nights_for(nightly, last=1)
        assert even_split(source, np.arange(n), 2, length).lowest(0.3) >= 1
        assert length == 1 or even_split(source, np.arange(n), 2, length - 1).lowest(0.3) == 0
