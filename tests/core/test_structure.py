"""The tables of inputs and sources agree with the options, keys hash all they are given, and long work reports."""

from contextlib import contextmanager

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from benchmarks.workload import clusters, regional_exclusions, skewed_factors, uneven_caps
from fairrec_spark import Factors, allocate
from fairrec_spark.core import certify
from fairrec_spark.core.native.progress import set_display
from fairrec_spark.core.repair import envy
from fairrec_spark.inputs.specs import KINDS
from fairrec_spark.pipeline.store import key_of
from fairrec_spark.settings import SOURCES
from fairrec_spark.settings.sources import GIVEN_SCORES
from fairrec_spark.sources import GIVEN


@pytest.mark.filterwarnings("ignore::fairrec_spark.FairRecWarning")
def test_the_round_robin_the_proof_and_the_repairs_report_progress(monkeypatch):
    monkeypatch.setattr(certify, "ALL_PAIRS_LIMIT", 100)
    monkeypatch.setattr(certify, "SAMPLE", 50)
    monkeypatch.setattr(envy, "MOST_FAILURES", 10)
    steps = {}

    @contextmanager
    def display(label, total):
        yield steps.setdefault(label, []).append

    scores = Factors(*skewed_factors(600, 120))
    rules = {"categories": clusters(scores.products, 10), "max_per_category": 3}
    with set_display(display):
        allocate(scores, alpha=1, exclude=regional_exclusions(600, 120), audit="floors")
        allocate(scores, exclude=regional_exclusions(600, 120), max_exposure=2 * uneven_caps(600, 120, 10), **rules)
    walk = {"Handing out the floors", "Filling the lists", "Proving EF1", "Comparing lists"}
    assert {label for label, done in steps.items() if sum(done)} >= walk | {"Lifting floors", "Trading products"}
    assert "Mending envy" in steps


def test_every_input_has_a_kind():
    assert {name for name, kind in KINDS.items() if not kind.is_derived} == {
        *SOURCES,
        *("customers", "mail_events"),  # which `forget` and `measure` read
    }


def test_every_given_source_has_a_class():
    assert sorted(map(sorted, GIVEN_SCORES)) == sorted(sorted(source.inputs) for source in GIVEN)


def test_every_input_is_read_by_a_stage():
    assert all(
        (kind.read_by or kind.lends_to or kind.is_derived or kind.name in ("customers", "mail_events"))
        and set(kind.read_by) <= {"scores", "catalog", "customers"}
        for kind in KINDS.values()
    )


def test_a_key_tells_long_arrays_apart():
    first = np.arange(100_000)
    second = np.where(first == 50_000, 0, first)
    for wrap in (
        np.asarray,
        pa.array,
        lambda values: pa.chunked_array([values]),
        lambda values: pa.table({"a": values}),
    ):
        assert key_of("lists", wrap(first)) == key_of("lists", wrap(first.copy())) != key_of("lists", wrap(second))


def test_a_key_refuses_what_it_cannot_hash():
    first = np.arange(100_000)
    for value in (pd.Series(first), first.astype(object), object(), {1, 2}):
        with pytest.raises(TypeError, match="cannot be part of a key"):
            key_of("lists", value)
