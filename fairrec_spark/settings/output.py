"""Where the results go, the export, and the session. No reuse key holds these."""

from __future__ import annotations

from typing import Literal

from fairrec_spark.limits import MEMORY_BUDGET
from fairrec_spark.settings.allocation import FAIRREC
from fairrec_spark.settings.kinds import Names, Number, Place, Text, Whole
from fairrec_spark.settings.option import ALS, CATALOG, TIMES, Concern, Need, command, given, option, required

EXPORT = given("export")
# In --export-cols. `list_source` is for a catalog that has a `source` of its own.
OF_THE_SLOT = ("source", "list_source", "because")
COLUMNS = Need(CATALOG.what, lambda run: CATALOG.holds(run) or set(run.value("export_cols")) <= set(OF_THE_SLOT))
LISTS = Need("lists to publish, which sweep and tune do not make", lambda run: run.command not in ("sweep", "tune"))
COMMAND_LINE = Need("the command line", lambda run: not run.from_python)

OWN_SESSION = Need("the command line, as FairRec starts no session", lambda run: not run.from_python)


class OutputSettings(Concern):
    group = "output"

    out: Text | None = option(None, "where the tables are: a folder, a URI or table:catalog.schema")
    report: Place | None = option(
        None, "write the report to this HTML file", command("run", "sweep", "tune", "measure", "evaluate", "publish")
    )
    mlflow_experiment: Text | None = option(
        None, "log the settings, the metrics and the report to this MLflow experiment"
    )
    print_json: bool = option(False, "print the record as JSON, alone, on standard output", COMMAND_LINE, alias="json")
    dry_run: bool = option(False, "go as far as the audit and the report, but publish and export nothing", LISTS)
    publish_anyway: bool = option(False, "publish even if a guarantee failed", LISTS, FAIRREC, group="allocation")

    max_change: Number | None = option(
        None,
        "like 0.3: the share of an input's rows that may be lost or turn unusable (default: 0.5 and 0.25)",
        group="guards",
        ge=0,
    )
    max_age_days: Whole | None = option(
        None,
        "how old the newest interaction may be (default: 14, or twice the year's longest gap)",
        required(TIMES),
        group="guards",
        ge=0,
        le=36_500,
    )
    accept_change: bool = option(
        False, "let this one night through the guards; not for a settings file", group="guards"
    )


class ExportSettings(Concern):
    group = "export"

    export: Place | None = option(
        None, "write the lists to this .csv or .jsonl file, .delta folder or table:NAME", command("run", "publish")
    )
    export_layout: Literal["long", "wide", "contacts"] = option(
        "long", "a row per recommendation, or per customer; contacts is wide with the customer first", EXPORT
    )
    # Without an export it still has an effect: the night keeps the long cells of these columns.
    export_cols: Names | None = option(
        None, "catalog columns to add for each product, like name,url,image; or because, or source", required(COLUMNS)
    )
    export_audience_cols: Names | None = option(
        None, "audience columns to add for each customer, like email,first_name", required(given("audience"))
    )
    export_id_col: Text = option("customer_id", "the name of the customer column", EXPORT)
    export_blank: Text | None = option(None, "the text of cells that would be blank", EXPORT)
    export_max_mb: Number | None = option(None, "split the file between customers at this size", EXPORT, gt=0)
    export_raw: bool = option(False, "for a mail tool: no apostrophe before cells that look like formulas", EXPORT)
    recheck: bool = option(True, "export the lists as published, less only the suppressed", EXPORT)

    @property
    def is_table(self) -> bool:
        return str(self.export).startswith("table:") or str(self.export).lower().rstrip("/").endswith(".delta")

    @property
    def is_json(self) -> bool:
        return self.is_table or str(self.export).lower().endswith(".jsonl")


class SessionSettings(Concern):
    group = "spark"

    partitions: Whole | None = option(
        None, "tasks per stage, raised to keep each under 256 MB (default: from cores and size)", ge=1, le=10_000
    )
    memory_budget: Whole = option(MEMORY_BUDGET, "MB; larger candidate lists or scores stream from disk", ge=0)
    checkpoint_dir: Place | None = option(
        None, "a shared folder, for over 10 iterations on a cluster", ALS, group="training"
    )

    delta_jars: Place | None = option(None, "a folder with Delta's jars (or FAIRREC_DELTA_JARS)", OWN_SESSION)
    maven_repository: Text | None = option(
        None, "a mirror to fetch them from (or FAIRREC_MAVEN_REPOSITORY)", OWN_SESSION
    )
    spark_conf: dict[str, str | bool | int | float] = option(
        {}, "a setting for the session that fairrec starts; may be repeated", OWN_SESSION
    )
