"""The jobs in conf/, and what differs on a cluster's machines."""

import json
import os
import re
import tempfile

import pytest
import yaml
from databricks.bundles.jobs import Job

from fairrec_spark.api.tracking import check_experiment
from fairrec_spark.cache import cache_folder
from fairrec_spark.cli.parser import make_parser
from fairrec_spark.errors import InputError
from fairrec_spark.io.tables.opening import S3A, storage_options
from fairrec_spark.report.redact import anonymous_settings
from fairrec_spark.settings import SessionSettings
from tests.helpers import ROOT

BUNDLE = yaml.safe_load((ROOT / "conf/databricks.yml").read_text())
JOBS = {
    "run status export prune": BUNDLE["resources"]["jobs"]["fairrec_nightly"],
    "run": json.loads((ROOT / "conf/databricks-job.json").read_text()),
}


@pytest.mark.parametrize("commands", JOBS)
def test_databricks_takes_the_job(commands):
    job = Job.from_dict(JOBS[commands])
    assert job.timeout_seconds
    assert all(task.disable_auto_optimization and not task.max_retries for task in job.tasks)


@pytest.mark.parametrize("commands", JOBS)
def test_our_parser_takes_the_jobs_tasks(commands):
    found = []
    for task in JOBS[commands]["tasks"]:
        words = [re.sub(r"\{\{.*\}\}", "2026-03-01", each) for each in task["python_wheel_task"]["parameters"]]
        found.append(make_parser().parse_args(words).command)
    assert found == commands.split()


def test_the_bundle_declares_what_it_refers_to():
    text = (ROOT / "conf/databricks.yml").read_text()
    parameters = {each["name"] for each in JOBS["run status export prune"]["parameters"]}
    assert set(re.findall(r"\$\{var\.(\w+)", text)) == set(BUNDLE["variables"])
    assert set(re.findall(r"job\.parameters\.(\w+)", text)) == parameters


def test_a_deployment_uploads_no_folder_of_the_checkout():
    assert all((ROOT / "conf" / path).is_file() for path in BUNDLE["sync"]["paths"])


def test_a_deployment_runs_its_own_code():
    assert BUNDLE["artifacts"]["wheel"]["dynamic_version"] is True


def test_a_deployment_leaves_the_job_running():
    assert not any(Job.from_dict(job).schedule.pause_status for job in JOBS.values())


@pytest.mark.parametrize(
    ("variable", "value"),
    [
        ("MLFLOW_TRACKING_URI", "databricks"),
        ("MLFLOW_TRACKING_URI", "databricks://profile"),
        ("DATABRICKS_RUNTIME_VERSION", "17.3"),
    ],
)
def test_an_experiment_in_a_workspace_is_named_by_a_path(monkeypatch, variable, value):
    monkeypatch.delenv("MLFLOW_TRACKING_URI", raising=False)
    monkeypatch.setenv(variable, value)
    check_experiment("/Shared/nights")
    with pytest.raises(InputError, match="/Users/ADDRESS/nights"):
        check_experiment("nights")
    monkeypatch.setenv("MLFLOW_TRACKING_URI", "sqlite:///mlflow.db")
    check_experiment("nights")


def test_workers_with_no_cache_share_a_folder_unless_others_could_write_it(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("FAIRREC_CACHE", str(tmp_path / "file" / "cache"))
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    find = cache_folder.__wrapped__
    shared = find()
    assert find() == shared and shared.stat().st_mode & 0o777 == 0o700
    shared.chmod(0o770)
    assert find() != shared
    shared.rmdir()
    shared.symlink_to(tempfile.mkdtemp())
    assert find() != shared


def test_a_profile_is_no_credential_for_another_store_than_amazons(monkeypatch):
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        monkeypatch.delenv(name)
    monkeypatch.setenv("AWS_PROFILE", "shop")
    monkeypatch.setenv("JAVA_HOME", "java")
    assert storage_options("s3a://shop/lists", SessionSettings())
    assert not storage_options("s3a://shop/lists", SessionSettings(spark_conf={f"{S3A}endpoint": "127.0.0.1:1"}))


@pytest.mark.parametrize(
    ("name", "given", "logged"),
    [
        ("catalog", "abfss://box@shop.example/p?sv=1&sig=abc", "abfss://box@shop.example/p"),
        ("interactions", "https://me:secret@shop.example/a.csv", "https://shop.example/a.csv"),
        ("customer_col", '=nullif(email, "a@b.example")', "=nullif(email, ?)"),
        ("interactions_where", "id NOT IN (12, 1e3) -- ann", "id NOT IN (?, ?) ?"),
    ],
)
def test_logged_settings_hold_no_credential_and_no_value(name, given, logged):
    assert anonymous_settings({name: given}) == {name: logged}
