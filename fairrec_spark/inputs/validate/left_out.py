"""The products that are not on offer tonight, each with its reason. Statements and "because you bought" name them."""

from __future__ import annotations

import pandas as pd
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from fairrec_spark.inputs import known
from fairrec_spark.inputs.known_columns import REASONS, REPLACED, SOLD_OUT
from fairrec_spark.inputs.shape.known_rules import matches
from fairrec_spark.inputs.specs import InputSpec
from fairrec_spark.io.ids.columns import id_text
from fairrec_spark.io.transfer import download

NOT_ON_SALE, NOT_LISTED = "not on sale", "not in the catalogue"
SCHEMA = pa.schema([(name, pa.string()) for name in ("product_id", "producer_id", "name", "reason")])
NOTHING = SCHEMA.empty_table()


def set_aside(kind: InputSpec, judged: DataFrame, columns: list[str]) -> pa.Table:
    """Fetch the catalog's rows that a condition or a known column has set aside. A variant stands for its product."""
    kinds = dict(judged.dtypes)
    product = "family" if "family" in kinds else "product"
    reason = F.when(F.col("reason") == kind.unmet, NOT_ON_SALE).otherwise(F.col("reason"))
    for stock in known.named("stock", columns)[:1] if "cells" in kinds else ():
        has_none = matches(F.col("cells")[stock], known.CELLS["no_stock"])
        reason = F.when((F.col("reason") == kind.unmet) & has_none, SOLD_OUT).otherwise(reason)
    cells = [
        id_text(F.col(role), kinds[role]) if role in kinds else F.lit(None) for role in (product, "producer", "name")
    ]
    texts = (F.nullif(cell.cast("string"), F.lit("")) for cell in (*cells, reason))
    rows = judged.where(F.col("reason").isin(kind.unmet, *REASONS) & (F.col("reason") != REPLACED))
    return download(rows.select(*texts).toDF(*SCHEMA.names).dropna(subset="product_id").distinct()).cast(SCHEMA)


def with_titles(left_out: pa.Table, sold: pd.DataFrame) -> pa.Table:
    """Add each `product` that the orders name by a `title`."""
    named = sold[sold.title != ""].sort_values(["product", "title"]).drop_duplicates("product")
    rows = pd.DataFrame(
        {"product_id": named["product"], "producer_id": None, "name": named.title, "reason": NOT_LISTED}
    )
    return pa.concat_tables([left_out, pa.Table.from_pandas(rows, SCHEMA, preserve_index=False)])


def without_offered(left_out: pa.Table, offered: pa.Array) -> pa.Table:
    """Keep one row for each product that is not among the `offered`. The catalog's own word comes first."""
    rows = left_out.to_pandas()
    rows = rows[~rows.product_id.isin(offered.cast(pa.string()).to_pandas())] if len(rows) else rows
    rows = rows.assign(is_listed=rows.reason != NOT_LISTED)
    rows = rows.sort_values(["product_id", "is_listed", "reason", "name"], ascending=[True, False, False, True])
    first = rows.groupby("product_id", as_index=False).first()
    return pa.Table.from_pandas(first[SCHEMA.names], SCHEMA, preserve_index=False).replace_schema_metadata()
