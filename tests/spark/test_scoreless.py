"""Lists that no score stands behind are not published."""

import pytest

from tests.helpers import fairrec, lists_of, table


@pytest.fixture
def run(spark, tmp_path):
    """Each customer has one scored pair, below 0, so the missing pair outranks it."""
    (tmp_path / "scores.csv").write_text("customer_id,product_id,score\nu,b,-1\nv,a,-2\n")
    return ["run", "--scores", tmp_path / "scores.csv", "--k", 1, "--alpha", 0, "--out", tmp_path / "out"]


def test_a_night_whose_best_scores_are_all_0_stops(run, tmp_path):
    fairrec(*run, status=2)
    assert not (tmp_path / "out/recommendations").exists()


@pytest.mark.parametrize("remedy", [("--missing-pairs", "ineligible"), ("--transform", "exp")], ids=" ".join)
def test_scores_below_0_still_rank(run, tmp_path, remedy):
    fairrec(*run, *remedy)
    assert lists_of(table(tmp_path / "out", "recommendations")) == {"u": ["b"], "v": ["a"]}
