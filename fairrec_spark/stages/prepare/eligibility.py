"""--eligible-where: Spark evaluates the condition once for each segment of customers and each class of products.

Customers who agree in every column that the condition names are a segment, and such products or variants a class.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import BooleanType, NullType

from fairrec_spark.core.native.compiled import Array
from fairrec_spark.core.scores.model import offsets
from fairrec_spark.core.scores.segments import as_bits, in_segments, runs, unpacked
from fairrec_spark.errors import InputError
from fairrec_spark.inputs import (
    MASTER_LISTS,
    PROFILE,
    SIDES,
    TRAITS,
    VARIANTS,
    Findings,
    Inputs,
    Sql,
    SqlInput,
    Use,
    Writing,
    failure,
    refuse_quoted_names,
    type_columns,
)
from fairrec_spark.io.transfer import download, stream, upload
from fairrec_spark.limits import MAX_SEGMENT_CELLS
from fairrec_spark.sources.base import Scores
from fairrec_spark.stages.prepare.catalog import Catalog
from fairrec_spark.stages.prepare.matching import aligned
from fairrec_spark.stages.prepare.recipients import Recipients

WORD = 64  # bits that Spark gathers in one number


@dataclass(frozen=True)
class Condition:
    sql: Sql
    customers: DataFrame  # customer_id, `profile`, and the struct `customer`; perhaps several equal rows of one
    variants: DataFrame  # product_id, `profile` and the struct `product`; likewise
    has_variants: bool  # whether the rows of one product may differ
    where: str
    findings: Findings

    @property
    def holds(self) -> Column:
        return F.expr(self.sql.text).cast("boolean")

    @contextmanager
    def evaluating(self) -> Iterator[None]:
        """Explain the errors of the condition."""
        try:
            yield
        except Exception as error:
            names = [f"{side}.{name}" for side in ("customer", "product") for name in self.sql.fields_of(side)]
            found = re.search(r"UNRESOLVED_COLUMN.*? name (`.*?`) cannot", str(error))
            if found:
                raise InputError(
                    f"{self.sql} names {found[1]}, but not whose it is. Write customer.NAME for a column of the "
                    "audience, product.NAME for one of the catalog, and text in single quotes."
                ) from error
            raise failure(self.sql, error, self.where, names) from error


class Segments(NamedTuple):
    condition: Condition
    profiles: pa.Array  # by segment, rising: its traits as JSON
    visible: Array  # as in `ScoreModel`
    null_pairs: int  # of customers and products, for which the condition is null


def condition_of(text: str, scores: Scores, inputs: Inputs, recipients: Recipients, writing: Writing) -> Condition:
    """Gather tonight's customers and products with the columns that the condition names."""
    sql = Sql("--eligible-where", text)
    audience, catalog = (inputs[MASTER_LISTS[side].name] for side in SIDES)
    people = recipients.among(aligned(audience, scores))
    people = people.select(F.col("customer").alias("customer_id"), PROFILE, F.col(TRAITS).alias("customer"))
    has_variants = VARIANTS in catalog.frame.columns
    products = aligned(catalog, scores)
    products = products.select("product", F.inline(VARIANTS)) if has_variants else products
    products = products.select(F.col("product").alias("product_id"), PROFILE, F.col(TRAITS).alias("product"))
    names = [f"{side}.{name}" for side in SIDES for name in sql.fields_of(side)]
    refuse_quoted_names(sql, [*names, *SIDES])
    sides: dict[str | None, SqlInput] = {
        "customer": SqlInput(people, audience.where, audience.marks),
        "product": SqlInput(products, catalog.where, catalog.marks),
    }
    found = type_columns(sql, Use.TRUTH, sides, writing)
    condition = Condition(
        sql=sql._replace(rewritten=found.text),
        customers=found.rows["customer"],
        variants=found.rows["product"],
        has_variants=has_variants,
        where=f"{audience.where} with {catalog.where}",
        findings=found.findings,
    )
    with condition.evaluating():
        pairs = condition.customers.select("customer").crossJoin(condition.variants.select("product"))
        kind = pairs.select(F.expr(found.text)).schema[0].dataType
    found.findings.refuse_unparsed()
    if not isinstance(kind, BooleanType | NullType):
        raise InputError(
            f"{sql} gives a {kind.simpleString()}, not true or false. Compare it, as in product.stock > 0."
        )
    return condition


def find_segments(condition: Condition, products: pa.Array, tasks: int, max_unreadable: float) -> Segments:
    """Work out who may see what. `products` are tonight's ids, in order."""
    variants = download(condition.variants.select("product_id", PROFILE).distinct())
    if len(variants) > len(products) and not condition.has_variants:
        _refuse_two_profiles(condition, "product", condition.variants)
    classes = variants[PROFILE].unique().sort()
    profiles, members = _segments_within_the_limit(condition, max(len(products), len(classes)))
    true, null = _by_class(condition, profiles, classes, tasks)

    product = pc.index_in(variants["product_id"], products).to_numpy()
    class_of = pc.index_in(variants[PROFILE], classes).to_numpy()[np.argsort(product, kind="stable")]
    first = offsets(product, len(products))[:-1]

    def for_any_variant(bits: Array) -> Array:
        found = unpacked(bits, len(classes)).take(class_of, axis=1)
        return found if len(class_of) == len(first) else np.logical_or.reduceat(found, first, axis=1)

    visible = np.empty((len(profiles), -(-len(products) // 8)), np.uint8)
    null_pairs = 0
    for rows in runs(len(profiles), len(class_of)):
        seen = for_any_variant(true[rows])
        visible[rows] = as_bits(seen)
        if null[rows].any():
            null_pairs += int(members[rows] @ (for_any_variant(null[rows]) & ~seen).sum(axis=1))
    condition.findings.refuse_many(max_unreadable, lambda: null_pairs / (members.sum() * len(products)))
    if not visible.any():
        nulls = f" It is null for {null_pairs:,} pairs, which have a blank cell." if null_pairs else ""
        raise InputError(
            f"{condition.sql} bars every product for every customer.{nulls} Compare how both write their values: a "
            f"customer has {profiles[0]}, and a product {classes[0]}."
        )
    return Segments(condition, profiles, visible, null_pairs)


def with_segments(catalog: Catalog, segments: Segments) -> Catalog:
    """Add the bits to the scores' product side, unless everyone may see everything."""
    if (segments.visible == as_bits(np.ones((1, len(catalog.ids)), bool))).all():
        return catalog
    return replace(catalog, source=in_segments(catalog.source, np.empty(0), segments.visible))


def _segments_within_the_limit(condition: Condition, products: int) -> tuple[pa.Array, Array]:
    """Find the profile of each segment, and count its customers."""
    most = MAX_SEGMENT_CELLS // products
    ends = condition.customers.groupBy("customer_id").agg(F.min(PROFILE).alias(PROFILE), F.max(PROFILE).alias("last"))
    counts = ends.groupBy(PROFILE).agg(
        F.count("*").alias("members"), F.max(F.col(PROFILE) != F.col("last")).alias("differ")
    )
    found = download(counts.limit(most + 1)).sort_by(PROFILE)
    if len(found) > most:
        names = condition.sql.fields_of("customer")
        values = [F.approx_count_distinct(F.to_json(F.struct(F.col("customer")[name]))) for name in names]
        count, name = max(zip(condition.customers.agg(*values).collect()[0], names, strict=True))
        raise InputError(
            f"{condition.sql} tells over {most:,} segments of customers apart, and segments x products ({products:,}) "
            f"may be at most {MAX_SEGMENT_CELLS:,}. The audience's column {name!r} has about {count:,} values. Round "
            "or group it in the audience, such as a date of birth to an age, or a postcode to its district."
        )
    if pc.any(found["differ"]).as_py():
        _refuse_two_profiles(condition, "customer", condition.customers)
    return found[PROFILE].combine_chunks(), found["members"].to_numpy()


def _refuse_two_profiles(condition: Condition, side: str, rows: DataFrame) -> None:
    ends = rows.groupBy(f"{side}_id").agg(F.min(PROFILE).alias("first"), F.max(PROFILE).alias("last"))
    identity, first, last = ends.where("first != last").orderBy(f"{side}_id").take(1)[0]
    remedy = "Keep one row, or hold the values in one array" + (
        ", or give --parent-col for variants" if side == "product" else ""
    )
    raise InputError(
        f"{condition.sql} needs one row for each {side}, but in {condition.where}, {identity!r} has both {first} and "
        f"{last}. {remedy}."
    )


def _numbered(rows: DataFrame, side: str, profiles: pa.Array) -> DataFrame:
    """Make one row for each profile: the struct `side`, and `<side>_number`, its place among the profiles."""
    numbers = pa.table({PROFILE: profiles, "number": np.arange(len(profiles))})
    places = F.broadcast(upload(rows.sparkSession, numbers, f"{PROFILE} string, {side}_number long"))
    return rows.select(PROFILE, side).dropDuplicates([PROFILE]).join(places, PROFILE).drop(PROFILE)


def _by_class(condition: Condition, profiles: pa.Array, classes: pa.Array, tasks: int) -> tuple[Array, Array]:
    """Evaluate the condition. Returns the bits, segments x classes, where it is true and where it is null."""
    sides = [_numbered(condition.customers, "customer", profiles), _numbered(condition.variants, "product", classes)]
    many, few = sides if len(profiles) >= len(classes) else sides[::-1]
    if len(profiles) < len(classes):  # Each task gets whole words.
        many = many.repartition(tasks, F.expr(f"product_number div {WORD}"))
    else:
        many = many.repartition(tasks, "customer_number")
    pairs = many.crossJoin(F.broadcast(few)).select(
        F.col("customer_number").alias("segment"),
        F.expr(f"product_number div {WORD}").alias("word"),
        F.expr(f"shiftleft(1L, CAST(product_number % {WORD} AS int))").alias("bit"),
        condition.holds.alias("holds"),
    )
    tests = {"true": F.col("holds"), "null": F.isnull("holds")}
    words = [F.bit_or(F.when(test, F.col("bit")).otherwise(0)).alias(name) for name, test in tests.items()]
    with condition.evaluating():
        found = stream(pairs.where(F.coalesce("holds", F.lit(True))).groupBy("segment", "word").agg(*words))
    bits = np.zeros((2, len(profiles), -(-len(classes) // WORD)), "<i8")
    for plane, name in zip(bits, tests, strict=True):
        plane[found["segment"].to_numpy(), found["word"].to_numpy()] = found[name].to_numpy()
    return bits[0].view(np.uint8), bits[1].view(np.uint8)


def with_allowed(condition: Condition, pairs: DataFrame) -> DataFrame:
    """Add `is_allowed` to rows of customer_id and product_id, by Spark's own evaluation and not by our bits."""
    customers = condition.customers.select("customer_id", "customer")
    products = condition.variants.select("product_id", "product")
    holds = condition.holds
    if condition.has_variants:
        products = products.groupBy("product_id").agg(F.collect_list("product").alias(VARIANTS))
        holds = F.expr(f"exists({VARIANTS}, product -> ({condition.sql.text}\n))")
    rows = pairs.join(F.broadcast(products), "product_id", "left").join(customers, "customer_id", "left")
    return rows.select(*pairs.columns, F.coalesce(holds, F.lit(False)).alias("is_allowed"))


def count_lists_with_excluded(condition: Condition, recommendations: DataFrame) -> int:
    """Count the lists that break the condition."""
    barred = with_allowed(condition, recommendations.select("customer_id", "product_id")).where(~F.col("is_allowed"))
    with condition.evaluating():
        return barred.select("customer_id").distinct().count()
