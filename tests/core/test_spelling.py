"""Which spellings are one id, and which of them is published."""

import numpy as np
import pyarrow as pa
import pytest

from fairrec_spark.io.ids.spelling import case_warning, normalize_ids, published_forms, tidy_labels
from tests.files import APART, TWINS


def test_twins_share_a_normal_form():
    for fixed, twins in TWINS.items():
        assert set(normalize_ids(pa.array([fixed, *twins])).to_pylist()) == {fixed}


def test_other_ids_are_their_own_normal_form():
    assert normalize_ids(pa.array(APART)).to_pylist() == APART


@pytest.mark.parametrize(
    ("rows", "listed", "earlier", "published"),
    [
        (["17.0"], [], [], "17.0"),
        (["17.0"], ["17.0"], ["17"], "17.0"),
        (["1.7E7"], [], [], "17000000"),
        (["17.0", "17"], [], [], "17"),
        (["17"], ["'17"], [], "17"),
        (["A@b.co", "a@B.co"], [], [], "a@b.co"),
        (["a@b.co"], ["A@b.co"], [], "A@b.co"),
        (["a@b.co"], ["A@b.co", "a@B.co"], [], "a@b.co"),
        (["é"], ["e\u0301"], [], "e\u0301"),
    ],
)
def test_the_published_spelling(rows, listed, earlier, published):
    kind = np.repeat([0, 1, 2, 0], [len(rows), len(listed), len(earlier), 1])
    forms = published_forms(pa.array([*rows, *listed, *earlier, "other"]), kind < 2, kind == 1).to_pylist()
    assert forms == [published] * (len(kind) - 1) + ["other"]


def test_labels_are_merged_like_ids():
    assert tidy_labels(pa.array(["7", "7.0", "8.0", "NULL", None])).to_pylist() == ["7", "7", "8.0", None, None]


def test_ids_that_differ_in_case_are_only_counted():
    assert case_warning("product", pa.array(APART)).startswith("2 product ids, in 1 groups, differ only in letter case")
    assert case_warning("product", pa.array(["Ab", "cD"])) is None
