"""What the names on the lines of orders say of the catalog: which ids are fees, and which have had another id."""

from __future__ import annotations

from dataclasses import replace

import pandas as pd
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from fairrec_spark.digests import digest_of
from fairrec_spark.inputs.known_columns import FEE, fee_pattern
from fairrec_spark.inputs.opened import TITLE
from fairrec_spark.inputs.validate.events import ONLY_SEEN
from fairrec_spark.inputs.validate.left_out import with_titles
from fairrec_spark.inputs.validate.validated import Inputs, Validated
from fairrec_spark.io.ids.columns import id_text, try_cast
from fairrec_spark.io.transfer import download, upload
from fairrec_spark.record import Examples

OF_A_VARIANT = r" - [^-]*$"  # as Shopify adds a size or a colour to the title


def by_title(inputs: Inputs, catalog_where: str) -> Inputs:
    """Use up the input `titles`."""
    titles = inputs.get("titles")
    inputs = inputs.without("titles")
    catalog = inputs.master_list("product")
    if not (titles and catalog and inputs.history):
        return inputs
    sold = _named(titles.frame, TITLE)
    offered = _named(catalog.frame, "name")

    catalog = replace(catalog, left_out=with_titles(catalog.left_out, sold[~sold["product"].isin(offered["product"])]))
    inputs = inputs.updated(catalog)
    is_fee = sold.title.str.fullmatch(f"(?i){fee_pattern(catalog_where)}").groupby(sold["product"]).all()
    unnamed = offered["product"][offered.title == ""]
    fees = sorted(unnamed[unnamed.isin(is_fee.index[is_fee])])
    if fees:
        rows = catalog.frame.where(~id_text(F.col("product"), catalog.id_type("product")).isin(fees))
        inputs = inputs.updated(catalog.without({FEE: len(fees)}, rows, digest_of(fees)))

    successors = successors_of(sold, offered)
    if not len(successors):
        return inputs
    changes = pa.table({"old": pa.array(successors.old, pa.string()), "new": pa.array(successors.new, pa.string())})
    bought = (_also_as(inputs[name], changes) for name in ("interactions", "seen") if name in inputs)
    inputs = inputs.updated(*bought)
    examples = [f"{old!r} is now {new!r}" for old, new in successors[:2].itertuples(index=False)]
    inputs["interactions"].summary.lost_ids = Examples(rows=successors.old.nunique(), examples=examples)
    return inputs


def _named(rows: DataFrame, column: str) -> pd.DataFrame:
    """Fetch each distinct `product` and `title`, as text."""
    title = F.col(column).cast("string") if column in rows.columns else F.lit("")
    product = id_text(F.col("product"), dict(rows.dtypes)["product"])
    distinct = rows.select(product.alias("product"), F.coalesce(title, F.lit("")).alias("title")).distinct()
    return download(distinct).to_pandas()


def successors_of(sold: pd.DataFrame, offered: pd.DataFrame) -> pd.DataFrame:
    """Pair each id that is not on offer with those on offer that have its title.

    >>> sold = pd.DataFrame({"product": ["a", "b"], "title": ["Oak  MUG - Red", "Pen"]})
    >>> successors_of(sold, pd.DataFrame({"product": ["b", "c", "d"], "title": ["Pen", "Oak mug", "Pen"]})).values
    array([['a', 'c']], dtype=object)
    """

    def tidied(titles: pd.Series) -> pd.Series:
        return titles.astype(str).str.casefold().str.replace(r"\s+", " ", regex=True).str.strip()

    now = pd.DataFrame({"new": offered["product"], "title": tidied(offered.title)}).query("title != ''")
    lost = sold[~sold["product"].isin(offered["product"])]
    whole = tidied(lost.title)
    title = whole.where(whole.isin(now.title), whole.str.replace(OF_A_VARIANT, "", regex=True))
    pairs = pd.DataFrame({"old": lost["product"], "title": title}).merge(now, on="title")
    return pairs[["old", "new"]].drop_duplicates().sort_values(["old", "new"])


def _also_as(bought: Validated, changes: pa.Table) -> Validated:
    """Repeat the rows of each old id under the new ones. Those teach nothing, but their products are seen."""
    rows = bought.frame
    kind = bought.id_type("product")
    if bought.kind.is_history and ONLY_SEEN not in rows.columns:
        rows = rows.withColumn(ONLY_SEEN, F.lit(False))
    names = F.broadcast(upload(rows.sparkSession, changes, "old string, new string"))
    again = rows.join(names, id_text(F.col("product"), kind) == F.col("old"))
    again = again.withColumns({"product": try_cast("new", kind), ONLY_SEEN: F.lit(True)})
    return bought.changed(rows.union(again.dropna(subset="product").select(*rows.columns)), digest_of(changes))
