"""The DataFrame interface, on the caller's session."""

from __future__ import annotations

import datetime
import os
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, Literal, NoReturn, TypedDict

from fairrec_spark.commands import lookups, making
from fairrec_spark.commands.call import Call
from fairrec_spark.commands.export import export as export_night
from fairrec_spark.errors import FairRecError, FairRecWarning, InputError
from fairrec_spark.extras import require_spark
from fairrec_spark.io.session.kinds import active_session, launches_here
from fairrec_spark.limits import AuditMode, Method
from fairrec_spark.progress.log import Progress
from fairrec_spark.published import deliver, history
from fairrec_spark.report import text
from fairrec_spark.results import (
    Erasure,
    Explanation,
    Export,
    Measurement,
    Pruning,
    Recommendations,
    Report,
    Statement,
    Status,
    Sweep,
    Tuning,
    Withdrawal,
)
from fairrec_spark.settings import OPTIONS, SOURCES, Settings, make_settings, merge, read_config, refuse_open_questions
from fairrec_spark.settings.keywords import as_keywords

if TYPE_CHECKING:
    from pyspark.ml.recommendation import ALSModel
    from pyspark.sql import DataFrame, SparkSession
    from typing_extensions import Unpack

    InputSource = DataFrame | str | os.PathLike[str] | None
    Data = ALSModel | tuple[InputSource, InputSource] | InputSource

Place = str | os.PathLike[str]
ColumnName = str | int  # a name, a position from 1, or "=" and a SQL expression
Names = str | Sequence[str]
Date = str | datetime.date
OF_THE_SHELL = (
    "json",
    "spark_conf",
    "delta_jars",
    "maven_repository",
)  # keys of a settings file that Python has no use for


class NamedInputs(TypedDict, total=False):
    """The inputs that the methods of `FairRec` take by name."""

    interactions: InputSource
    orders: InputSource
    customer_factors: InputSource
    product_factors: InputSource
    scores: InputSource
    score_matrix: InputSource
    customer_locations: InputSource
    product_locations: InputSource
    catalog: InputSource
    audience: InputSource
    exclude: InputSource
    preferred: InputSource
    suppress: InputSource


class FairRec:
    """Fair recommendations on Spark DataFrames.

    Here both customers like the mug best, and the floor gives the lamp to the one whose turn is second:

    >>> scores = spark.createDataFrame(
    ...     [("a", "mug", 3), ("a", "lamp", 1), ("b", "mug", 3), ("b", "lamp", 2)],
    ...     ["customer_id", "product_id", "score"],
    ... )
    >>> lists = FairRec(k=1, alpha=1, order="id").recommend(scores).recommendations
    >>> sorted((row.customer_id, row.product_id) for row in lists.collect())
    [('a', 'mug'), ('b', 'lamp')]

    The keywords are the options of the command line, with underscores. `k` is the length of a list, and `alpha`
    (0.5 unless given) the floor, as a share of an even split of all slots. A bad value raises `InputError` at once.

    Args:
    """

    def __init__(
        self,
        k: int = 10,
        alpha: float | None = None,
        *,
        # Inputs
        interactions: Place | None = None,
        orders: Place | None = None,
        customer_factors: Place | None = None,
        product_factors: Place | None = None,
        scores: Place | None = None,
        score_matrix: Place | None = None,
        customer_locations: Place | None = None,
        product_locations: Place | None = None,
        catalog: Place | None = None,
        audience: Place | None = None,
        exclude: Place | None = None,
        preferred: Place | None = None,
        suppress: Place | None = None,
        # Columns
        customer_col: ColumnName | None = None,
        product_col: ColumnName | None = None,
        value_col: ColumnName | None = None,
        time_col: ColumnName | None = None,
        event_col: ColumnName | None = None,
        order_col: ColumnName | None = None,
        orders_id_col: ColumnName | None = None,
        line_id_col: ColumnName | None = None,
        version_col: ColumnName | None = None,
        interactions_where: str | None = None,
        catalog_id_col: ColumnName | None = None,
        parent_col: ColumnName | None = None,
        producer_col: ColumnName | None = None,
        name_col: ColumnName | None = None,
        category_col: ColumnName | None = None,
        min_exposure_col: ColumnName | None = None,
        max_exposure_col: ColumnName | None = None,
        boost_col: ColumnName | None = None,
        text_cols: Names | None = None,
        catalog_where: str | None = None,
        audience_id_col: ColumnName | None = None,
        audience_where: str | None = None,
        address_col: ColumnName | None = None,
        suppress_id_col: ColumnName | None = None,
        # Files
        sheet: str | None = None,
        header: bool | None = None,
        encoding: str | None = None,
        delimiter: str | None = None,
        decimal: Literal["auto", "point", "comma"] = "auto",
        time_format: str | None = None,
        ids: Literal["tidy", "exact"] = "tidy",
        max_unreadable: float = 0.05,
        factors_run: str | None = None,
        # History
        event_weights: str | Mapping[str, float] | None = None,
        combine: Literal["auto", "sum", "mean", "max"] = "auto",
        seen_events: Names | None = None,
        seen_where: str | None = None,
        seen_days: int | None = None,
        include_seen: bool = False,
        buy_again: int | None = None,
        buy_again_after_days: int = 7,
        time_zone: str | None = None,
        no_repeat_days: int = 0,
        no_repeat_campaigns: Names | None = None,
        # Scores
        missing_pairs: Literal["zero", "ineligible"] = "zero",
        min_distance: float = 0.01,
        transform: Literal["none", "sigmoid", "exp"] = "none",
        # Training
        feedback: Literal["implicit", "explicit"] | None = None,
        rank: int = 32,
        iterations: int = 10,
        regularization: float = 0.1,
        confidence: float = 2.0,
        nonnegative: bool = False,
        half_life_days: float | None = None,
        trend: float = 0.0,
        popularity: float = 0.0,
        als_blocks: int | None = None,
        retrain_days: int | None = None,
        holdout: float = 0.0,
        holdout_days: int | None = None,
        checkpoint_dir: Place | None = None,
        # Rules
        eligible_where: str | None = None,
        floor_where: str | None = None,
        floor_by: Literal["product", "producer"] = "product",
        floor_nights: int | None = None,
        position_weights: str | Sequence[float] | None = None,
        max_per_producer: int | None = None,
        max_per_category: int | None = None,
        # Experiment
        slice: str | None = None,
        slice_salt: str = "",
        # Allocation
        seed: int = 0,
        min_utility: float | None = None,
        method: Method = "fairrec",
        repair: bool = True,
        audit: AuditMode = "auto",
        order: Literal["shuffled", "id"] = "shuffled",
        spares: int = 3,
        publish_anyway: bool = False,
        mlflow_experiment: str | None = None,
        # Guards
        max_change: float | None = None,
        max_age_days: int | None = None,
        accept_change: bool = False,
        # Sweep
        alphas: str | Sequence[float] | None = None,
        ks: str | Sequence[int] | None = None,
        methods: str | Sequence[Method] | None = None,
        # Tune
        save: Place | None = None,
        # Measure
        against: str | None = None,
        days: int = 7,
        sent_at: str | datetime.time | None = None,
        revenue_col: ColumnName | None = None,
        first_date: str | datetime.date | None = None,
        last_date: str | datetime.date | None = None,
        # Output
        out: Place | None = None,
        report: Place | None = None,
        dry_run: bool = False,
        campaign: str = "default",
        run_date: str | datetime.date | None = None,
        # Export
        export: Place | None = None,
        export_layout: Literal["long", "wide", "contacts"] = "long",
        export_cols: Names | None = None,
        export_audience_cols: Names | None = None,
        export_id_col: str = "customer_id",
        export_blank: str | None = None,
        export_max_mb: float | None = None,
        export_raw: bool = False,
        recheck: bool = True,
        # Spark
        partitions: int | None = None,
        memory_budget: int = 512,
        **others: NoReturn,  # so that a misspelt keyword fails a type check, and gets a suggestion at run time
    ) -> None:
        passed = locals()
        self._config: str | None = None
        defaults = {"k": 10, "alpha": None, **(FairRec.__init__.__kwdefaults__ or {})}
        self._values: dict[str, Any] = {**others} | {
            name: passed[name]
            for name, default in defaults.items()
            if type(passed[name]) is not type(default) or passed[name] != default
        }
        with _in_keywords():
            make_settings(self._values)

    @classmethod
    def from_config(cls, path: Place, **overrides: Any) -> FairRec:
        """Take the settings of a TOML file, as `--config` does. Keywords win, and None unsets one of the file's."""
        with _in_keywords():
            in_file = {key: value for key, value in read_config(os.fspath(path)).items() if key not in OF_THE_SHELL}
            values = {key: value for key, value in merge(in_file, overrides).items() if value is not None}
            make_settings(values)
        made = cls()
        made._config = os.fspath(path)
        made._values = values
        return made

    def recommend(
        self, data: Data = None, *, spark: SparkSession | None = None, **inputs: Unpack[NamedInputs]
    ) -> Recommendations:
        """Make and audit the lists, and write no table. The working data stays in the driver's memory.

        Args:
            data: A fitted ALSModel, a pair of factor DataFrames, a DataFrame with a `score` column, or a DataFrame
                of interactions. A `score` column holds ratings to train on if `value_col` names it beside an option
                of training, such as `feedback="explicit"`.
            spark: The session, if no input is a DataFrame. By default it is the active one.
            inputs: Any input by name, as a DataFrame or a path, such as `catalog=`, `audience=` or `exclude=`.

        Raises:
            InputError: An input or a setting cannot be used.
            GuaranteeError: The lists failed the audit.
        """
        with _in_keywords():
            done = making.recommend(self._call("evaluate", spark, data, inputs))
        _warn(done.record.warnings)
        return _recommendations(done)

    def publish(
        self, data: Data = None, *, spark: SparkSession | None = None, **inputs: Unpack[NamedInputs]
    ) -> Recommendations:
        """Do what `fairrec run` does: make and audit the lists, and publish them under `out`.

        The arguments and errors are those of `recommend`. With `dry_run`, the lists are returned but not published.
        """
        if not self._values.get("out"):
            raise InputError("publish needs the setting out: a folder, a URI or table:catalog.schema.")
        with _in_keywords():
            done = making.run(self._call("run", spark, data, inputs))
        _warn(done.record.warnings)
        return _recommendations(done)

    def sweep(self, data: Data = None, *, spark: SparkSession | None = None, **inputs: Unpack[NamedInputs]) -> Sweep:
        """Measure every combination of `alphas`, `ks` and `methods`. The results are stored only if `out` is set.

        The arguments are those of `recommend`.

        >>> scores = spark.createDataFrame([(1, 1, 4), (2, 1, 4), (2, 2, 2)], ["customer_id", "product_id", "score"])
        >>> FairRec(k=1, alphas=[0, 1], methods=["fairrec"], order="id").sweep(scores).table.mean_utility.tolist()
        [1.0, 0.75]
        """
        import pandas as pd

        with _in_keywords():
            done = making.sweep(self._call("sweep", spark, data, inputs))
        _warn(done.record.warnings)
        return Sweep(done.record.as_json(), _page(done), pd.DataFrame(done.record.sweep))

    def tune(self, data: Data = None, *, spark: SparkSession | None = None, **inputs: Unpack[NamedInputs]) -> Tuning:
        """Find the `half_life_days`, `trend`, `popularity` and `rank` that sell most. No table is written.

        It needs interactions, `time_col` and `holdout_days`. The arguments are those of `recommend`.
        """
        import pandas as pd

        with _in_keywords():
            done = making.tune(self._call("tune", spark, data, inputs))
        _warn(done.record.warnings)
        tuned = done.record.tuning
        assert tuned
        rows = [
            (name, each.purchases, each.gain.estimate, each.gain.low, each.gain.high, each.repeats)
            for name, each in tuned.lists.items()
        ]
        table = pd.DataFrame(rows, columns=["lists", "purchases", "gain", "low", "high", "repeats"]).dropna(axis=1)
        return Tuning(done.record.as_json(), _page(done), tuned.chosen.model_dump(), table)

    def measure(
        self, data: InputSource = None, *, spark: SparkSession | None = None, **inputs: Unpack[NamedInputs]
    ) -> Measurement:
        """Count what the customers of `campaign` bought in the `days` after its nights, and compare with `against`.

        It needs `out`, where both were published, and `time_col`.

        Args:
            data: The orders, with those from before the first night if you have them.
            spark: The session, if no input is a DataFrame. By default it is the active one.
            inputs: `catalog=`, under `parent_col`.
        """
        if not self._values.get("out"):
            raise InputError("measure needs the setting out, where the lists were published.")
        import pandas as pd

        from fairrec_spark.report.page import measure_page

        with _in_keywords():
            found, _ = making.measure(self._call("measure", spark, None, {"interactions": data, **inputs}))
        _warn(found.warnings)
        record = found.model_dump(mode="json")
        campaigns, differences = (pd.DataFrame.from_dict(record[key], "index") for key in ("campaigns", "differences"))
        return Measurement(record, partial(measure_page, found), found.headline, campaigns, differences)

    def statement(
        self,
        interactions: InputSource = None,
        *,
        first_date: Date | None = None,
        last_date: Date | None = None,
        by: Literal["product", "producer"] | None = None,
        producer: str | int | None = None,
        export: Place | None = None,
        report: Place | None = None,
        spark: SparkSession | None = None,
    ) -> Statement:
        """Add up what each product or producer got on the campaign's published nights.

        With `interactions` and the setting `time_col`, it counts what was bought from the lists. `export` is a CSV
        file, and `report` a page for the one `producer`. The settings of those two names are a run's, and not used.
        """
        from fairrec_spark.commands.statement import statement
        from fairrec_spark.report.statement import summary

        given = _named(None, {"interactions": interactions}, self._values)
        asked = {"first_date": first_date, "last_date": last_date, "by": by, "producer": producer, **given}
        call = self._lookup("statement", _session_of(given.values(), spark), **asked)
        with _in_keywords():
            found, _ = statement(replace(call, values=call.values | {"export": export, "report": report}))
        _warn(found.warnings)
        return Statement(found.as_json(), as_keywords(summary(found)), found.rows.to_pandas(), found.nights)

    def status(self, *, run_date: Date | None = None, spark: SparkSession | None = None) -> Status:
        """Tell whether the campaign's lists for a night are published under `out`: by default, those of today."""
        with _in_keywords():
            found = lookups.status(self._lookup("status", spark, run_date=run_date))
        return Status(found, as_keywords(text.status(found)), found["published"], found["run_id"])

    def explain(
        self,
        *,
        customer: str | int | None = None,
        product: str | int | None = None,
        producer: str | int | None = None,
        run_date: Date | None = None,
        run_id: str | None = None,
        spark: SparkSession | None = None,
    ) -> Explanation:
        """Show what one customer, product or producer got, and why: by default on the latest published night.

        Raises:
            InputError: It got nothing. The message says which options left how many out.
        """
        import pandas as pd

        whom = {"customer": customer, "product": product, "producer": producer}
        with _in_keywords():
            found = lookups.explain(self._lookup("explain", spark, run_date=run_date, run_id=run_id, **whom))
        rows = found.get("list") or found.get("most_shown") or [found]
        return Explanation(found, as_keywords(text.explanation(found)), pd.DataFrame(rows))

    def export(
        self,
        path: Place | None = None,
        *,
        recheck: bool | None = None,
        interactions: InputSource = None,
        orders: InputSource = None,
        catalog: InputSource = None,
        audience: InputSource = None,
        exclude: InputSource = None,
        suppress: InputSource = None,
        run_date: Date | None = None,
        run_id: str | None = None,
        spark: SparkSession | None = None,
    ) -> Export:
        """Write a published night, by default today's, as CSV or JSON lines: to `path`, or to the setting `export`.

        The lists are first checked against the inputs as they are now, unless `recheck` is False. An input that is
        not given is that of the settings, or else of the run, and `suppress` adds to theirs. Pass again what the run
        had as DataFrames.

        Raises:
            InputError: The night is not published, an input cannot be read again, or a guard stopped the export.
        """
        more_suppress = list(_named(None, {"suppress": suppress}, self._values).values())
        given = {"interactions": interactions, "orders": orders, "catalog": catalog, "audience": audience}
        now = _named(None, given | {"exclude": exclude}, self._values)
        spark = _session_of([*more_suppress, *now.values()], spark)
        call = self._lookup("export", spark, export=path, recheck=recheck, run_date=run_date, run_id=run_id, **now)
        with _in_keywords():
            self._refuse_open_questions()
            record, lines, files = export_night(call, more_suppress)
        _warn(call.progress.warnings)
        return Export(record.as_json(), "\n".join(lines), files, record.left_out_of_export or 0)

    def report(
        self,
        path: Place | None = None,
        *,
        run_date: Date | None = None,
        run_id: str | None = None,
        spark: SparkSession | None = None,
    ) -> Report:
        """Draw a run's report, by default of the latest published night. It is written to `path`, or to `report`."""
        with _in_keywords():
            record, page, _ = lookups.report(
                self._lookup("report", spark, report=path, run_date=run_date, run_id=run_id)
            )
        return Report(record.as_json(), lambda: page)

    def withdraw(
        self, run_date: Date | None = None, *, dry_run: bool | None = None, spark: SparkSession | None = None
    ) -> Withdrawal:
        """Take back the campaign's night of `run_date`, or of the setting of that name."""
        with _in_keywords():
            done = lookups.withdraw(self._lookup("withdraw", spark, run_date=run_date, dry_run=dry_run))
        return Withdrawal(done, text.withdrawal(done), done["run_id"])

    def forget(
        self, customers: InputSource = None, *, dry_run: bool | None = None, spark: SparkSession | None = None
    ) -> Erasure:
        """Erase the customers of a DataFrame or a path from every table under `out`, and free the files."""
        given = list(_named(None, {"suppress": customers}, {}).values())
        call = self._lookup("forget", _session_of(given, spark), customers=next(iter(given), None), dry_run=dry_run)
        with _in_keywords():
            done = lookups.forget(call)
        _warn(done["warnings"])
        return Erasure(done, text.erasure(done), done["found"], done["rows"])

    def prune(
        self,
        *,
        keep_days: float | None = None,
        published_before: Date | None = None,
        dry_run: bool | None = None,
        spark: SparkSession | None = None,
    ) -> Pruning:
        """Free the working data that is older than `keep_days` (7), and perhaps the campaign's earlier lists."""
        call = self._lookup("prune", spark, keep_days=keep_days, published_before=published_before, dry_run=dry_run)
        with _in_keywords():
            done = lookups.prune(call)
        return Pruning(done, text.pruning(done), done["stages"], done["nights"])

    def _call(self, command: str, spark: SparkSession | None, data: Any, inputs: Mapping[str, Any]) -> Call:
        require_spark()
        self._refuse_open_questions()
        given = _named(data, inputs, self._values)
        paths = {name: source for name, source in given.items() if isinstance(source, str)}
        frames = {name: source for name, source in given.items() if name not in paths}
        return Call(command, self._values | paths, _CallersSession(_session_of(frames.values(), spark)), frames)

    def _refuse_open_questions(self) -> None:
        if self._config:
            refuse_open_questions(self._config)

    def _lookup(self, command: str, spark: SparkSession | None, **asked: Any) -> Call:
        frames = {name: value for name, value in asked.items() if hasattr(type(value), "sparkSession")}
        values = {name: value for name, value in asked.items() if value is not None and name not in frames}
        return Call(command, self._values | values, _CallersSession(spark), frames)


def _keyword_lines() -> Iterator[str]:
    for name, option in OPTIONS.items():
        when = "if False, " if option.field.default is True else ""
        if name in FairRec.__init__.__annotations__:
            yield f"\n        {name}: {when}{as_keywords(str(option.field.description))}"


FairRec.__doc__ = (FairRec.__doc__ or "").rstrip() + "".join(_keyword_lines())


@dataclass(frozen=True)
class _CallersSession:
    """Lends the caller's session to a command. It starts none."""

    spark: SparkSession | None
    from_python: bool = True

    def is_local(self, settings: Settings) -> bool:
        return False

    def may_skip_spark(self, settings: Settings) -> bool:
        return self.spark is None and launches_here(settings.session)

    def session(self, settings: Settings, progress: Progress, for_run: bool) -> AbstractContextManager[SparkSession]:
        spark = self.spark or active_session()
        if not spark:
            raise InputError("There is no active Spark session. Start one, or pass it as spark=.")
        return nullcontext(spark)


def _session_of(sources: Iterable[Any], otherwise: SparkSession | None) -> SparkSession | None:
    return next((source.sparkSession for source in sources if not isinstance(source, str)), otherwise)


def _warn(messages: Sequence[str]) -> None:
    for message in messages:
        warnings.warn(message, FairRecWarning, stacklevel=3)  # at the line that called the method


def _page(done: making.Finished) -> Callable[[], str]:
    return partial(deliver.page_of, done.output, done.record)


def _recommendations(done: making.Finished) -> Recommendations:
    tables = done.tables
    assert tables
    if done.output and done.record.status == "published":
        lists = history.lists_of(done.output, done.record).drop("campaign", "run_date", "run_id")
    else:
        lists = tables.recommendations.frame(done.spark)
    return Recommendations(
        done.record.as_json(),
        _page(done),
        recommendations=lists,
        exposure=tables.exposure.frame(done.spark),
        metrics=tables.metrics.frame(done.spark),
        producers=tables.producers.frame(done.spark) if tables.producers else None,
    )


@contextmanager
def _in_keywords() -> Iterator[None]:
    try:
        yield
    except FairRecError as error:
        error.args = (as_keywords(str(error)),)
        raise


def _holds_scores(data: Any, others: Mapping[str, Any], values: Mapping[str, Any]) -> bool:
    """Tell a DataFrame of scores from one of interactions, whose ratings may be called `score` too."""
    if "score" not in (str(column).lower() for column in getattr(data, "columns", ())):
        return False
    trains = any(OPTIONS[name].group == "training" for name in values if name in OPTIONS)
    has_history = "interactions" in others or "interactions" in values
    return has_history or not (trains and "value_col" in values)


def _named(data: Any, inputs: Mapping[str, Any], values: Mapping[str, Any]) -> dict[str, Any]:
    """Return all the inputs by name."""
    unknown = inputs.keys() - set(SOURCES)
    if unknown:
        raise InputError(f"{min(unknown)} is not an input. Use {', '.join(SOURCES)}; settings go to FairRec(...).")
    found: dict[str, Any] = {}
    if hasattr(type(data), "userFactors"):
        data = data.userFactors, data.itemFactors
    if isinstance(data, tuple) and len(data) == 2:
        found = {"customer_factors": data[0], "product_factors": data[1]}
    elif data is not None:
        found = {"scores" if _holds_scores(data, inputs, values) else "interactions": data}
    twice = found.keys() & inputs.keys()
    if twice:
        raise InputError(f"{min(twice)} was given twice: as the first argument and by name. Name every input.")
    both = {**found, **inputs}
    named = {name: os.fspath(s) if isinstance(s, os.PathLike) else s for name, s in both.items() if s is not None}
    for name, source in named.items():
        if not (isinstance(source, str) or hasattr(type(source), "sparkSession")):
            raise InputError(
                f"{name} is a {type(source).__name__}. Use a Spark DataFrame or a path; arrays go to allocate()."
            )
    return named
