"""Reruns, the gate, and tables that must be left alone."""

import json
import shutil
from concurrent.futures import ThreadPoolExecutor

import pandas as pd
import pytest
from deltalake import DeltaTable

from fairrec_spark import Factors, FairRec, GuaranteeError, allocate
from fairrec_spark.core.repair.envy import EnvyRepair
from fairrec_spark.io import passing, transfer
from fairrec_spark.io.tables.names import at_path
from fairrec_spark.io.tables.output import Output
from tests.helpers import DATE, as_lists, by_either_writer, fairrec, files_of, lists_of, record_of, table


def nights(spark, out):
    rows = Output(str(out), spark).read("recommendations").toPandas()
    return {(campaign, str(date)): night for (campaign, date), night in rows.groupby(["campaign", "run_date"])}


def test_an_independent_client_reads_the_tables(first_night):
    out, record = first_night
    stamp = ["campaign", "run_date", "run_id"]
    rows, exposure, metrics, runs = (table(out, name) for name in ("recommendations", "exposure", "metrics", "runs"))
    assert list(rows) == [*stamp, "customer_id", "rank", "product_id", "score", "reason", "source", "because"]
    assert list(exposure) == [
        *stamp,
        "product_id",
        "producer_id",
        "floor",
        "exposure",
        "top_k_exposure",
        "name",
        "attention",
        "cap",
        "factors_from",
        "catalog_row",
    ]
    assert list(metrics) == [*stamp, "method", "metric", "value"]
    assert (record["customers"], record["products"], record["floor"], len(rows)) == (300, 40, 30, 2_400)
    assert exposure.set_index("product_id").exposure.to_dict() == rows.product_id.value_counts().to_dict()
    assert rows.sort_values("rank").groupby("customer_id").score.is_monotonic_decreasing.all()
    measured = {metric: value for metric, value in record["metrics"].items() if value is not None}
    assert metrics.query("method == 'fairrec'").set_index("metric").value.to_dict() == measured
    assert runs[["run_id", "status"]].to_numpy().tolist() == [[record["run_id"], "published"]]
    assert json.loads(runs.audit[0])["envy_check"] == "full"
    assert DeltaTable(out / "recommendations").metadata().configuration["fairrec.format"] == "3"


@by_either_writer
def test_a_run_replaces_only_its_own_night(spark, shop, out):
    run = ["run", *shop.flags, "--out", out, "--k", 8]
    before = nights(spark, out)["default", DATE]
    backfill = record_of(*run, "--run-date", "2026-02-01")
    rerun = record_of(*run, "--run-date", DATE)
    after = nights(spark, out)
    assert {date: set(night.run_id) for (_, date), night in after.items()} == {
        DATE: {rerun["run_id"]},
        "2026-02-01": {backfill["run_id"]},
    }
    assert lists_of(after["default", DATE]) == lists_of(before) != lists_of(after["default", "2026-02-01"])
    assert (backfill["reused"], rerun["reused"]) == ([], ["candidates"])
    assert not {"work_customers", "work_lists"} & {path.name for path in out.iterdir()}


@pytest.mark.parametrize("scheme", ["", "file:"])
def test_streaming_past_the_memory_budget_gives_the_same_lists(spark, shop, first_night, tmp_path, monkeypatch, scheme):
    for module in (transfer, passing):
        monkeypatch.setattr(module, "bytes_at_once", lambda _: 15_000)  # Everything then moves in several parts.
    flags = ["--run-date", DATE, "--k", 8, "--memory-budget", 0, "--partitions", 3]
    record_of("run", *shop.flags, "--out", f"{scheme}{tmp_path}", *flags)
    assert lists_of(table(tmp_path, "recommendations")) == lists_of(table(first_night[0], "recommendations"))
    ours, first = (table(each, "candidates").sort_values("turn") for each in (tmp_path, first_night[0]))
    cells = ["customer_id", "turn", "packed"]
    assert ours[cells].to_numpy().tolist() == first[cells].to_numpy().tolist()


def test_recent_lists_are_not_repeated(spark, shop, out):
    record = record_of("run", *shop.flags, "--out", out, "--k", 8, "--run-date", "2026-03-03", "--no-repeat-days", 2)
    old, new = (lists_of(night) for night in nights(spark, out).values())
    assert record["recently_published"] == 2_400
    assert all(len(new[customer]) == 8 and not set(old[customer]) & set(new[customer]) for customer in old)


@pytest.mark.parametrize("scheme", ["", pytest.param("file:", marks=pytest.mark.slow)])
def test_runs_started_together_on_a_new_output_all_succeed(spark, shop, tmp_path, scheme):
    names = ["mother's day", "50%/a=b ${env:HOME}\\", "夏", "夏"]
    (tmp_path / "metrics/_delta_log").mkdir(parents=True)  # as a run leaves it if killed while creating the table

    def publish(campaign):
        return (
            FairRec(k=3, out=f"{scheme}{tmp_path}", campaign=campaign, run_date=DATE).publish(shop.frames(spark)).record
        )

    with ThreadPoolExecutor(4) as pool:
        assert [record["status"] for record in pool.map(publish, names)] == ["published"] * 4
    found = table(tmp_path, "recommendations").groupby("campaign").run_id.agg(["size", "nunique"])
    assert found.to_dict("index") == {name: {"size": 900, "nunique": 1} for name in names}


def test_the_gate_keeps_the_old_lists_unless_overridden(spark, shop, out, monkeypatch):
    monkeypatch.setattr(EnvyRepair, "_satisfy", lambda *_: False)  # a repair that finds no move
    run = ["run", *shop.flags, "--out", out, "--run-date", DATE, "--k", 8, "--alpha", 1, "--order", "id"]
    before = files_of(out / "recommendations")
    failed = record_of(*run, "--report", out / "failed.html", status=3)
    assert files_of(out / "recommendations") == before
    assert failed["audit"]["violations"] and "These lists were not published" in (out / "failed.html").read_text()
    (row,) = Output(str(out), spark).read("runs").where("status = 'failed'").collect()
    assert row.run_id == failed["run_id"] and "EF1 is broken" in row.error
    assert len(record_of("explain", "--out", out, "--customer", 7, "--run-id", failed["run_id"])["list"]) == 8
    with pytest.raises(GuaranteeError):
        FairRec(8, 1, order="id", report=out / "too.html").recommend(shop.frames(spark))
    assert "These lists were not published" in (out / "too.html").read_text()
    assert "overridden" in fairrec(*run, "--publish-anyway").out
    assert "FAILED" in fairrec(*run, "--no-repair").out
    paper = allocate(Factors(shop.customers, shop.products), 8, 1, repair=False).products
    assert lists_of(nights(spark, out)["default", DATE]) == as_lists(paper, 40)


def test_empty_results_and_other_id_types_never_touch_a_night(spark, shop, out, tmp_path):
    before = files_of(out / "recommendations")
    place = ["--out", out, "--run-date", DATE, "--k", 1]
    one = pd.DataFrame({"customer_id": [1], "product_id": [1], "score": [1.0]})
    one.to_parquet(tmp_path / "one.parquet")
    one[:0].to_parquet(tmp_path / "none.parquet")
    assert "no usable rows" in fairrec("run", "--scores", tmp_path / "none.parquet", *place, status=2).err
    barred = ["--scores", tmp_path / "one.parquet", "--exclude", tmp_path / "one.parquet"]
    assert "No customer may see any product" in fairrec("run", *barred, *place, status=2).err
    assert (
        "holds customer_id as bigint, but this input has string" in fairrec("run", *shop.training, *place, status=2).err
    )
    assert files_of(out / "recommendations") == before
    assert Output(str(out), spark).read("runs").where("status = 'failed' AND error IS NOT NULL").count() == 3


@pytest.mark.parametrize("kind", ["newer", "delta", "parquet"])
def test_newer_and_foreign_tables_are_refused_untouched(spark, shop, out, kind):
    if kind == "newer":
        spark.sql(f"ALTER TABLE {at_path(f'{out}/metrics')} SET TBLPROPERTIES ('fairrec.format' = 2)")
    else:
        shutil.rmtree(out / "metrics")
        spark.range(3).write.format(kind).save(str(out / "metrics"))
    before = files_of(out)
    message = fairrec("run", *shop.flags, "--out", out, status=2).err
    assert ("has format 2" if kind == "newer" else "was not made by fairrec") in message
    assert files_of(out) == before


def test_prune_frees_working_data_alone(spark, out):
    before, working = files_of(out / "recommendations"), set(out.glob("candidates/*/*.parquet"))
    assert record_of("prune", "--out", out)["stages"] == {"candidates": 0}
    assert "Would delete 1 stored stage" in fairrec("prune", "--out", out, "--keep-days", 0, "--dry-run").out
    assert set(out.glob("candidates/*/*.parquet")) == working != set()
    fairrec("prune", "--out", out, "--keep-days", 0)
    assert not list(out.glob("candidates/??/*.parquet")) and files_of(out / "recommendations") == before
    assert "working data was pruned" in fairrec("explain", "--out", out, "--customer", 7).out


def test_prune_deletes_nights_only_when_asked(spark, out):
    assert record_of("prune", "--out", out, "--published-before", "2026-03-02")["nights"] == [DATE]
    assert nights(spark, out) == {}


@pytest.mark.slow
def test_stages_one_at_a_time_on_catalog_tables(spark, shop):
    spark.sql("CREATE SCHEMA shop")
    spark.createDataFrame(shop.purchases).write.format("delta").saveAsTable("shop.purchases")
    place = ["--out", "table:spark_catalog.shop", "--run-date", DATE, "--campaign", "mother's 夏"]
    training = ["--interactions", "table:shop.purchases", "--rank", 4, "--iterations", 2, "--k", 5]
    records = [record_of("train", *training, *place)]
    records += [record_of(stage, *place) for stage in ("candidates", "allocate", "evaluate")]
    assert not spark.catalog.tableExists("shop.recommendations")
    records.append(record_of("publish", *place))
    assert [record["status"] for record in records] == ["trained", "scored", "allocated", "evaluated", "published"]
    assert records[-1]["reused"] == ["factors", "customers", "candidates", "lists"]
    assert records[-1]["inputs"]["interactions"]["version"] == 0
    for name in ("recommendations", "exposure"):
        assert records[-1]["run_id"] in spark.sql(f"DESCRIBE HISTORY shop.{name}").first().userMetadata
    assert [spark.table(f"shop.{name}").count() for name in ("recommendations", "exposure", "runs")] == [1_500, 40, 1]
    assert (
        spark.table("shop.recommendations").join(spark.table("shop.purchases"), ["customer_id", "product_id"]).isEmpty()
    )

    assert record_of("candidates", *training, *place, "--k", 6)["reused"] == ["factors", "customers"]
    spark.sql("UPDATE shop.purchases SET value = 3 WHERE customer_id = 'c001'")
    assert record_of("train", *training, *place)["reused"] == []
