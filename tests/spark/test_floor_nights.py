"""A floor that would round to 0 is spread over nights, with no option."""

import pandas as pd
import pytest

from tests.helpers import fairrec, record_of, table


@pytest.fixture
def run(spark, shop, tmp_path):
    """The arguments of a run for so many of the shop's customers, with its 40 products."""

    def run(customers, command="run"):
        pd.DataFrame({"id": range(customers)}).to_csv(tmp_path / "audience.csv", index=False)
        return [command, *shop.flags, "--audience", tmp_path / "audience.csv", "--k", 5, "--out", tmp_path / "out"]

    return run


def test_a_floor_below_one_spans_a_steady_number_of_nights(run, tmp_path):
    first = record_of(*run(12), "--run-date", "2026-03-01")
    second = record_of(*run(17), "--run-date", "2026-03-02")  # Alone, this night would need no window.
    assert [(night["floor"], night["window"]["nights"]) for night in (first, second)] == [(1, 2), (2, 2)]
    assert second["window"]["reached"] == table(tmp_path / "out", "recommendations").product_id.nunique() == 40
    assert not first["warnings"]


def test_one_floor_night_keeps_the_papers_floor(run):
    record = record_of(*run(12), "--floor-nights", 1)
    assert record["floor"] == 0 and not record.get("window") and len(record["warnings"]) == 1


def test_a_sweep_keeps_the_papers_floor(run):
    record = record_of(*run(12, "sweep"), "--alphas", 0.5, "--methods", "fairrec")
    assert [point["floor"] for point in record["sweep"]] == [0]


def test_a_floor_that_no_window_can_hold_stops_the_run(run):
    assert "--alpha 0." in fairrec(*run(1), "--alpha", 0.005, status=2).err
