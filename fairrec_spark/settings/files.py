"""How the inputs are read. These reach a reuse key through the fingerprint of the rows that they give."""

from __future__ import annotations

from typing import Literal

from fairrec_spark.settings.kinds import Names, Share, Text
from fairrec_spark.settings.option import (
    CATALOG,
    CONDITIONS,
    FACTORS,
    INTERACTIONS,
    Concern,
    Need,
    given,
    option,
    required,
)

PAIRS = given("interactions", "scores")
LOSSES = given("interactions", "scores", *CONDITIONS)
DATES = Need("--time-col, or a condition on dates", given("time_col", *CONDITIONS).holds)
FILES = Need(
    "an input that is a file",
    lambda run: any(not each.startswith(("table:", "a DataFrame")) for each in run.paths),
)
WORKBOOK = Need(
    "a workbook",
    lambda run: not all(each.lower().endswith((".csv", ".tsv", ".parquet")) for each in run.paths),
)


class FileSettings(Concern):
    group = "files"

    sheet: Text | None = option(None, "the workbook's sheet (default: the only one with the columns)", FILES, WORKBOOK)
    header: bool = option(False, "files read by position start with a header row", FILES)
    encoding: Text | None = option(None, "such as cp1250, shift_jis or gbk (default: Unicode, else cp1252)", FILES)
    delimiter: Text | None = option(None, "one character, '::', 'tab' or 'spaces' (default: detected)", FILES)
    decimal: Literal["auto", "point", "comma"] = option("auto", "the decimal mark")
    time_format: Text | None = option(
        None, "day-first, month-first, year-first, or a pattern (default: detected)", required(DATES)
    )
    ids: Literal["tidy", "exact"] = option("tidy", "tidy merges spellings like 17 and 17.0, and drops NULL")
    max_unreadable: Share = option(0.05, "stop above this share of unreadable rows or cells", LOSSES)
    factors_run: Text | None = option(
        None, "which run to read from an output's table `factors`", given("customer_factors")
    )


class ColumnSettings(Concern):
    group = "columns"

    customer_col: Text | None = option(None, "a name, a position from 1, or =SQL (default: customer_id)")
    product_col: Text | None = option(None, "the products' column (default: product_id)")
    value_col: Text | None = option(None, "the counts, ratings or scores (default: value or score, else 1)", PAIRS)
    time_col: Text | None = option(
        None, "when each interaction was; rows after the run date are set aside", required(INTERACTIONS)
    )
    event_col: Text | None = option(None, "the type of each interaction", required(INTERACTIONS))
    order_col: Text | None = option(
        None, "the interactions' orders, whose later lines take blank cells from the first", required(INTERACTIONS)
    )
    orders_id_col: Text | None = option(
        None, "the ids in --orders (default: the order column, or id)", required(given("orders"))
    )
    line_id_col: Text | None = option(
        None, "each interaction's own id; one that was sent twice counts once", required(INTERACTIONS)
    )
    version_col: Text | None = option(None, "only the latest row of each id counts, in every input with this column")
    interactions_where: Text | None = option(None, "a condition that interactions must meet", required(INTERACTIONS))

    seen_where: Text | None = option(
        None,
        "interactions that meet this are never offered, learnt from or not",
        required(INTERACTIONS),
        group="history",
    )
    catalog_id_col: Text | None = option(None, "the catalog's ids (default: the product column, or id)", CATALOG)
    parent_col: Text | None = option(
        None, "catalog rows with the same value here are variants of one product", required(CATALOG)
    )
    producer_col: Text | None = option(None, "the catalog's producers (default: producer_id, if there)", CATALOG)
    name_col: Text | None = option(None, "the catalog's product names (default: name, if there)", CATALOG)
    category_col: Text | None = option(
        None, "the catalog's categories (default: category)", given("max_per_category"), required(CATALOG)
    )
    min_exposure_col: Text | None = option(
        None, "the catalog's own minimums (default: min_exposure, if there)", CATALOG
    )
    max_exposure_col: Text | None = option(None, "the catalog's caps on exposure, such as stock", required(CATALOG))
    boost_col: Text | None = option(
        None, "the catalog's numbers by which scores are multiplied; blank is 1", required(CATALOG)
    )
    text_cols: Names | None = option(
        None, "catalog columns whose words give new products their factors", required(FACTORS), required(CATALOG)
    )
    catalog_where: Text | None = option(None, "a condition that the catalog's rows must meet", required(CATALOG))

    audience_id_col: Text | None = option(
        None, "the audience's ids (default: the customer column, or id)", given("audience")
    )
    audience_where: Text | None = option(
        None, "a condition that the audience's rows must meet", required(given("audience"))
    )
    address_col: Text | None = option(
        None, "the audience's addresses, each of which gets one mail; or none (default: email, if there)"
    )
    eligible_where: Text | None = option(
        None,
        "a condition on customer.COLUMN and product.COLUMN that a pair must meet",
        required(Need("--audience and --catalog", lambda run: run.value("audience") and run.value("catalog"))),
        group="rules",
    )
    floor_where: Text | None = option(
        None, "only products that meet this have a floor; it may name history.days_since_last", group="rules"
    )
    suppress_id_col: Text | None = option(
        None, "the ids in --suppress (default: the audience's or the customer column, or id)", given("suppress")
    )

    @property
    def reads_addresses(self) -> bool:
        return (self.address_col or "").lower() != "none"
