"""What a command logs to a real, local MLflow store."""

import re
import socket
from pathlib import Path

import pandas as pd
import pytest

from fairrec_spark.api import tracking
from tests.helpers import DATE, fairrec, record_of

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    folder = tmp_path_factory.mktemp("mlflow")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("MLFLOW_DISABLE_TELEMETRY", "true")
        patch.setenv("MLFLOW_TRACKING_URI", f"sqlite:///{folder}/mlflow.db")
        from mlflow import MlflowClient

        client = MlflowClient()
        client.create_experiment("nights", str(folder / "files"))
        yield client


def latest(store):
    """The newest run, and its report without the pictures."""
    (run,) = store.search_runs([store.get_experiment_by_name("nights").experiment_id], max_results=1)
    page = Path(run.info.artifact_uri.removeprefix("file://"), "report.html")
    return run, re.sub(r"data:[^\"']+", "", page.read_text()) if page.exists() else None


@pytest.fixture(scope="module")
def night(spark, tmp_path_factory):
    folder = tmp_path_factory.mktemp("night")
    pairs = [(f"person{u}", f"p{p}", (u * p) % 7 + 1) for u in range(12) for p in range(6)]
    scores = pd.DataFrame([*pairs, ("person99", None, 1)], columns=["customer_id", "product_id", "score"])
    scores.to_csv(folder / "scores.csv", index=False)
    pd.DataFrame({"id": [f"person{u}" for u in range(14)]}).to_csv(folder / "people.csv", index=False)
    inputs = ["--scores", folder / "scores.csv", "--audience", folder / "people.csv", "--max-unreadable", 0.1]
    where = ["--audience-where", "id <> 'person3'"]
    return [*inputs, *where, "--k", 2, "--out", folder / "out", "--run-date", DATE, "--mlflow-experiment", "nights"]


def test_a_night_and_its_sales_are_logged_without_any_customer(store, night, tmp_path):
    record = record_of("run", *night, "--spark-conf", "fs.secret=hunter2", "--report", tmp_path / "own.html")
    run, page = latest(store)
    tags = {"campaign": "default", "run_date": DATE, "run_id": record["run_id"], "status": "published"}
    assert run.info.status == "FINISHED" and tags.items() <= run.data.tags.items()
    assert (run.data.params["k"], run.data.params["audience_where"]) == ("2", "id <> ?")
    assert run.data.metrics["metrics.mean_utility"] == record["metrics"]["mean_utility"]
    assert (run.data.metrics["inputs.scores.rows"], run.data.metrics["audit.passed"]) == (73, 1)
    assert "Customer A" in (tmp_path / "own.html").read_text()
    assert "Every product is" in page and not re.search(r"person\d|hunter2", page + str(run.to_dictionary()))

    orders = tmp_path / "orders.csv"
    orders.write_text("customer_id,product_id,at\nperson1,p5,2026-03-02\nperson2,,2026-03-02\nperson4,p1,2026-03-20\n")
    sales = ["--interactions", orders, "--time-col", "at", "--days", 5, "--max-unreadable", 0.5]
    found = record_of("measure", *night[-6:], *sales)
    run, page = latest(store)
    assert run.data.metrics["campaigns.default.purchases"] == found["campaigns"]["default"]["purchases"] == 1
    assert not re.search(r"person\d", page + str(run.to_dictionary()))


def test_a_failed_night_and_a_sweep_are_logged(store, night):
    record_of("sweep", *night, "--alphas", "0,1", "--methods", "fairrec")
    run, page = latest(store)
    assert run.data.metrics["sweep.fairrec.k2.alpha0.mean_utility"] == 1 and page
    fairrec("run", *night, "--k", 7, status=2)
    run, page = latest(store)
    assert (run.info.status, run.data.tags["status"], page) == ("FAILED", "failed", None)


def test_a_server_that_never_answers_gives_a_warning(store, night, monkeypatch):
    monkeypatch.setattr(tracking, "CONNECT_SECONDS", 0.1)
    monkeypatch.setenv("MLFLOW_HTTP_REQUEST_MAX_RETRIES", "0")
    with socket.create_server(("127.0.0.1", 0)) as silent:
        monkeypatch.setenv("MLFLOW_TRACKING_URI", f"http://me:hunter2@127.0.0.1:{silent.getsockname()[1]}")
        record = record_of("run", *night)
    assert record["status"] == "published"
    assert "not logged to MLflow" in record["warnings"][-1] and "hunter2" not in str(record)
