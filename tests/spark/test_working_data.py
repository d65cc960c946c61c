"""The tables `candidates` and `factors`, and pruning beside a run."""

import shutil

import numpy as np
import pandas as pd
import pytest

from benchmarks.workload import skewed_factors
from fairrec_spark import Factors, FairRec, allocate
from fairrec_spark.io.tables.output import Output
from fairrec_spark.pipeline import publishing, stages
from fairrec_spark.published import history
from fairrec_spark.published.liveness import staying_alive
from fairrec_spark.record import Record
from tests import plain
from tests.helpers import (
    DATE,
    as_lists,
    by_delta_rs_and_slowly_by_spark,
    by_either_writer,
    fairrec,
    files_of,
    lists_of,
    record_of,
    table,
)


def test_candidates_have_a_row_for_each_customer(shop, first_night):
    rows = table(first_night[0], "candidates").sort_values("customer_id")
    top = plain.fairrec(plain.dense_scores(shop.customers, shop.products), 8, 0)
    assert rows.customer_id.tolist() == sorted(rows.turn) == list(range(300))
    assert np.stack(rows.products).tolist() == top.tolist()
    assert [np.frombuffer(cell, "<u2")[:8].tolist() for cell in rows.packed] == top.tolist()
    assert set(rows.run_id) == {first_night[1]["stored"]["candidates"][1]}


@pytest.mark.slow
def test_prune_spares_the_uncommitted_files_of_a_live_run(spark, first_night, out):
    live = Record(**first_night[1] | {"run_id": "live", "status": "running", "started_at": history.now().isoformat()})
    history.save(Output(str(out), spark), live, is_new=True)
    written = next(out.glob("candidates/??/*.parquet"))
    uncommitted = shutil.copy(written, written.with_name("part-00000-of-the-live-run.parquet"))
    with staying_alive(Output(str(out), spark), "live", save_heartbeat=None):
        assert record_of("prune", "--out", out, "--keep-days", 0)["hours_in_flight"] == 1
    assert uncommitted.exists()


def test_a_stage_with_missing_files_is_made_again(shop, first_night, out):
    next(out.glob("candidates/??/*.parquet")).unlink()
    record = record_of("allocate", *shop.flags, "--out", out, "--run-date", DATE, "--k", 8)
    assert record["reused"] == [] and record["stored"]["candidates"][1] == record["run_id"]


@by_either_writer
def test_explain_finds_a_replaced_list_in_the_tables_history(spark, shop, first_night, out):
    ask = ["explain", "--out", out, "--customer", 7, "--run-id", first_night[1]["run_id"]]
    before = record_of(*ask)
    fairrec("withdraw", "--out", out, "--run-date", DATE)
    assert record_of(*ask) == before and len(before["list"]) == 8
    for path in out.glob("recommendations/??/*.parquet"):
        path.unlink()
    assert "Run it again" in fairrec(*ask, status=2).err


def test_customers_that_spark_sorts_again_never_get_anothers_turn(spark, shop, tmp_path, monkeypatch):
    customers, products = skewed_factors(3_000, 40)  # more than Spark's sample, so that it cuts them elsewhere
    frames = [
        spark.createDataFrame(list(enumerate(rows.tolist())), "id int, features array<float>").repartition(2)
        for rows in (customers, products)
    ]
    plan, calls = stages.make_plan, []

    def drop_cache_once(*arguments):
        if not calls:
            spark.catalog.clearCache()
        return calls.append(1) or plan(*arguments)

    monkeypatch.setattr(stages, "make_plan", drop_cache_once)
    run = FairRec(k=3, order="id", partitions=3, out=f"file:{tmp_path}").publish(tuple(frames))
    assert len(calls) == 2
    assert lists_of(run.recommendations) == as_lists(allocate(Factors(customers, products), k=3).products, 40)


@by_delta_rs_and_slowly_by_spark
def test_lists_pruned_just_before_the_commit_never_erase_the_night(spark, shop, first_night, out, monkeypatch):
    fairrec("allocate", *shop.flags, "--out", out, "--run-date", DATE, "--k", 8)
    gate, calls = publishing.gate, []

    def prune_once(*arguments):
        if not calls:
            Output(str(out), spark).delete("work_lists", ())
            for path in out.glob("work_lists/??/*.parquet") if out.name == "my out" else ():
                path.unlink()  # A local run has no more need of the log, but would miss these.
        return calls.append(1) or gate(*arguments)

    monkeypatch.setattr(publishing, "gate", prune_once)
    record = record_of("run", *shop.flags, "--out", out, "--run-date", DATE, "--k", 8)
    rows, exposure = (Output(str(out), spark).read(name).toPandas() for name in ("recommendations", "exposure"))
    assert len(calls) == 2 and set(rows.run_id) == {record["run_id"]} and len(exposure) == 80
    assert lists_of(rows) == lists_of(table(first_night[0], "recommendations"))


def test_status_passes_only_a_published_night(first_night):
    folder, record = first_night
    assert record_of("status", "--out", folder, "--run-date", DATE)["run_id"] == record["run_id"]
    for other in ([], ["--run-date", "2026-03-02"], ["--run-date", DATE, "--campaign", "other"]):
        assert "is not published" in fairrec("status", "--out", folder, *other, status=1).out
    assert record_of("status", "--out", folder / "nowhere", status=1)["published"] is False


def test_files_go_to_a_uri(out, tmp_path):
    folder = tmp_path / "files"
    folder.mkdir()
    (folder / "report.html").write_text("old")
    for command, name in (("export", "new folder/lists.csv"), ("report", "report.html")):
        fairrec(command, "--out", out, "--run-date", DATE, f"--{command}", f"file:{folder}/{name}")
    assert {path.name for path in files_of(folder)} == {"lists.csv", "report.html"}
    assert len(pd.read_csv(folder / "new folder/lists.csv")) == 2_400
    assert "<svg" in (folder / "report.html").read_text()


def test_ratings_under_other_event_weights_are_scored_again(spark, tmp_path):
    (tmp_path / "us.csv").write_text("id,lat,lon\nu,0,0\n")
    (tmp_path / "them.csv").write_text("id,lat,lon\na,0,1\nb,1,0\n")
    (tmp_path / "in.csv").write_text("customer_id,product_id,value,kind\nu,a,3,buy\nu,b,2,buy\nw,b,9,view\n")
    run = ["--customer-locations", tmp_path / "us.csv", "--product-locations", tmp_path / "them.csv", "--k", 1]
    run += ["--interactions", tmp_path / "in.csv", "--event-col", "kind", "--seen-events", "view", "--method", "top-k"]
    for weight, best in ((0, "a"), (1, "b")):
        fairrec("run", *run, "--event-weights", f"buy=1,view={weight}", "--out", tmp_path / "out", "--run-date", DATE)
        assert table(tmp_path / "out", "recommendations").product_id.tolist() == [best]
