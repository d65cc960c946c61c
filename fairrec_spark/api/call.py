"""One call of a method of `FairRec`: its settings, its inputs, its session and its output."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

from fairrec_spark.errors import InputError
from fairrec_spark.extras import require_spark
from fairrec_spark.io.session.kinds import active_session, launches_here, starts_here
from fairrec_spark.io.tables.names import resolve_out
from fairrec_spark.io.tables.output import Output
from fairrec_spark.progress.log import Progress
from fairrec_spark.published.deliver import check_targets
from fairrec_spark.settings import Settings, make_settings
from fairrec_spark.settings.keywords import as_keywords

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, SparkSession

    from fairrec_spark.inputs import Opener

Values = dict[str, Any]  # options by their flat names
A_FRAME = "a DataFrame"  # what the settings say in place of an input's path
RECHECKED = ("interactions", "orders", "catalog", "audience", "exclude", "suppress")  # the inputs of a recheck


@dataclass(frozen=True)
class Call:
    command: str
    values: Values
    frames: Mapping[str, DataFrame] = field(default_factory=dict)  # the inputs that are no paths
    spark: SparkSession | None = None  # the caller's
    from_python: bool = False  # Then messages name keywords and not flags, and no session is started.

    @cached_property
    def settings(self) -> Settings:
        values = self.values | dict.fromkeys(self.frames, A_FRAME)
        return make_settings(values, command=self.command, from_python=self.from_python)

    @cached_property
    def progress(self) -> Progress:
        return Progress(as_keywords if self.from_python else str)

    def summary(self, *paragraphs: str) -> str:
        """Join the lines of a result's text, in the caller's words."""
        return self.progress.wording("\n".join(paragraphs).rstrip("\n"))

    def is_local(self, settings: Settings) -> bool:
        """Tell whether a path without a scheme must be on this machine."""
        return not self.from_python and starts_here(settings.session)

    def may_skip_spark(self, settings: Settings) -> bool:
        """Tell whether there is no session yet, so that a lookup gains by reading the tables itself."""
        return self.spark is None and launches_here(settings.session)

    def session(self, settings: Settings, for_run: bool = False) -> AbstractContextManager[SparkSession]:
        """Lend the caller's session or the active one. Only the command line starts its own."""
        if not self.from_python:
            require_spark()
            from fairrec_spark.api.session import own_session

            return own_session(settings, self.progress, for_run)
        spark = self.spark or active_session()
        if not spark:
            raise InputError("There is no active Spark session. Start one, or pass it as spark=.")
        return nullcontext(spark)

    def openers(self, settings: Settings) -> dict[str, Opener]:
        """Check the inputs as far as that needs no session."""
        require_spark()
        from fairrec_spark.inputs import open_inputs

        must_be_local = self.is_local(settings)
        sources = {name: self.frames.get(name, path) for name, path in settings.sources.named.items()}
        if settings.command == "measure" and settings.request.mail_events:
            sources["mail_events"] = self.frames.get("mail_events", settings.request.mail_events)
        return open_inputs(sources, settings, must_be_local)

    def for_export(self, settings: Settings) -> dict[str, str | DataFrame]:
        """Name the inputs that an export reads again."""
        names = set(RECHECKED) if settings.export.recheck else set()
        if settings.export.export_audience_cols:
            names.add("audience")
        if self.command == "export":
            names.add("suppress")
        return {name: self.frames.get(name, path) for name, path in settings.sources.named.items() if name in names}

    def resolved(self, settings: Settings) -> Settings:
        """Check `out` and the files to write, and spell `out` as Spark needs it."""
        out = settings.output.out and resolve_out(settings.output.out, self.is_local(settings))
        check_targets(settings)
        return settings.replace(out=out)

    @contextmanager
    def output(self, settings: Settings, for_run: bool = False) -> Iterator[Output]:
        if not settings.output.out:
            raise InputError("Name the output with --out: a folder, a URI or table:catalog.schema.")
        resolved = self.resolved(settings)
        with self.session(settings, for_run) as spark:
            from fairrec_spark.io.tables.opening import open_output

            yield open_output(spark, str(resolved.output.out))
