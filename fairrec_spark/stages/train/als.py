"""Training pyspark.ml's ALS on ids of any type."""

from __future__ import annotations

import re
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from pyspark.sql import Column, DataFrame, SparkSession, Window
from pyspark.sql import functions as F

from fairrec_spark.errors import FairRecError, InputError, first_line
from fairrec_spark.inputs import SIDES, Validated
from fairrec_spark.io.caches import Caches
from fairrec_spark.io.session.kinds import classic_context
from fairrec_spark.io.storage import remove_folder
from fairrec_spark.io.transfer import Rows, as_view, download, upload
from fairrec_spark.limits import DAY
from fairrec_spark.settings import TrainingSettings
from fairrec_spark.stages.train.refresh import confidence, factor_rows, fixed_side, solved

BUCKETS = 251
LEAST_RATING = 1e-6  # ALS takes 0 for no interaction
ROWS_PER_BLOCK = 2_000_000
SAFE_ITERATIONS = 10  # without checkpoints; with more, the lineage can overflow the stack


def _index(column: str) -> Column:
    """Give each id a distinct 32-bit number: its rank within its hash bucket, interleaved with the other buckets.

    It depends on the set of ids alone, and needs no global sort.
    """
    bucket = F.pmod(F.xxhash64(column), F.lit(BUCKETS))
    return (F.dense_rank().over(Window.partitionBy(bucket).orderBy(column)) * BUCKETS + bucket).cast("int")


@contextmanager
def checkpoints(spark: SparkSession, folder: str | None, iterations: int) -> Iterator[None]:
    """Lend the context a checkpoint folder, unless it has one or none can be had."""
    context: Any = classic_context(spark)
    with ExitStack() as stack:
        if context is not None and not context.getCheckpointDir():
            if not folder and context.master.startswith("local"):  # Without the scheme it would be on HDFS, if any.
                folder = f"file:{stack.enter_context(tempfile.TemporaryDirectory(prefix='fairrec-checkpoints-'))}"
            if folder:
                context.setCheckpointDir(folder)  # Spark makes a folder of its own in there.
                stack.callback(remove_folder, context, context.getCheckpointDir())
                stack.callback(context.setCheckpointDir, None)
            elif iterations > SAFE_ITERATIONS:
                raise InputError(
                    f"Over {SAFE_ITERATIONS} iterations on a cluster need --checkpoint-dir, a shared folder."
                )
        yield


def check_values(rows: Validated, settings: TrainingSettings) -> None:
    """Refuse explicit feedback without ratings. Under implicit feedback, a row with no value counts 1."""
    if settings.feedback == "explicit" and "value" not in rows.frame.columns:
        raise InputError(f"{rows.where} has no ratings for explicit feedback. Give --value-col.")


def train(pairs: DataFrame, interactions: Validated, settings: TrainingSettings, tasks: int, caches: Caches) -> Rows:
    """Train the factors on the interactions' pairs. Store them inside `checkpoints`, whose files they may need."""
    customers, products = _fit(pairs, interactions, settings, caches)
    if settings.half_life_days:  # ALS takes no confidence below 1, so its last half step is made again.
        table = download(products)
        customers = solved(pairs, "customer", fixed_side(table, settings), settings, tasks)
        products = upload(pairs.sparkSession, table, products.schema)
    return factor_rows(customers, products)


def _rating(latest: float, settings: TrainingSettings) -> Column:
    """Turn values into the ratings that ALS takes. Under implicit feedback its confidence is 1 + alpha * rating."""
    if settings.feedback == "explicit":
        return F.col("value")
    if not settings.half_life_days:
        return F.log1p("value")
    faded = confidence(settings) * F.pow(0.5, (latest - F.col("time")) / (settings.half_life_days * DAY))
    return F.when(F.col("value") > 0, F.greatest((faded - 1) / (settings.confidence or 1), F.lit(LEAST_RATING)))


def _fit(pairs: DataFrame, rows: Validated, settings: TrainingSettings, caches: Caches) -> tuple[DataFrame, DataFrame]:
    """Fit the factors of the customers and of the products to distinct pairs."""
    from pyspark.ml.recommendation import ALS

    implicit = settings.feedback == "implicit"
    blocks = settings.als_blocks or max(2, rows.summary.used // ROWS_PER_BLOCK)
    rating = _rating(rows.latest, settings).cast("float")
    users, items = (caches.keep(pairs.select(side).distinct().withColumn("id", _index(side))) for side in SIDES)
    ratings = pairs.join(users.toDF("customer", "user").hint("shuffle_hash"), "customer")
    ratings = ratings.join(F.broadcast(items.toDF("product", "item")), "product")
    ratings = ratings.select("user", "item", rating.alias("rating"))
    if implicit:
        # A zero adds nothing to the model, but an id with nothing else has no regularisation and breaks the solver.
        ratings = ratings.where("rating > 0")
    als = ALS(
        rank=settings.rank,
        maxIter=settings.iterations,
        regParam=settings.regularization,
        implicitPrefs=implicit,
        alpha=settings.confidence,
        nonnegative=settings.nonnegative,
        numUserBlocks=blocks,
        numItemBlocks=blocks,
        seed=settings.seed,
        checkpointInterval=3,
    )
    try:
        # ALS adds up in the order of its input, so fix that order.
        in_order = ratings.repartition(blocks, "user").sortWithinPartitions("user", "item")
        with as_view(in_order) as view:  # Over Spark Connect, fit takes no plan of over some 50 steps.
            model = als.fit(pairs.sparkSession.table(view))
        of_users = model.userFactors
        of_items = model.itemFactors
    except Exception as error:
        if "No ratings available" not in str(error):
            raise _explained(error, settings) from error
        of_users = of_items = pairs.sparkSession.createDataFrame([], "id int, features array<float>")

    def named(side: str, ids: DataFrame, factors: DataFrame) -> DataFrame:
        features = F.coalesce("features", F.array_repeat(F.lit(0).cast("float"), settings.rank))
        return ids.join(factors, "id", "left").select(F.col(side).alias(f"{side}_id"), features.alias("features"))

    return named("customer", users, of_users), named("product", items, of_items)


def _explained(error: Exception, settings: TrainingSettings) -> FairRecError:
    if re.search("SingularMatrix|not positive definite", str(error)):
        return InputError(
            f"ALS cannot solve these interactions at rank {settings.rank} with regularization "
            f"{settings.regularization}. Raise --regularization or lower --rank."
        )
    if "StackOverflowError" in str(error):
        remedy = "Set spark.checkpoint.dir on the server, or use fewer."
        return InputError(f"{settings.iterations} iterations of ALS need checkpoints. {remedy}")
    if "MODEL_SIZE_OVERFLOW" in str(error):
        return InputError(
            f"The model is too large for this server: at rank {settings.rank}, each customer and product takes "
            f"{4 * (settings.rank + 1)} bytes, and serverless compute allows 100 MB. Lower --rank, run on a dedicated "
            "cluster, or train elsewhere and give --customer-factors and --product-factors."
        )
    if "Ratings MUST NOT be" in str(error):
        return InputError("Some values are too large for ALS, which uses 32-bit numbers. Rescale them.")
    return error if isinstance(error, FairRecError) else FairRecError(f"ALS failed: {first_line(error)}")
