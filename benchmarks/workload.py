"""Factors that are as hard to allocate as real ones, and purchases to train on."""

from __future__ import annotations

import os
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.cluster.vq import kmeans2

from fairrec_spark import Factors
from fairrec_spark.core.native.compiled import Array

RANK = 32
K = 20
NOISE = 0.3
PURCHASES = 10  # a customer
TASTES = 20
REGIONS = 27


def real_factors() -> Path | None:
    path = Path(os.environ.get("FAIRREC_REFERENCE", ""), "cases", "retail_factors.npz")
    return path if path.is_file() else None


def _skewed(random: np.random.Generator, rows: int, spread: float) -> Array:
    """Rows that share a direction and have a long tail of norms."""
    tastes = random.normal(size=(rows, RANK)) / np.sqrt(RANK)
    tastes[:, 0] += 0.5
    return tastes * random.lognormal(0, spread, (rows, 1))


def resampled(random: np.random.Generator, pool: Array, count: int) -> Array:
    """Draw rows of the pool, and add noise of 0.3 times each row's norm."""
    rows = pool.astype(np.float32)[random.integers(len(pool), size=count)]
    for block in np.array_split(rows, 1 + count // 1_000_000):  # so that 50 million rows fit in memory
        scale = NOISE / np.sqrt(RANK) * np.linalg.norm(block, axis=1, keepdims=True)
        block[:] = block + scale * random.standard_normal(block.shape, np.float32)
    return rows


def skewed_factors(m: int, n: int, seed: int = 0) -> tuple[Array, Array]:
    """Generate factors with a long tail. They are the same on every machine, so tests use these."""
    random = np.random.default_rng(seed)
    customers, products = _skewed(random, 4_000, 0.5), _skewed(random, 4_000, 1.0)
    return resampled(random, customers, m), resampled(random, products, n)


def resampled_factors(path: Path, m: int, n: int, seed: int = 0) -> tuple[Array, Array]:
    """Resample the real factors in a file."""
    random = np.random.default_rng(seed)
    with np.load(path) as file:
        return resampled(random, file["customers"], m), resampled(random, file["products"], n)


def factors(m: int, n: int, seed: int = 0) -> tuple[Array, Array]:
    """Make a benchmark's factors: resampled real ones where FAIRREC_REFERENCE names them, else generated ones."""
    path = real_factors()
    return resampled_factors(path, m, n, seed) if path else skewed_factors(m, n, seed)


def purchases(m: int, n: int, each: int = PURCHASES) -> tuple[Array, Array]:
    """(customers, products). Each customer buys mostly within one part of the catalogue, which has a long tail."""
    random, customers = np.random.default_rng(0), np.repeat(np.arange(m), each)
    taste = np.where(random.random(len(customers)) < 0.7, customers, random.integers(TASTES, size=len(customers)))
    popularity = (n // TASTES * random.random(len(customers)) ** 3).astype(np.int64)
    return customers, popularity * TASTES + taste % TASTES


def skewed_purchases(m: int, n: int) -> tuple[Array, Array]:
    """As many, but in no order, from customers of very uneven activity, and with many products that sold only once."""
    random, count = np.random.default_rng(0), m * PURCHASES
    activity, appeal = random.lognormal(0, 1.3, m), 1 / np.arange(1, n // TASTES + 1) ** 1.4
    customers = random.choice(m, count, p=activity / activity.sum())
    taste = np.where(random.random(count) < 0.7, customers, random.integers(TASTES, size=count))
    return customers, random.choice(len(appeal), count, p=appeal / appeal.sum()) * TASTES + taste % TASTES


def clusters(products: Array, count: int) -> Array:
    """Label the products by k-means on the directions of their factors, as categories and brands follow taste."""
    directions = products / np.maximum(np.linalg.norm(products, axis=1, keepdims=True), 1e-30)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # A cluster may end up empty.
        return kmeans2(directions.astype(np.float64), count, minit="points", seed=count)[1]


def uneven_caps(m: int, n: int, k: int, spread: float = 1.0) -> Array:
    """Cap every product, log-normally around an even share of the slots."""
    return np.ceil(m * k / n * np.random.default_rng(0).lognormal(0, spread, n))


def regional_exclusions(m: int, n: int) -> tuple[Array, ...]:
    """Bar products by regions of very uneven size. A fifth of them sell everywhere, and the rest in one or two."""
    random, share = np.random.default_rng(0), 1 / np.arange(1, REGIONS + 1) ** 1.5
    region = random.choice(REGIONS, m, p=share / share.sum())
    sold = np.zeros((REGIONS, n), bool)
    sold[random.integers(REGIONS, size=n), np.arange(n)] = True
    sold[random.integers(REGIONS, size=n), np.arange(n)] |= random.random(n) < 0.5
    sold[:, random.random(n) < 0.2] = True
    return np.nonzero(~sold[region])


def small_shop_purchases(m: int = 3_000, n: int = 150, rows: int = 36_000) -> pd.DataFrame:
    """Two years of a corner shop, up to April 2026. Everyone buys the staples, and taste only tilts that."""
    random = np.random.default_rng(0)
    appeal = 1 / (np.arange(n) + 4.0) ** 1.2
    tilts = appeal * random.lognormal(0, 0.3, (TASTES, n))
    shares = np.cumsum(tilts / tilts.sum(axis=1, keepdims=True), axis=1)
    customers = random.integers(m, size=rows)
    products = (shares[customers % TASTES] < random.random((rows, 1))).sum(axis=1)
    times = pd.Timestamp("2026-04-01") - pd.to_timedelta(random.integers(1, 730, rows), "D")
    return pd.DataFrame({"customer_id": customers, "product_id": products, "time": times.astype("datetime64[us]")})


def scarce_stock(seed: int, m: int = 2_000) -> dict[str, Any]:
    """Make the arguments of `allocate` for very uneven regions, in the large ones of which the stock runs out."""
    random = np.random.default_rng(seed)
    n, k, regions = (200, 600)[seed % 2], (5, 10)[seed // 2 % 2], (8, 25)[seed // 4 % 2]

    def by_zipf(size: int, power: float) -> Array:
        shares = 1 / np.arange(1, regions + 1) ** power
        return random.choice(regions, size, p=shares / shares.sum())

    segments = by_zipf(m, 1.5)
    eligible = (by_zipf(n, 0.7) == np.arange(regions)[:, None]) | (random.random(n) < 0.05)
    caps = np.ceil(m * k / n * random.lognormal(0, 1, n))
    rules = {"segments": segments, "eligible": eligible, "max_exposure": caps}
    return {"scores": Factors(*factors(m, n, seed)), "k": k, "alpha": 0.5, **rules}


def house_brand(products: Array, share: float = 0.7) -> Array:
    """Give one producer a share of the products, and the others to small producers that follow taste."""
    is_house = np.random.default_rng(0).random(len(products)) < share
    return np.where(is_house, 0, 1 + clusters(products, 100))
