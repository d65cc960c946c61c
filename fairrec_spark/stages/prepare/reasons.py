"""What the reasons of tonight's slots are made from: the known products, their names, and how alike they are."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from fairrec_spark.core.native.compiled import Array
from fairrec_spark.core.native.workers import Workers
from fairrec_spark.core.scores.because import (
    NO_REASON,
    TELLING_RANK,
    Baskets,
    Likeness,
    directions_of,
    finding_reasons,
    related_pairs,
)
from fairrec_spark.inputs import known_columns
from fairrec_spark.stages.prepare.catalog import Catalog

FEWEST_BUYERS = 100  # whose baskets can speak against given factors
PIECE = 16_384  # customers


class Reasons(NamedTuple):
    likeness: Likeness
    columns: Array  # as in `Catalog`, and then -1 for an empty slot

    def find(self, lists: Array, baskets: Baskets, workers: Workers) -> Array:
        """Find the reason for each slot of some lists, as an index among the known products."""
        firsts = range(0, len(lists), PIECE)
        pieces = [(self.columns[lists[first : first + PIECE]], baskets.of(first, first + PIECE)) for first in firsts]
        return np.concatenate(workers.apply(finding_reasons, self.likeness, pieces))


def names_of_known(catalog: Catalog) -> pa.Array:
    """Name each product that the scores know, whether or not it is on offer."""
    offered = catalog.names.take(pc.index_in(catalog.known_ids, catalog.ids))
    places = pc.index_in(catalog.known_ids.cast(pa.string()), catalog.left_out["product_id"])
    return pc.coalesce(offered.cast(pa.string()), catalog.left_out["name"].take(places).combine_chunks())


def reasons_of(catalog: Catalog, baskets: Baskets | None, is_trained: bool) -> Reasons | None:
    """Return None unless the run has both factors and purchases."""
    if baskets is None or catalog.known_factors is None:
        return None
    names = pd.Series(names_of_known(catalog).to_pandas(), dtype=object)
    is_fee = names.str.fullmatch(f"(?i){known_columns.fee_pattern()}").eq(True)
    may_explain = (names.notna() & ~is_fee).to_numpy().copy()
    may_explain[catalog.columns[~catalog.is_new]] = True
    likeness = Likeness(directions_of(catalog.known_factors), may_explain)
    has_evidence = is_trained or np.count_nonzero(np.diff(baskets.start)) >= FEWEST_BUYERS
    if catalog.known_factors.shape[1] < TELLING_RANK and has_evidence:
        likeness = likeness._replace(related=related_pairs(baskets, catalog.known))
    return Reasons(likeness, np.append(catalog.columns, -1).astype(np.int32))


def as_ids(reasons: Array, known_ids: pa.Array) -> pa.Array:
    """Make a cell for each row: the ids of its reasons, with null for a slot that has none."""
    flat = reasons.ravel()
    start = np.arange(len(reasons) + 1, dtype=np.int32) * reasons.shape[1]
    return pa.ListArray.from_arrays(start, known_ids.take(pa.array(flat, mask=flat == NO_REASON)))
