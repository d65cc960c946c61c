"""Outputs as earlier releases wrote them."""

import json
import tarfile

import pandas as pd
import pytest
from deltalake import DeltaTable

from fairrec_spark.record import Record
from tests.helpers import DATE, ROOT, fairrec, lists_of, record_of, table

ARCHIVES = {1: "format-1", 2: "format-2", 3: "release-0.3.0", 4: "release-0.4.0"}
of_each_release = pytest.mark.parametrize("version", ARCHIVES, ids=ARCHIVES.get)


@pytest.fixture
def old(version, tmp_path, monkeypatch):
    """Two nights up to DATE, and a run of the campaign `staged` left after `allocate`, beside their inputs and export.

    The catalogue names producers. In format 2, the second night kept the first one's model under --retrain-days 7.
    Release 0.3.0 adds variants, a condition on age, a trend, and an earlier night of the sliced campaign `arm`.
    Release 0.4.0 adds spares, and a night of given factors under most rules for the campaign `frozen`.
    """
    with tarfile.open(ROOT / f"tests/cases/{ARCHIVES[version]}.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    monkeypatch.chdir(tmp_path)
    return tmp_path / "out"


@of_each_release
def test_an_earlier_output_opens_whole(spark, old, version):
    for text in table(old, "runs").record:
        loaded, written = Record(**json.loads(text)).as_json(), json.loads(text)
        assert all(loaded[key] == written[key] for key in written.keys() - {"work", "view"})
    exported = pd.read_csv("lists.csv")
    assert record_of("status", "--out", old, "--run-date", DATE)["run_id"] == exported.run_id[0]
    fairrec("export", "--out", old, "--run-date", DATE, "--export", "again.csv")
    assert (old.parent / "again.csv").read_text() == (old.parent / "lists.csv").read_text()
    fairrec("report", "--out", old)
    assert (old.parent / "report.html").read_text().count("<svg") == 4
    explained = record_of("explain", "--out", old, "--customer", "c07")["list"]
    assert [entry["product_id"] for entry in explained] == lists_of(exported)["c07"]
    assert "s1" in fairrec("explain", "--out", old, "--producer", "s1").out
    stages = record_of("prune", "--out", old, "--keep-days", 0, "--dry-run")["stages"]
    assert (stages["factors"], stages["candidates"]) == {1: (1, 6), 2: (3, 9), 3: (1, 9), 4: (1, 6)}[version]


@of_each_release
def test_new_nights_are_published_on_an_earlier_output(spark, old, version):
    published, before = lists_of(pd.read_csv("lists.csv")), table(old, "recommendations").query("campaign == 'default'")
    its_run = min(table(old, "factors").run_id)
    staged = record_of("publish", "--out", old, "--campaign", "staged")
    assert (staged["reused"], staged["recommendations"]) == ([], len(before) / 2)  # No other release's stage is reused.
    assert DeltaTable(old / "candidates").metadata().configuration["fairrec.format"] == "2"

    if version == 1:  # a night from the factors that it stored
        scores = ["--customer-factors", old / "factors", "--product-factors", old / "factors", "--factors-run"]
        assert its_run in fairrec("run", *scores, "other", "--out", old, status=2).err
        scores.append(its_run)
    else:  # a night within the period of its model
        scores = ["--interactions", "purchases.csv", "--rank", 4, "--iterations", 2, "--retrain-days", 7]
    night = ["--k", 4, "--catalog", "catalog.csv", "--out", old, "--run-date", "2026-03-02", "--no-repeat-days", 1]
    record, rows = record_of("run", *scores, *night), table(old, "recommendations")
    assert not any(each["rejected"] for each in record["inputs"].values())
    tonight = lists_of(rows[rows.run_id == record["run_id"]])
    assert all(len(tonight[each]) == 4 and not set(tonight[each]) & set(published[each]) for each in published)
    assert record["run_id"] in set(table(old, "producers").run_id)
    assert len(rows.merge(before)) == len(before) and rows.merge(before).source.isna().all() == (version < 4)
    assert set(rows[rows.run_id == record["run_id"]].source) == {"model"}


def keys_of(record):
    return {*record, *(f"{key}.{inner}" for key, value in record.items() if isinstance(value, dict) for inner in value)}


@pytest.mark.parametrize("version", [4])
def test_the_same_inputs_and_settings_give_the_tables_and_keys_of_the_last_release(spark, old):
    (frozen,) = map(json.loads, table(old, "runs").query("campaign == 'frozen'").record)
    record = record_of("run", "--config", "frozen.toml", "--out", "again")
    for name in ("recommendations", "spares", "exposure", "producers", "reach", "metrics"):
        then, now = (table(out, name).query("campaign == 'frozen'").drop(columns="run_id") for out in (old, "again"))
        then, now = (rows.sort_values(list(rows.columns[2:5])).reset_index(drop=True) for rows in (then, now))
        pd.testing.assert_frame_equal(then, now[then.columns], obj=name)
    assert {key for key in keys_of(frozen) - keys_of(record) if not key.startswith("timings.")} == set()
