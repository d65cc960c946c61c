"""From variants to products: the catalog gets a row for each product, and other inputs the product of each variant."""

from __future__ import annotations

from dataclasses import replace

import pandas as pd
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from fairrec_spark.digests import digest_of
from fairrec_spark.errors import InputError
from fairrec_spark.inputs.opened import FAMILY, FLOOR_TRAITS, PROFILE, TRAITS, VARIANTS
from fairrec_spark.inputs.shape.filling import laid_over
from fairrec_spark.inputs.unite.ids import respell, retyped
from fairrec_spark.inputs.unite.near_misses import with_near_misses
from fairrec_spark.inputs.validate.validated import Inputs, Validated
from fairrec_spark.io.caches import Caches
from fairrec_spark.io.ids.columns import WHOLE_NUMBERS, id_text, is_float, with_replaced
from fairrec_spark.io.transfer import download


def by_product(given: Inputs, caches: Caches) -> tuple[Inputs, list[str | None]]:
    """Put products in place of variants, for a catalog that was read with --parent-col. Returns warnings too."""
    catalog = given["catalog"]
    naming = [retyped(each, "product", "string") for each in given.where(lambda kind: kind.variants)]
    texts = Inputs.of(*naming, _every_id(catalog))
    if any("product" in each.odd_sides for each in texts.values()) and given.ids.merges_spellings:
        texts = respell(texts, {"product": [catalog.kind.name]})
    listed = texts.pop(catalog.kind.name)
    rows = download(listed.frame.dropna(subset="family").distinct()).to_pandas()
    has_id = rows["product"].str.strip().fillna("") != ""
    pairs, warnings = _checked(rows[has_id], rows.family, catalog.where)
    known = listed.frame.select("product").dropna().distinct()
    for each in texts.where(lambda kind: kind.bars and not kind.is_derived):
        texts[each.kind.name], warning = with_near_misses(each, {"product": known})
        warnings.append(warning)
    counted = Inputs.of(*(_counted_for_products(each, pairs) for each in texts.values()))
    if given.history and counted.history:
        counted = counted.updated(retyped(counted.history, "product", _product_type(catalog, given.history)))
    variants = pa.table({"variant_id": pairs["product"], "product_id": pairs.family}, _text("variant_id", "product_id"))
    products = _products(replace(catalog, summary=listed.summary, variants=variants), caches)
    return given.updated(*counted.values(), products), warnings


def _every_id(catalog: Validated) -> Validated:
    """List each `product` with its `family`, on offer or not. A purchase may name a family too, which so has a row."""
    rows = catalog.frame if catalog.not_offered is None else catalog.frame.union(catalog.not_offered)
    own = rows.select(id_text(F.col("product"), catalog.id_type("product")).alias("product"), "family")
    families = rows.select("family", F.lit(None).cast("string"))
    return replace(catalog, frame=own.union(families), not_offered=None)


def _text(*names: str) -> pa.Schema:
    return pa.schema([(name, pa.string()) for name in names])


def _checked(pairs: pd.DataFrame, families: pd.Series, where: str) -> tuple[pd.DataFrame, list[str | None]]:
    """Refuse a variant of two products. Returns the pairs in order, marked if the variant's id is a product's too."""
    pairs = pairs.sort_values(["product", "family"], ignore_index=True)
    twice = pairs[pairs["product"].duplicated(keep=False)]
    if len(twice):
        raise InputError(
            f"{where} has the id {twice['product'].iloc[0]!r} in both {twice.family.iloc[0]!r} and "
            f"{twice.family.iloc[1]!r}, so its purchases have no one product. Give each variant an id of its own."
        )
    pairs["is_both"] = pairs["product"].isin(families) & (pairs["product"] != pairs.family)
    warnings: list[str | None] = []
    if pairs.is_both.any():
        variant, product, _ = pairs[pairs.is_both].iloc[0]
        warnings.append(
            f"In {where}, {pairs.is_both.sum():,} ids are both a product's and a variant's, such as {variant!r}, a "
            f"variant of {product!r}. A purchase of such an id counts for the variant's product, and an exclusion for "
            "both. If parents have parents, name the topmost in --parent-col."
        )
    orphans = (pairs.family == "0").sum()
    if orphans > 1 and "0" not in pairs["product"].to_numpy():
        warnings.append(
            f"In {where}, {orphans:,} rows have the parent '0', and so are one product. If 0 means no parent, give "
            """--parent-col "=nullif(COLUMN, '0')"."""
        )
    return pairs, warnings


def _product_type(catalog: Validated, history: Validated) -> str:
    """Choose the type of the products in the interactions: text, unless all the ids and parents are whole numbers."""
    parent = catalog.id_type("parent")
    own = catalog.id_type("product")
    bought = history.id_type("product")
    if {own, bought} <= WHOLE_NUMBERS and (parent in WHOLE_NUMBERS or is_float(parent)):
        return bought if bought == parent == own else "bigint"
    return "string"


def _counted_for_products(rows: Validated, pairs: pd.DataFrame) -> Validated:
    """Replace each variant's id by its product's. An id that the catalog lacks stays as it is."""
    moved = pairs[pairs["product"] != pairs.family]
    shared = moved[moved.is_both]
    if rows.kind.variants == "the product's":
        moved = moved[~moved.is_both]
    elif rows.kind.variants == "both":
        moved = pd.concat([moved, shared.assign(family=shared["product"])])
    changes = pa.table({"product": moved["product"], "family": moved.family}, _text("product", "family"))
    frame = with_replaced(rows.frame, "product", changes) if len(changes) else rows.frame
    has_grown = rows.kind.variants == "both" and len(shared)
    count = frame.count() if has_grown else rows.rows
    return rows.changed(frame, digest_of(changes), rows=count, odd_sides=rows.odd_sides - {"product"})


def _products(catalog: Validated, caches: Caches) -> Validated:
    """Make a row for each product that has a variant on offer."""
    rows = catalog.frame
    apart = ("product", "parent", "max_exposure", TRAITS, PROFILE, FLOOR_TRAITS, *FAMILY)
    details = [name for name in rows.columns if name not in apart]
    row = F.struct(*details)
    variant_rank = F.when(F.col("is_variant"), F.col("rank"))
    # The first row may be the parent's, which has the better name but often no price.
    heads = rows.groupBy("family").agg(F.min_by(row, "rank").alias("head"), F.min_by(row, variant_rank).alias("first"))
    merged = {name: F.coalesce(f"head.{name}", f"first.{name}") for name in details}
    merged["cells"] = laid_over("head.cells", "first.cells")
    products = heads.where(F.col("first").isNotNull()).select(
        "family", *(each.alias(name) for name, each in merged.items())
    )
    if "max_exposure" in rows.columns:
        products = products.join(_caps(rows.where("is_variant")), "family", "left")
    if TRAITS in rows.columns:
        variants = F.collect_list(F.struct(PROFILE, TRAITS)).alias(VARIANTS)
        products = products.join(rows.where("is_variant").groupBy("family").agg(variants), "family", "left")
    if FLOOR_TRAITS in rows.columns:
        of_variants = F.flatten(F.collect_list(FLOOR_TRAITS)).alias(FLOOR_TRAITS)
        products = products.join(rows.where("is_variant").groupBy("family").agg(of_variants), "family", "left")
    products = caches.keep(products.withColumnRenamed("family", "product"))
    count = products.count()
    if not count:
        raise InputError(f"--catalog-where keeps only rows of parents in {catalog.where}, and no variant. Check it.")

    others = catalog.not_offered
    if others is not None:
        others = others.withColumn("product", F.col("family")).join(products.select("product"), "product", "anti")
    summary = catalog.summary.model_copy(update={"products": count})
    return replace(catalog, frame=products, rows=count, summary=summary, not_offered=others)


def _caps(variants: DataFrame) -> DataFrame:
    """Add up the caps of each product. The cap of a parent counts once, and a variant with none lifts the cap."""
    cap = F.col("max_exposure")
    is_shared = F.col("shares_cap")
    stock = F.greatest(cap, F.lit(0.0))  # An oversold size takes nothing from the others.
    total = F.sum(F.when(is_shared, 0.0).otherwise(stock)) + F.max(F.when(is_shared, stock).otherwise(0.0))
    distinct = variants.select("family", "product", cap, is_shared, F.to_json("cells")).distinct()
    return distinct.groupBy("family").agg(F.when(F.min(cap.isNotNull() & ~F.isnan(cap)), total).alias("max_exposure"))
