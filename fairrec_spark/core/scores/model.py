"""A source of scores: one record that every kernel takes, whatever the scores come from."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from fairrec_spark.core.native.compiled import Array
from fairrec_spark.core.native.mapped import allocate_array, release
from fairrec_spark.errors import InputError
from fairrec_spark.limits import MAX_FACTOR, MAX_RANK

FACTORS, WIDE_FACTORS, MATRIX, PAIRS, LOCATION = range(5)
IDENTITY, SIGMOID, EXP = range(3)
LIFT = 2.0**500  # puts the score of a pinned product above any dot product
LIFTED = 2.0**200  # so a score above this is such a one
PIECE_BYTES = 1 << 20
NO_CAP = 2**40
TRANSFORMS = {"none": IDENTITY, "sigmoid": SIGMOID, "exp": EXP}
RATING = 3  # the column of a place that follows its three coordinates


class Limits(NamedTuple):
    """What lists may hold. Each array is empty where there is no such rule."""

    group: Array  # by grouping, such as producers or categories, and by product. The padding's group is -1.
    most: Array  # by grouping: how many products of one group a list may hold
    cap: Array  # by product: how many lists may hold it

    @property
    def exist(self) -> bool:
        return bool(len(self.most) or len(self.cap))


NO_LIMITS = Limits(np.empty((0, 0), np.int32), np.empty(0, np.int64), np.empty(0, np.int64))


class ScoreModel(NamedTuple):
    """Scores, exclusions and limits of m customers and n products. Arrays that a kind does not use have no columns."""

    kind: int
    transform: int
    constant: float  # PAIRS: the score of a missing pair. LOCATION: the least distance, in km.
    m: int
    n: int
    products32: Array  # n x rank
    products64: Array  # WIDE_FACTORS: n x rank. LOCATION: a point on the unit sphere, then the rating.
    open_to_all: Array  # False where only customers with a scored pair may see the product
    customers32: Array  # m x rank
    customers64: Array  # WIDE_FACTORS: m x rank. MATRIX: m x n. LOCATION: a point on the unit sphere.
    pair_start: Array  # m + 1 offsets into the next two, which are in product order for each customer
    pair_product: Array
    pair_score: Array  # Beside factors these are the pairs of `own`, and the sign says where each comes from.
    excluded_start: Array  # m + 1 offsets into the next, likewise
    excluded_product: Array
    segment: Array  # m x 1: the customer's row of `visible`
    visible: Array  # segments x bytes: a bit for each product that the segment may see. No rows if all see all.
    limits: Limits = NO_LIMITS

    @property
    def has_pinned(self) -> bool:
        """Whether some pairs rank ahead of the factors' scores."""
        return self.kind != PAIRS and len(self.pair_product) > 0


_DENSE = ("customers32", "customers64", "segment")
_RAGGED = {"pair_start": ("pair_product", "pair_score"), "excluded_start": ("excluded_product",)}


def owned(array: Any, dtype: Any) -> Array:
    """Convert an array to the one form that kernels are compiled for."""
    return np.require(np.asarray(array), dtype, ["C", "W", "A"])


def blank(kind: int, m: int, n: int) -> ScoreModel:
    """Make a source of the given shape with nothing filled in."""
    no_rows = np.zeros(m + 1, np.int64)
    no_products = np.empty(0, np.int32)
    return ScoreModel(
        kind=kind,
        transform=IDENTITY,
        constant=0.0,
        m=m,
        n=n,
        products32=np.empty((n, 0), np.float32),
        products64=np.empty((n, 0)),
        open_to_all=np.ones(n, np.bool_),
        customers32=np.empty((m, 0), np.float32),
        customers64=np.empty((m, 0)),
        pair_start=no_rows,
        pair_product=no_products,
        pair_score=np.empty(0),
        excluded_start=no_rows,
        excluded_product=no_products,
        segment=np.empty((m, 0), np.int32),
        visible=np.empty((0, 0), np.uint8),
    )


def from_matrix(scores: Array) -> ScoreModel:
    return blank(MATRIX, *scores.shape)._replace(customers64=owned(scores, np.float64))


def check_factors(name: str, factors: Array, rank: int) -> None:
    if factors.shape[1] != rank or rank > MAX_RANK:
        raise InputError(
            f"{name} has rank {factors.shape[1]:,} and the product factors have rank {rank:,}. "
            f"Use factors of one model, with rank at most {MAX_RANK:,}."
        )
    largest = max(factors.max(), -factors.min())
    if largest > MAX_FACTOR:
        raise InputError(f"{name} holds a value of size {largest:g}. Rescale the factors to at most {MAX_FACTOR:g}.")


def from_factors(customers: Array, products: Array) -> ScoreModel:
    """Make a source of factors. Wider ones than float32 keep their precision, beside a float32 copy for estimates."""
    source = blank(FACTORS, len(customers), len(products))._replace(
        customers32=owned(customers, np.float32), products32=owned(products, np.float32)
    )
    if customers.dtype == np.float32 and products.dtype == np.float32:
        return source
    return source._replace(
        kind=WIDE_FACTORS, customers64=owned(customers, np.float64), products64=owned(products, np.float64)
    )


def from_pairs(m: int, open_to_all: Array, customers: Array, products: Array, scores: Array) -> ScoreModel:
    """Make a source of distinct scored pairs. A missing pair scores 0 where the product is open to all."""
    order = np.lexsort((products, customers))
    return blank(PAIRS, m, len(open_to_all))._replace(
        open_to_all=owned(open_to_all, np.bool_),
        pair_start=offsets(customers, m),
        pair_product=owned(products[order], np.int32),
        pair_score=owned(scores[order], np.float64),
    )


def from_locations(customers: Array, products: Array, min_distance: float) -> ScoreModel:
    """Score by rating / great-circle km. Rows are (latitude, longitude) in degrees; products add their rating."""
    return blank(LOCATION, len(customers), len(products))._replace(
        constant=float(min_distance),
        customers64=_on_sphere(customers),
        products64=owned(np.column_stack([_on_sphere(products), products[:, 2]]), np.float64),
    )


def _on_sphere(degrees: Array) -> Array:
    latitude = np.radians(degrees[:, 0])
    longitude = np.radians(degrees[:, 1])
    ring = np.cos(latitude)
    return np.column_stack([ring * np.cos(longitude), ring * np.sin(longitude), np.sin(latitude)])


def starts_of(lengths: Array) -> Array:
    """Find where each run starts when runs of these lengths follow one another, and where the last one ends."""
    return np.concatenate([[0], np.cumsum(lengths)]).astype(np.int64)


def offsets(rows: Array, count: int) -> Array:
    """Find where each of `count` rows starts once entries are sorted by row."""
    return starts_of(np.bincount(rows, minlength=count))


def rows_of(start: Array) -> Array:
    """Invert `offsets`: find the row of each entry."""
    return np.repeat(np.arange(len(start) - 1), np.diff(start))


def excluding(source: ScoreModel, customers: Array, products: Array) -> ScoreModel:
    """Replace the source's exclusions with these pairs, which may repeat."""
    codes = np.multiply(customers, source.n, dtype=np.int64)  # There may be very many, so the rest is done in place.
    codes += products
    codes.sort()
    repeats = np.flatnonzero(codes[1:] == codes[:-1]) + 1
    start = np.searchsorted(codes, np.arange(source.m + 1) * source.n)
    codes %= source.n
    return source._replace(
        excluded_start=(start - np.searchsorted(repeats, start)).astype(np.int64),
        excluded_product=np.delete(codes.astype(np.int32), repeats),
    )


def transformed(source: ScoreModel, name: str) -> ScoreModel:
    """Apply a rising function to the source's utilities. Missing pairs stay worth 0, so they rank last."""
    if name != "none" and source.kind == PAIRS:
        source = source._replace(constant=-1e300)
    return source._replace(transform=TRANSFORMS[name])


def boosted(source: ScoreModel, boosts: Array) -> ScoreModel:
    """Multiply each product's scores. Factors stay a dot product, and a missing pair stays 0."""
    by_row = boosts[:, None]
    if source.kind == MATRIX:
        return source._replace(customers64=source.customers64 * boosts)
    if source.kind == PAIRS:
        return source._replace(pair_score=source.pair_score * boosts[source.pair_product])
    if source.kind == LOCATION:
        places = source.products64.copy()
        places[:, RATING] *= boosts
        return source._replace(products64=places)
    if source.kind == WIDE_FACTORS:
        return source._replace(
            products64=source.products64 * by_row, products32=owned(source.products64 * by_row, np.float32)
        )
    return source._replace(products32=owned(source.products32 * by_row, np.float32))


def take(source: ScoreModel, rows: Array) -> ScoreModel:
    """Cut the source down to some of the customers."""
    fields = {name: getattr(source, name)[rows] for name in _DENSE}
    for name, columns in _RAGGED.items():
        start = getattr(source, name)
        lengths = start[rows + 1] - start[rows]
        fields[name] = starts_of(lengths)
        entries = np.repeat(start[rows] - fields[name][:-1], lengths) + np.arange(lengths.sum())
        fields.update({column: getattr(source, column)[entries] for column in columns})
    release(source.customers32)
    return with_customers(source, fields)


def pieces_of(source: ScoreModel, customers: Array, most: int) -> list[Array]:
    """Split the customers into runs of at most `most`, whose arrays take about PIECE_BYTES at most."""
    sizes = np.full(len(customers), PIECE_BYTES // most)
    own = source.customers32[:1].nbytes + source.customers64[:1].nbytes + 48
    for name, width in (("pair_start", 12), ("excluded_start", 4)):
        own = own + width * (getattr(source, name)[customers + 1] - getattr(source, name)[customers])
    piece = starts_of(np.maximum(sizes, own))[:-1] // PIECE_BYTES
    return np.split(customers, np.flatnonzero(np.diff(piece)) + 1) if len(customers) else []


def product_side(source: ScoreModel) -> ScoreModel:
    """Drop the customers, which leaves what every executor needs a copy of."""
    return take(source, np.empty(0, np.int64))


def customer_side(source: ScoreModel) -> dict[str, Array]:
    """Collect the arrays that `with_customers` puts back."""
    names = [*_DENSE, *_RAGGED, *(column for columns in _RAGGED.values() for column in columns)]
    return {name: getattr(source, name) for name in names}


def with_customers(products: ScoreModel, side: Mapping[str, Array]) -> ScoreModel:
    fields: dict[str, Any] = {name: owned(side[name], like.dtype) for name, like in customer_side(products).items()}
    return products._replace(m=len(side["customers32"]), **fields)


def assemble(
    products: ScoreModel, m: int, pairs: int, exclusions: int, pieces: Iterable[ScoreModel], budget: int
) -> ScoreModel:
    """Join pieces, in order, that hold so many customers, scored pairs and exclusions in all."""
    fields = {}
    first = 0
    for name in _DENSE:
        fields[name] = allocate_array((m, getattr(products, name).shape[1]), getattr(products, name).dtype, budget)
    for (name, columns), total in zip(_RAGGED.items(), (pairs, exclusions), strict=True):
        fields[name] = np.zeros(m + 1, np.int64)
        fields.update({column: allocate_array((total,), getattr(products, column).dtype, budget) for column in columns})
    for piece in pieces:
        for name in _DENSE:
            fields[name][first : first + piece.m] = getattr(piece, name)
        for name, columns in _RAGGED.items():
            start = fields[name][first] + getattr(piece, name)
            fields[name][first : first + piece.m + 1] = start
            for column in columns:
                fields[column][start[0] : start[-1]] = getattr(piece, column)
        first += piece.m
        release(*fields.values())
    return with_customers(products, fields)
