"""The DataFrame interface, on the caller's session."""

from __future__ import annotations

import os
import warnings
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any

from fairrec_spark.errors import FairRecWarning, InputError
from fairrec_spark.extras import require_spark
from fairrec_spark.settings import SOURCES, check_sources, make_settings, merge

if TYPE_CHECKING:
    from collections.abc import Callable

    import pandas as pd
    from pyspark.sql import DataFrame, SparkSession

    from fairrec_spark.pipeline.job import Job


@dataclass(frozen=True)
class _Reported:
    record: dict[str, Any] = field(repr=False)
    _page: Callable[[], str] = field(repr=False)

    def report(self) -> str:
        """The report, as one self-contained HTML page. A notebook shows it when this object ends a cell."""
        return self._page()

    def _repr_html_(self) -> str:
        from fairrec_spark.report.page import inline

        return inline(self.report())


@dataclass(frozen=True)
class Recommendations(_Reported):
    """The tables of one run, without the columns campaign, run_date and run_id, and its `record`."""

    recommendations: DataFrame
    exposure: DataFrame
    metrics: DataFrame
    producers: DataFrame | None


@dataclass(frozen=True)
class Sweep(_Reported):
    """`table` has a row for each method, k and alpha, and a column for each metric."""

    table: pd.DataFrame


class FairRec:
    """FairRec on DataFrames. The settings are those of the command line, with underscores.

    Each method takes as `data` a fitted ALSModel, a pair of factor DataFrames, a DataFrame with a `score` column,
    or a DataFrame of interactions. Any input can also be named, as a DataFrame or a path: `interactions`,
    `customer_factors`, `product_factors`, `scores`, `score_matrix`, `customer_locations`, `product_locations`,
    `catalog`, `audience`, `exclude`. The session is that of the DataFrames, else `spark`, else the active one.
    """

    def __init__(self, k: int = 10, alpha: float | None = None, **settings: Any) -> None:
        self._values = {"k": k, **({} if alpha is None else {"alpha": alpha}), **settings}
        make_settings(self._values)

    def recommend(self, data: Any = None, *, spark: SparkSession | None = None, **inputs: Any) -> Recommendations:
        """Make and audit the lists, writing no table. Raises `GuaranteeError` if the audit fails."""
        return self._lists(self._start(data, spark, inputs, writes=False), "evaluate")

    def publish(self, data: Any = None, *, spark: SparkSession | None = None, **inputs: Any) -> Recommendations:
        """What `fairrec run` does: make and audit the lists, and publish them under `out`."""
        if not self._values.get("out"):
            raise InputError("publish needs the setting out: a folder, a URI or table:catalog.schema.")
        return self._lists(self._start(data, spark, inputs, writes=True), "publish")

    def sweep(self, data: Any = None, *, spark: SparkSession | None = None, **inputs: Any) -> Sweep:
        """Measure every combination of the settings `alphas`, `ks` and `methods`; stored only if `out` is set."""
        job = self._start(data, spark, inputs, writes=bool(self._values.get("out")), sweeps=True)

        import pandas as pd

        from fairrec_spark.pipeline.sweep import sweep

        job.execute(sweep, "swept")
        return Sweep(job.record.as_json(), self._finish(job), pd.DataFrame(job.record.sweep))

    def _start(self, data: Any, spark: Any, inputs: dict[str, Any], writes: bool, sweeps: bool = False) -> Job:
        require_spark()
        from pyspark.sql import SparkSession

        from fairrec_spark.io.readers.inputs import prepare
        from fairrec_spark.io.tables.names import resolve_out
        from fairrec_spark.io.tables.opening import open_output
        from fairrec_spark.pipeline.job import Job
        from fairrec_spark.pipeline.progress import Progress
        from fairrec_spark.published.deliver import check_targets

        given = _named(data, inputs)
        labels = {name: source if isinstance(source, str) else "a DataFrame" for name, source in given.items()}
        settings = make_settings(merge(self._values, labels))
        sources = {name: given.get(name, source) for name, source in settings.sources.items()}
        check_sources(settings, sweeps)
        check_targets(settings)
        if settings.export and not writes:
            raise InputError("export writes the published lists, so it needs publish and out.")
        sessions = [source.sparkSession for source in given.values() if not isinstance(source, str)]
        if not (spark := next(iter(sessions), spark or SparkSession.getActiveSession())):
            raise InputError("There is no active Spark session. Start one, or pass it as spark=.")
        if settings.out:
            settings = settings.replace(out=resolve_out(settings.out, is_local=False))
        openers = {name: prepare(name, source, settings, must_be_local=False) for name, source in sources.items()}
        return Job(spark, settings, openers, open_output(spark, str(settings.out)) if writes else None, Progress())

    def _lists(self, job: Job, until: str) -> Recommendations:
        from fairrec_spark.pipeline.run import run
        from fairrec_spark.published.history import STAGES, lists_of

        tables = job.execute(partial(run, until=until), STAGES.get(until, "published"))
        assert tables
        lists, exposure, metrics = (
            rows.frame(job.steps.spark) for rows in (tables.recommendations, tables.exposure, tables.metrics)
        )
        if job.output:
            lists = lists_of(job.output, job.record).drop("campaign", "run_date", "run_id")
        page, producers = self._finish(job), tables.producers and tables.producers.frame(job.steps.spark)
        return Recommendations(job.record.as_json(), page, lists, exposure, metrics, producers)

    def _finish(self, job: Job) -> Callable[[], str]:
        from fairrec_spark.published import deliver

        deliver.write_files(job.steps.spark, job.output, job.settings, job.record)
        for message in job.record.warnings:
            warnings.warn(message, FairRecWarning, stacklevel=4)
        return partial(deliver.page_of, job.output, job.record)


def _named(data: Any, inputs: dict[str, Any]) -> dict[str, Any]:
    """All the inputs by name."""
    if unknown := inputs.keys() - set(SOURCES):
        raise InputError(f"{min(unknown)} is not an input. Use {', '.join(SOURCES)}; settings go to FairRec(...).")
    found: dict[str, Any] = {}
    if hasattr(type(data), "userFactors"):
        data = data.userFactors, data.itemFactors
    if isinstance(data, tuple) and len(data) == 2:
        found = {"customer_factors": data[0], "product_factors": data[1]}
    elif data is not None:
        has_scores = "score" in (str(column).lower() for column in getattr(data, "columns", ()))
        found = {"scores" if has_scores else "interactions": data}
    if twice := found.keys() & inputs.keys():
        raise InputError(f"{min(twice)} was given twice: as the first argument and by name. Name every input.")
    named = {
        name: os.fspath(s) if isinstance(s, os.PathLike) else s for name, s in (found | inputs).items() if s is not None
    }
    for name, source in named.items():
        if not (isinstance(source, str) or hasattr(type(source), "sparkSession")):
            raise InputError(
                f"{name} is a {type(source).__name__}. Use a Spark DataFrame or a path; arrays go to allocate()."
            )
    return named
