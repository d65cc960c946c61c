"""Logging a command to MLflow. That never fails it, and a server that is down costs it a few seconds at its end."""

from __future__ import annotations

import math
import os
import re
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Future
from concurrent.futures import TimeoutError as StillWaiting
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

from fairrec_spark.errors import InputError, first_line
from fairrec_spark.io.session.kinds import on_databricks
from fairrec_spark.io.tables.output import Output
from fairrec_spark.published import deliver
from fairrec_spark.record import Record
from fairrec_spark.report.redact import anonymous_measure, anonymous_record, anonymous_settings, without_credentials
from fairrec_spark.settings import RECORDED, Settings
from fairrec_spark.stats.measured import Measured

if TYPE_CHECKING:
    from mlflow import MlflowClient

Result = TypeVar("Result")

CONNECT_SECONDS = 5  # beyond the command's own time
LOG_SECONDS = 30
LONGEST_VALUE = 500  # that every release of MLflow takes for a parameter
FIGURES = {"customers", "products", "recommendations", "floor", "alpha", "suppressed", "driver_seconds"}
FIGURES |= {"metrics", "top_k_metrics", "audit", "repair", "accuracy", "tuning", "inputs", "vitals", "timings"}


class Logged(NamedTuple):
    """What MLflow gets. All of it is anonymous."""

    tags: dict[str, Any]
    settings: dict[str, Any]
    figures: dict[str, Any]  # nested; each number becomes a metric
    page: str | None


def of_record(record: Record, output: Output | None) -> Logged:
    figures: dict[str, Any] = {"warnings": len(record.warnings)}
    record = anonymous_record(record)
    figures |= record.model_dump(include=FIGURES, exclude_unset=True)
    figures |= {f"sweep.{point['method']}.k{point['k']}.alpha{point['alpha']:g}": point for point in record.sweep}
    tags = record.model_dump(include={"campaign", "run_date", "run_id", "status"})
    has_page = record.metrics or record.sweep or record.tuning
    return Logged(tags, record.settings, figures, deliver.page_of(output, record) if has_page else None)


def of_measure(found: Measured, settings: Settings) -> Logged:
    from fairrec_spark.report.page import measure_page

    figures: dict[str, Any] = {"warnings": len(found.warnings)}
    found = anonymous_measure(found)
    figures |= found.model_dump(include={"campaigns", "differences", "inputs", "in_both"})
    tags = {"campaign": found.campaign, "run_date": max(found.campaigns[found.campaign].nights), "status": "measured"}
    given = {name: value for name, value in settings.flat(*RECORDED, "measure").items() if name in settings.given}
    return Logged(tags, anonymous_settings(given), figures, measure_page(found))


def _metrics(figures: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, float]]:
    """Flatten nested figures, under names that MLflow takes.

    >>> dict(_metrics({"audit": {"passed": True, "check": "full"}, "a (b)": 2}))
    {'audit.passed': 1.0, 'a_b': 2.0}
    """
    for key, value in figures.items():
        name = prefix + re.sub(r"[^\w.-]+", "_", key).strip("_.")
        if isinstance(value, Mapping):
            yield from _metrics(value, f"{name}.")
        elif isinstance(value, int | float) and math.isfinite(value):
            yield name[:250], float(value)


def _in_background(work: Callable[[], Result]) -> Future[Result]:
    """Start a thread that the process does not wait for, as it would for one of a pool."""
    future: Future[Result] = Future()

    def perform() -> None:
        try:
            future.set_result(work())
        except Exception as error:
            future.set_exception(error)

    threading.Thread(target=perform, daemon=True).start()
    return future


def check_experiment(name: str) -> None:
    """Refuse an experiment that could never be logged to."""
    if find_spec("mlflow") is None:
        raise InputError("--mlflow-experiment needs MLflow. Run: pip install mlflow-skinny alembic sqlalchemy")
    store = os.environ.get("MLFLOW_TRACKING_URI") or ("databricks" if on_databricks() else "")
    if store.partition(":")[0] == "databricks" and not name.startswith("/"):
        raise InputError(
            f"Databricks names an experiment by its path in the workspace, which {name!r} is not. "
            f"Give --mlflow-experiment {f'/Users/ADDRESS/{name}'!r}, with the address of the job's user."
        )


def _connect(experiment: str) -> tuple[MlflowClient, str]:
    from mlflow import MlflowClient

    client = MlflowClient()
    found = client.get_experiment_by_name(experiment)
    return client, found.experiment_id if found else client.create_experiment(experiment)


class Tracker:
    """Connects while the command works."""

    def __init__(self, settings: Settings) -> None:
        self.command = settings.command
        self.started = time.time()
        experiment = settings.output.mlflow_experiment
        if experiment:
            check_experiment(experiment)
        self.connection = _in_background(lambda: _connect(experiment)) if experiment else None

    def log(self, make: Callable[[], Logged]) -> str | None:
        """Returns a warning if that could not be done."""
        if not self.connection:
            return None
        try:
            client, experiment = self.connection.result(CONNECT_SECONDS)
            logged = make()
            _in_background(lambda: self._send(client, experiment, logged)).result(LOG_SECONDS)
        except StillWaiting:
            cause = "Its server did not answer in time."
        except Exception as error:
            cause = without_credentials(first_line(error))
        else:
            return None
        return f"This was not logged to MLflow, or not whole. {cause} Check MLFLOW_TRACKING_URI."

    def _send(self, client: MlflowClient, experiment: str, logged: Logged) -> None:
        from mlflow.entities import Metric, Param

        tags = {name: str(value) for name, value in (logged.tags | {"command": self.command}).items()}
        name = f"{tags['campaign']} {tags['run_date']} {self.command}"
        run = client.create_run(experiment, round(1000 * self.started), tags, name).info.run_id
        now = round(1000 * time.time())
        metrics = [Metric(key, value, now, 0) for key, value in dict(_metrics(logged.figures)).items()]
        texts = {key: str(value) for key, value in logged.settings.items() if value is not None}
        cut = {key: text[: LONGEST_VALUE - 3] + "..." for key, text in texts.items() if len(text) > LONGEST_VALUE}
        client.log_batch(run, metrics, [Param(*each) for each in (texts | cut).items()], synchronous=True)
        if logged.page:
            client.log_text(run, logged.page, "report.html")
        client.set_terminated(run, "FAILED" if tags["status"] == "failed" else "FINISHED")
