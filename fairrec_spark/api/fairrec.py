"""`FairRec`: the options as keywords, and a method for each command. The command line calls the same methods."""

from __future__ import annotations

import datetime
import os
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from typing import TYPE_CHECKING, Any, Literal, NoReturn, TypedDict, TypeVar

from fairrec_spark.api import lookups, runs
from fairrec_spark.api.call import Call, Values
from fairrec_spark.api.export import export
from fairrec_spark.api.results import (
    Erasure,
    Explanation,
    Export,
    Measurement,
    Pruning,
    Recommendations,
    Report,
    Result,
    Statement,
    Status,
    Sweep,
    Tuning,
    Withdrawal,
)
from fairrec_spark.errors import FairRecError, FairRecWarning, InputError
from fairrec_spark.limits import AuditMode, Method
from fairrec_spark.settings import OPTIONS, SOURCES, Config, load_config, make_settings, merge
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
Answer = TypeVar("Answer", bound=Result)

OF_THE_SHELL = ("json", "spark_conf", "delta_jars", "maven_repository")  # keys of a settings file
DESPITE_QUESTIONS = ("status", "explain", "report", "withdraw", "forget", "prune")  # which mail nobody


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

    The keywords are the options of the command line, with underscores. `k` is the length of a list, and `alpha`
    (0.5 unless given) the floor, as a share of an even split of all slots. A bad value raises `InputError` at once.

    Examples:
        Both customers like the mug best, and the floor gives the lamp to the one whose turn is second:

        >>> scores = spark.createDataFrame(
        ...     [("a", "mug", 3), ("a", "lamp", 1), ("b", "mug", 3), ("b", "lamp", 2)],
        ...     ["customer_id", "product_id", "score"],
        ... )
        >>> lists = FairRec(k=1, alpha=1, order="id").recommend(scores).recommendations
        >>> sorted((row.customer_id, row.product_id) for row in lists.collect())
        [('a', 'mug'), ('b', 'lamp')]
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
        rank: int | Literal["auto"] = "auto",
        iterations: int = 10,
        regularization: float = 0.1,
        confidence: float = 2.0,
        nonnegative: bool = False,
        half_life_days: float | Literal["auto", "none"] | None = "auto",
        trend: float | Literal["auto"] = "auto",
        popularity: float | Literal["auto"] = "auto",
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
        control: float = 0.0,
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
        mail_events: Place | None = None,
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
        self._config: Config | None = None
        self._from_python = True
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
        """Take the settings of a TOML file, as `--config` does.

        Args:
            path: The file, such as the one that `fairrec init` writes.
            overrides: Keywords that win over the file's. None unsets one.

        Example:
            `FairRec.from_config("fairrec.toml", k=5).publish()`
        """
        with _in_keywords():
            config = load_config(os.fspath(path))
            in_file = {key: value for key, value in config.values.items() if key not in OF_THE_SHELL}
            merged = merge(in_file, overrides)
            values = {key: value for key, value in merged.items() if value is not None or key == "half_life_days"}
            make_settings(values)
        return cls._of(values, config, from_python=True)

    @classmethod
    def _of(cls, values: Values, config: Config | None = None, from_python: bool = False) -> FairRec:
        """Make one of checked values. That of the command line starts its own session, and speaks of flags."""
        made = cls()
        made._values = values
        made._config = config
        made._from_python = from_python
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

        Example:
            `FairRec(k=10).recommend(orders, catalog=products).recommendations.show()`
        """
        return self._perform(runs.recommend, "evaluate", spark, _named(data, inputs, self._values))

    def publish(
        self, data: Data = None, *, spark: SparkSession | None = None, **inputs: Unpack[NamedInputs]
    ) -> Recommendations:
        """Do what `fairrec run` does: make and audit the lists, and publish them under `out`.

        The arguments and errors are those of `recommend`. With `dry_run`, the lists are returned but not published.

        Example:
            `FairRec(out="table:main.fairrec", time_col="date").publish(orders, audience=subscribers)`
        """
        if self._from_python and not self._values.get("out"):
            raise InputError("publish needs the setting out: a folder, a URI or table:catalog.schema.")
        return self._perform(runs.run, "run", spark, _named(data, inputs, self._values))

    def _run_until(self, stage: str) -> Result:
        """Run as far as a stage, which only the command line does."""
        return self._perform(runs.run, stage, None)

    def sweep(self, data: Data = None, *, spark: SparkSession | None = None, **inputs: Unpack[NamedInputs]) -> Sweep:
        """Measure every combination of `alphas`, `ks` and `methods`. The results are stored only if `out` is set.

        The arguments are those of `recommend`.

        Examples:
            >>> rows = [(1, 1, 4), (2, 1, 4), (2, 2, 2)]
            >>> scores = spark.createDataFrame(rows, ["customer_id", "product_id", "score"])
            >>> FairRec(k=1, alphas=[0, 1], methods=["fairrec"], order="id").sweep(scores).table.mean_utility.tolist()
            [1.0, 0.75]
        """
        return self._perform(runs.sweep, "sweep", spark, _named(data, inputs, self._values))

    def tune(self, data: Data = None, *, spark: SparkSession | None = None, **inputs: Unpack[NamedInputs]) -> Tuning:
        """Find the `half_life_days`, `trend`, `popularity` and `rank` that sell most. No table is written.

        It needs interactions, `time_col` and `holdout_days`. The arguments are those of `recommend`.

        Example:
            `FairRec(time_col="date", holdout_days=30).tune(orders).settings`
        """
        return self._perform(runs.tune, "tune", spark, _named(data, inputs, self._values))

    def measure(
        self,
        data: InputSource = None,
        *,
        mail_events: InputSource = None,
        spark: SparkSession | None = None,
        **inputs: Unpack[NamedInputs],
    ) -> Measurement:
        """Count what the mails of `campaign` sold, week by week, and compare with `against` or its control group.

        It needs `out`, where they were published, and `time_col`.

        Args:
            data: The orders, with those from before the first night if you have them.
            mail_events: The mail tool's log.
            spark: The session, if no input is a DataFrame. By default it is the active one.
            inputs: `catalog=` under `parent_col`, and `audience=` if the log has only addresses.

        Example:
            `FairRec(out="lists", campaign="fair", against="plain", time_col="date").measure(orders).headline`
        """
        if self._from_python and not self._values.get("out"):
            raise InputError("measure needs the setting out, where the lists were published.")
        given = _named(None, {"interactions": data, **inputs}, self._values) | _log(mail_events)
        return self._perform(runs.measure, "measure", spark, given)

    def statement(
        self,
        interactions: InputSource = None,
        *,
        mail_events: InputSource = None,
        first_date: Date | None = None,
        last_date: Date | None = None,
        by: Literal["product", "producer"] | None = None,
        producer: str | int | None = None,
        export: Place | None = None,
        report: Place | None = None,
        spark: SparkSession | None = None,
    ) -> Statement:
        """Add up what each product or producer was promised and sent in the campaign's mails.

        With `interactions` and the setting `time_col`, it counts what was bought from the lists. `export` is a CSV
        file, and `report` a page for the one `producer`. The settings of those two names are a run's, and not used.

        Args:
            interactions: The orders, as a DataFrame or a path.
            mail_events: The mail tool's log, for what was delivered, opened and clicked.
            first_date: The first night. By default it is the earliest.
            last_date: The last night. By default it is the latest.
            by: What the table has a row for.
            producer: Only this one's products.

        Example:
            `FairRec(out="lists").statement(first_date="2026-03-01", by="producer").table`
        """
        from fairrec_spark.api.statement import statement

        of_the_run = ("export", "report")
        own = self._of(
            {key: value for key, value in self._values.items() if key not in of_the_run},
            self._config,
            self._from_python,
        )
        given = _named(None, {"interactions": interactions}, self._values) | _log(mail_events)
        asked = {"first_date": first_date, "last_date": last_date, "by": by, "producer": producer}
        return own._perform(statement, "statement", spark, given, export=export, report=report, **asked)

    def status(self, *, run_date: Date | None = None, spark: SparkSession | None = None) -> Status:
        """Tell whether the campaign's lists for a night are published under `out`: by default, those of today.

        Args:
            run_date: The night.
            spark: The session. A local folder or S3 needs none.

        Example:
            `if FairRec(out="lists").status(): ...`
        """
        return self._perform(lookups.status, "status", spark, run_date=run_date)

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

        Args:
            customer: An id. Give exactly one of these three.
            product: An id.
            producer: An id.
            run_date: Another night.
            run_id: Another run, such as a dry one.

        Example:
            `print(FairRec(out="lists").explain(customer="C0042"))`
        """
        whom = {"customer": customer, "product": product, "producer": producer}
        return self._perform(lookups.explain, "explain", spark, {}, run_date=run_date, run_id=run_id, **whom)

    def export(
        self,
        path: Place | None = None,
        *,
        recheck: bool | None = None,
        dry_run: bool | None = None,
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
        """Write a published night, by default today's, to `path` or the setting `export`, and record it as sent.

        That is a .csv or .jsonl file, a .delta folder or `table:NAME`. With `dry_run`, nothing is recorded.

        The lists are first checked against the inputs as they are now, unless `recheck` is False. An input that is
        not given is that of the settings, or else of the run, and `suppress` adds to theirs. Pass again what the run
        had as DataFrames.

        Raises:
            InputError: The night is not published, an input cannot be read again, or a guard stopped the export.

        Example:
            `FairRec(out="lists").export("mail.csv", audience=subscribers).files`
        """
        named = {"interactions": interactions, "orders": orders, "catalog": catalog, "audience": audience}
        given = _named(None, named | {"exclude": exclude}, self._values)
        more_suppress = list(_named(None, {"suppress": suppress}, self._values).values())
        spark = _session_of(more_suppress, spark)
        asked = {"export": path, "recheck": recheck, "dry_run": dry_run, "run_date": run_date, "run_id": run_id}
        return self._perform(lambda call: export(call, more_suppress), "export", spark, given, **asked)

    def report(
        self,
        path: Place | None = None,
        *,
        run_date: Date | None = None,
        run_id: str | None = None,
        spark: SparkSession | None = None,
    ) -> Report:
        """Draw a run's report, by default of the latest published night. It is written to `path`, or to `report`.

        Args:
            path: An HTML file.
            run_date: Another night.
            run_id: Another run, such as a dry one.

        Example:
            `FairRec(out="lists").report("night.html")`
        """
        return self._perform(lookups.report, "report", spark, report=path, run_date=run_date, run_id=run_id)

    def withdraw(
        self, run_date: Date | None = None, *, dry_run: bool | None = None, spark: SparkSession | None = None
    ) -> Withdrawal:
        """Take back the campaign's night of `run_date`, or of the setting of that name.

        Args:
            run_date: The night.
            dry_run: Only say what would go.

        Example:
            `FairRec(out="lists").withdraw("2026-03-01")`
        """
        return self._perform(lookups.withdraw, "withdraw", spark, run_date=run_date, dry_run=dry_run)

    def forget(
        self, customers: InputSource = None, *, dry_run: bool | None = None, spark: SparkSession | None = None
    ) -> Erasure:
        """Erase the customers of a DataFrame or a path from every table under `out`, and free the files.

        Args:
            customers: Their ids. Later runs drop these customers' rows too.
            dry_run: Only say what would go.

        Example:
            `FairRec(out="lists").forget("erased.csv").found`
        """
        given = {} if customers is None else {"customers": _source("customers", customers)}
        return self._perform(lookups.forget, "forget", spark, given, dry_run=dry_run)

    def prune(
        self,
        *,
        keep_days: float | None = None,
        published_before: Date | None = None,
        dry_run: bool | None = None,
        spark: SparkSession | None = None,
    ) -> Pruning:
        """Free the working data that is older than `keep_days` (7), and perhaps the campaign's earlier lists.

        Args:
            keep_days: The age up to which factors and candidates stay.
            published_before: Also delete the lists of the nights before this one.
            dry_run: Only say what would go.

        Example:
            `FairRec(out="lists").prune(keep_days=3)`
        """
        asked = {"keep_days": keep_days, "published_before": published_before, "dry_run": dry_run}
        return self._perform(lookups.prune, "prune", spark, {}, **asked)

    def _perform(
        self,
        work: Callable[[Call], Answer],
        command: str,
        spark: SparkSession | None,
        inputs: Mapping[str, str | DataFrame] | None = None,
        **asked: Any,
    ) -> Answer:
        """Do a command with these settings, under the `inputs` and the options that its method was `asked`."""
        inputs = inputs or {}
        paths = {name: source for name, source in inputs.items() if isinstance(source, str)}
        frames = {name: source for name, source in inputs.items() if not isinstance(source, str)}
        values = self._values | paths | {name: value for name, value in asked.items() if value is not None}
        call = Call(command, values, frames, _session_of(list(frames.values()), spark), self._from_python)
        with _in_keywords() if self._from_python else nullcontext():
            if self._config and command not in DESPITE_QUESTIONS:
                self._config.refuse_open_questions()
            result = work(call)
        for message in call.progress.warnings if self._from_python else ():
            warnings.warn(message, FairRecWarning, stacklevel=3)  # at the line that called the method
        return result


def _keyword_lines() -> Iterator[str]:
    for name, option in OPTIONS.items():
        when = "if False, " if option.field.default is True else ""
        if name in FairRec.__init__.__annotations__:
            yield f"\n        {name}: {when}{as_keywords(str(option.field.description))}"


FairRec.__doc__ = (FairRec.__doc__ or "").rstrip() + "\n\n    Args:" + "".join(_keyword_lines())


def _session_of(sources: Sequence[Any], otherwise: SparkSession | None) -> SparkSession | None:
    return next((source.sparkSession for source in sources if not isinstance(source, str)), otherwise)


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
    return {name: _source(name, source) for name, source in {**found, **inputs}.items() if source is not None}


def _log(mail_events: Any) -> dict[str, str | DataFrame]:
    return {} if mail_events is None else {"mail_events": _source("mail_events", mail_events)}


def _source(name: str, source: Any) -> str | DataFrame:
    if isinstance(source, str | os.PathLike):
        return os.fspath(source)
    if not hasattr(type(source), "sparkSession"):
        raise InputError(
            f"{name} is a {type(source).__name__}. Use a Spark DataFrame or a path; arrays go to allocate()."
        )
    return source
