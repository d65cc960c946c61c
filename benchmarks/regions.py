"""Who may see what: regions of very uneven size, a fifth of the products everywhere and the others in one or two."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks.arrays import timed
from benchmarks.processes import factor_files, fairrec
from benchmarks.workload import K, factors
from fairrec_spark import Factors, allocate
from fairrec_spark.core.native.compiled import Array

CONDITION = "product.everywhere OR customer.region IN (product.home, product.also)"


class Regions(NamedTuple):
    of_customer: Array
    everywhere: Array
    home: Array
    also: Array  # the same as `home` for half of the products

    @property
    def eligible(self) -> Array:
        region = np.arange(self.of_customer.max() + 1)[:, None]
        return self.everywhere | (self.home == region) | (self.also == region)


def make_regions(m: int, n: int, count: int) -> Regions:
    """Sizes follow Zipf's law, for customers and for the homes of products alike."""
    random, sizes = np.random.default_rng(0), 1 / np.arange(1, count + 1)
    customers, home, other = (random.choice(count, rows, p=sizes / sizes.sum()) for rows in (m, n, n))
    return Regions(customers, random.random(n) < 0.2, home, np.where(random.random(n) < 0.5, home, other))


def whole_job(m: int, n: int, count: int) -> None:
    regions = make_regions(m, n, count)
    with factor_files(m, n) as folder:
        pq.write_table(pa.table({"id": np.arange(m), "region": regions.of_customer}), folder / "audience.parquet")
        columns = {name: getattr(regions, name) for name in ("everywhere", "home", "also")}
        pq.write_table(pa.table({"id": np.arange(n), **columns}), folder / "catalog.parquet")
        run = ["run", "--customer-factors", folder / "customers", "--product-factors", folder / "products", "--k", K]
        run += ["--audience", folder / "audience.parquet", "--catalog", folder / "catalog.parquet"]
        plain, ruled = fairrec(*run), fairrec(*run, "--eligible-where", CONDITION)
    print(
        f"  {m:,} x {n:,}, {count} regions: {ruled['seconds']:.0f} s against {plain['seconds']:.0f} s, "
        f"{ruled['seconds'] / plain['seconds']:.2f}x; passed: {ruled['audit']['passed']}"
    )


def evenness(m: int, n: int, count: int, k: int = K) -> None:
    """How far the regions' mean utilities lie apart, by a plain count on up to 2,000 customers of each."""
    scores, regions = Factors(*factors(m, n)), make_regions(m, n, count)
    plain = timed(partial(allocate, scores, k))[0]
    seconds, result = timed(partial(allocate, scores, k, segments=regions.of_customer, eligible=regions.eligible))
    means = []
    for region, visible in enumerate(regions.eligible):
        members = np.flatnonzero(regions.of_customer == region)
        members = members[:: -(-len(members) // 2_000)]
        worth = np.maximum(scores.customers[members] @ scores.products.T, 0) * visible
        best = np.partition(worth, -k, axis=1)[:, -k:].sum(axis=1)
        means.append(np.mean(np.take_along_axis(worth, result.products[members], axis=1).sum(axis=1) / best))
    print(
        f"  {m:,} x {n:,}, {count} regions: utility {min(means):.3f} to {max(means):.3f}, "
        f"{len(result.audit.shortfalls)} short, {result.audit.ef1_violations} violations, "
        f"{result.audit.pairs_compared:,} pairs compared; {seconds:.1f} s against {plain:.1f} s"
    )
