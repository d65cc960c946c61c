"""A notebook can do what the command line can."""

import datetime

import pandas as pd
import pytest

from fairrec_spark import FairRec, InputError
from tests.helpers import DATE, fairrec, record_of


@pytest.fixture
def config(out, tmp_path):
    path = tmp_path / "fairrec.toml"
    path.write_text(f"out = '{out}'\nrun-date = {DATE}\nalpha = 1\njson = true\nexport_layout = 'wide'")
    return path


def test_keywords_win_over_the_file(spark, config):
    scores = spark.createDataFrame([(1, 1, 4), (2, 1, 4), (2, 2, 2)], ["customer_id", "product_id", "score"])
    shop = FairRec.from_config(config, k=1, min_utility=0.9, floor_nights=1, export_layout=None)
    record = shop.recommend(scores).record
    assert (record["run_date"], record["settings"]["min_utility"], record["floor"]) == (DATE, 0.9, 0)
    assert not any("does nothing" in warning for warning in record["warnings"])


def test_a_misspelt_keyword_is_refused(spark, config):
    with pytest.raises(InputError, match="did you mean alpha"):
        FairRec.from_config(config, alpah=1)


def test_status_and_explain_give_what_the_command_line_prints(config, first_night):
    shop = FairRec.from_config(config)
    status = shop.status()
    assert status and status.run_id == first_night[1]["run_id"] and "is published" in status._repr_html_()
    assert not shop.status(run_date=datetime.date(2026, 3, 2))
    explained = shop.explain(customer=7)
    assert explained.record == record_of("explain", "--config", config, "--customer", 7)
    assert explained.table["rank"].tolist() == list(range(1, 9))
    assert f"{shop.explain(product=0)}\n" == fairrec("explain", "--out", first_night[0], "--product", 0).out
    with pytest.raises(InputError, match="exactly one of customer, product and producer"):
        shop.explain()


def test_an_export_takes_a_dataframe_of_those_who_left(spark, config, tmp_path):
    (tmp_path / "left.csv").write_text("id\n1\n")
    shop = FairRec.from_config(config, suppress=tmp_path / "left.csv")
    done = shop.export(tmp_path / "lists.csv", suppress=spark.createDataFrame([(2.0,), (999.0,)], ["id"]))
    assert (done.files, done.left_out) == ([str(tmp_path / "lists.csv")], 2)
    assert set(range(300)) - set(pd.read_csv(done.files[0]).customer_id) == {1, 2}


def test_a_report_shows_in_a_cell(config, tmp_path):
    shop = FairRec.from_config(config)
    shown = shop.report(tmp_path / "report.html")
    assert shown.report() == (tmp_path / "report.html").read_text() and "<iframe" in shown._repr_html_()


def test_a_dry_prune_counts(config):
    shop = FairRec.from_config(config)
    pruned = shop.prune(keep_days=0, published_before="2026-03-02", dry_run=True)
    assert (pruned.stages, pruned.nights) == ({"candidates": 1}, [DATE]) and "Would delete" in str(pruned)
