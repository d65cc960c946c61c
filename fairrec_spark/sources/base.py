"""What every source of scores tells the stages."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from fairrec_spark.core.native.compiled import Array
from fairrec_spark.core.scores.model import ScoreModel
from fairrec_spark.inputs import Inputs
from fairrec_spark.io.transfer import download
from fairrec_spark.settings import ScoreSettings, ValueSettings
from fairrec_spark.sources.values import exact_mean

# (factors, which products are new) -> the factors with those of new products predicted, and which were
Predictor = Callable[[Array, Array], tuple[Array, Array]]


class Offer(NamedTuple):
    """Tonight's products, as the scores need them."""

    known: dict[str, pa.Array]  # the columns of `Scores.products`, in id order
    columns: Array  # each of tonight's products' place among those, or -1 for a new one
    predict: Predictor | None  # under --text-cols


class ProductSide(NamedTuple):
    source: ScoreModel  # with no customers
    factors_from: pa.Array | None = None  # history, given, words or prior


class Packing(NamedTuple):
    """What an executor needs to turn a batch of customers into scores."""

    product_ids: pa.Array
    columns: Array  # as in `Offer`
    is_narrow: bool  # whether factors are float32
    prior: Array | None  # the features of a new customer


@dataclass(frozen=True)
class Scores(ABC):
    """A source of scores. How a pair is scored from both sides is in `core/scores`."""

    inputs: ClassVar[tuple[str, ...]]  # the kinds that choose it
    mostly_negative: ClassVar[float] = 0.5  # the share of negative scores above which they look like logits
    is_trained: ClassVar[bool] = False

    fingerprint: object  # all that the customers' cells depend on
    customers: DataFrame  # customer, and perhaps features
    products: DataFrame  # product, and perhaps features
    origins: dict[str, str]  # by side, for messages

    @classmethod
    @abstractmethod
    def of(cls, spark: SparkSession, inputs: Inputs, values: ValueSettings) -> Scores: ...

    @abstractmethod
    def product_side(self, offer: Offer, settings: ScoreSettings) -> ProductSide:
        """Make tonight's products' side of the scores, with the prior for new ones."""

    @staticmethod
    @abstractmethod
    def customer_side(batch: pa.RecordBatch, packing: Packing) -> ScoreModel:
        """On an executor, make the side of some rows of `with_cells`. Its products only need the right number."""

    def with_cells(self, customers: DataFrame, has_newcomers: bool) -> tuple[DataFrame, Array | None]:
        """Add to tonight's rows of `self.customers` whatever else scoring needs. Also returns the prior, if needed."""
        if not has_newcomers:
            return customers, None
        cells = self.customers.select(F.posexplode("features").alias("place", "cell"))
        means = sorted(cells.groupBy("place").agg(exact_mean("cell")).collect())
        return customers, np.array([mean for _, mean in means])

    def id_type(self, side: str) -> str:
        return dict((self.customers if side == "customer" else self.products).dtypes)[side]

    def product_table(self) -> pa.Table:
        return download(self.products)

    def training_pairs(self) -> DataFrame | None:
        """Return the distinct pairs of the history, if the source has them at hand."""
        return None


def with_prior(features: Array, columns: Array) -> Array:
    """Take a row for each of tonight's products. A new one, and any NaN, gets the mean."""
    prior = np.nanmean(features, axis=0, dtype=np.float64).astype(features.dtype)
    is_missing = (columns < 0)[:, None] | np.isnan(features[columns])
    return np.where(is_missing, prior, features[columns])


def in_catalog(lists: pa.Array, products: pa.Array, ids: pa.Array) -> tuple[Array, Array, Array]:
    """Find the entries of the `lists` whose `products` are among the `ids`: their rows, their places, and a mask."""
    places = pc.index_in(products, value_set=ids.cast(products.type)).fill_null(-1).to_numpy()
    rows = np.repeat(np.arange(len(lists)), pc.list_value_length(lists).fill_null(0).to_numpy())
    is_known = places >= 0
    return rows[is_known], places[is_known], is_known
