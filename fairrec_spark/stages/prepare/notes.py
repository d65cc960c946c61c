"""Warnings about a market that can be used, but probably is not what its owner thinks."""

from __future__ import annotations

from collections.abc import Iterator

import pandas as pd

from fairrec_spark.core.scores.pinned import by_model
from fairrec_spark.core.scores.scoring import negative_share, tied_share
from fairrec_spark.inputs import IdPolicy
from fairrec_spark.io.tables.names import quoted
from fairrec_spark.settings import ColumnSettings, Settings
from fairrec_spark.stages.prepare.dataset import Dataset
from fairrec_spark.stats.auto import suited_rank

FEWEST_PER_FACTOR = 8  # products
MOSTLY_TIED = 0.5  # of the customers


def warnings_of(dataset: Dataset, settings: Settings, ids: IdPolicy) -> list[str | None]:
    return [
        *_of_labels(dataset, settings.columns),
        ids.case_warning("customer", dataset.customers.ids),
        ids.case_warning("product", dataset.catalog.ids),
        _of_ties(dataset),
        _of_rank(dataset, settings),
        _of_negatives(dataset) if settings.scoring.transform == "none" else None,
    ]


def _of_labels(dataset: Dataset, columns: ColumnSettings) -> Iterator[str | None]:
    alone = dataset.catalog.producers.null_count
    if dataset.rules.floor_by == "producer" and alone:
        yield f"{alone:,} products have no producer, so each counts as a producer of its own."
    named = {"producer": columns.producer_col or "producer_id", "category": columns.category_col or "category"}
    for kind, labels in dataset.catalog.limited.items():
        if labels.null_count:
            yield f"{labels.null_count:,} products have no {kind}, so the limit per {kind} leaves them free."
        if not named[kind].startswith("="):
            yield several_labels(kind, labels.unique().to_pandas(), named[kind])


def _of_rank(dataset: Dataset, settings: Settings) -> str | None:
    rank = settings.training.rank
    products = dataset.catalog.known
    if not dataset.scores.is_trained or rank <= suited_rank(products) or products >= FEWEST_PER_FACTOR * rank:
        return None
    return (
        f"{products:,} products are few for rank {rank}. ALS then learns each basket by heart, and its lists may sell "
        f"less than the best sellers. Drop --rank, and the run chooses {suited_rank(products)}."
    )


def _of_ties(dataset: Dataset) -> str | None:
    tied = tied_share(by_model(dataset.source))
    if tied <= MOSTLY_TIED:
        return None
    new = dataset.catalog.is_new.sum()
    cause = f" {new:,} of {dataset.source.n:,} products are unknown to the scores." if new else ""
    return (
        f"For about {tied:.0%} of the customers, all or nearly all products have the same score, so their lists "
        f"reflect no taste and their utility means little.{cause} Check the values, and that the catalog has the ids "
        "of the scores."
    )


def _of_negatives(dataset: Dataset) -> str | None:
    share = negative_share(dataset.source)
    if share <= dataset.scores.mostly_negative:
        return None
    return (
        f"About {share:.0%} of the scores are negative, and utility and envy count those as 0. "
        "For logits use --transform sigmoid; for log-probabilities, --transform exp."
    )


def several_labels(kind: str, labels: pd.Series, column: str) -> str | None:
    """Warn if cells such as "Shoes, Sale" share a part with other cells, since a limit takes each cell as a whole."""
    distinct = labels.dropna().astype(str).drop_duplicates()
    for mark in ",;|":
        parts = distinct.str.split(f" *[{mark}] *", regex=True).explode()
        shared = parts[parts.duplicated(keep=False) & parts.index.duplicated(keep=False)]
        if len(shared) and (kind == "category" or shared.isin(distinct).any()):
            return (
                f"Cells of the catalog's column {column!r} hold several {kind} names, such as "
                f"{distinct[shared.index[0]][:60]!r}. The limit takes each cell as one {kind}, so a list may hold more "
                f"of one. To take the first, give --{kind}-col \"=trim(split({quoted(column)}, '[{mark}]')[0])\"."
            )
    return None
