"""What each subcommand does. Each returns its result and the text that describes it."""

from __future__ import annotations

import logging
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from functools import partial
from pathlib import Path
from typing import Any

from fairrec_spark.cache import cache_folder
from fairrec_spark.cli import warm_up
from fairrec_spark.errors import GuaranteeError, InputError
from fairrec_spark.io import storage
from fairrec_spark.io.readers import inputs
from fairrec_spark.io.session import classes
from fairrec_spark.io.session.jars import check_java, delta_jars
from fairrec_spark.io.session.start import JVM, SHORT_JOB, launches_here, session, starts_here
from fairrec_spark.io.tables import Output, resolve_out
from fairrec_spark.pipeline.progress import Progress
from fairrec_spark.published import deliver, history
from fairrec_spark.report import text
from fairrec_spark.settings import SOURCES, Settings, check_sources, make_settings, merge

log = logging.getLogger(__name__)

Values = dict[str, Any]
Outcome = tuple[dict[str, Any], str]


@contextmanager
def _opened(settings: Settings, progress: Progress | None = None, for_run: bool = False) -> Iterator[Output]:
    """The output, on a session."""
    if not settings.out:
        raise InputError("Name the output with --out: a folder, a URI or table:catalog.schema.")
    deliver.check_targets(settings)
    out = resolve_out(settings.out, starts_here(settings))
    with ExitStack() as stack:
        with (progress or Progress()).step("start", "Starting Spark"):
            warms_up = for_run and launches_here(settings)
            with warm_up.loading_kernels() if warms_up else nullcontext():
                spark = stack.enter_context(session(settings))
        if warms_up:
            stack.enter_context(warm_up.starting_workers(spark, draws=bool(settings.report)))
        yield Output(spark, out)


def _openers(settings: Settings) -> dict[str, inputs.Opener]:
    given = {name: getattr(settings, name) for name in SOURCES if getattr(settings, name)}
    check_sources(settings, set(given))
    return {name: inputs.prepare(name, source, settings, starts_here(settings)) for name, source in given.items()}


def run(values: Values, command: str) -> Outcome:
    """`run`, `sweep`, or one stage. A stage after `train` continues the campaign's unfinished run."""
    settings, progress = make_settings(values), Progress()
    continues = command not in ("run", "sweep", "train")
    openers = None if continues and not any(getattr(settings, name) for name in SOURCES) else _openers(settings)
    with _opened(settings, progress, for_run=True) as output:
        from fairrec_spark.pipeline.job import Job  # Bad input is refused before the slow imports.
        from fairrec_spark.pipeline.run import run
        from fairrec_spark.pipeline.sweep import sweep

        last = history.unfinished(output, settings) if continues else None
        if last and openers is None:
            settings = make_settings(merge(last.settings, values) | {"run_date": last.run_date})
        elif openers is None:
            raise InputError(
                f"Campaign {settings.campaign!r} has no unfinished run. Start with `fairrec train`, or give the inputs."
            )
        # Only a run that rests between two stages hands on its id.
        rests = (
            last
            and last.run_date == (settings.run_date or history.now().date())
            and last.status in history.STAGES.values()
        )
        job = Job(
            output.spark,
            settings,
            openers or _openers(settings),
            output,
            progress,
            last.run_id if last and rests else None,
        )
        record, until = job.record, "publish" if command == "run" else command
        record.staged = command not in ("run", "sweep")
        try:
            if command == "sweep":
                job.execute(sweep, "swept")
            else:
                job.execute(partial(run, until=until), history.STAGES.get(until, "published"))
        except GuaranteeError:
            deliver.write_files(output.spark, output, settings, record)
            raise
        written = deliver.write_files(output.spark, output, settings, record)
    return record.as_json(), "\n".join([(text.sweep_summary if command == "sweep" else text.summary)(record), *written])


def status(values: Values, _: str) -> Outcome:
    settings = make_settings(values).replace(export=None, report=None)
    date = settings.run_date or history.now().date()
    with _opened(settings) as output:
        record = history.published_run(output, settings.campaign, date)
        latest = history.latest_run(output, settings.campaign, date)
    found = {
        "campaign": settings.campaign,
        "run_date": date.isoformat(),
        "published": record is not None,
        "run_id": record and record.run_id,
        "recommendations": record and record.recommendations,
        "audit_passed": record and record.findings.passed,
        "latest_run": latest and latest.model_dump(include={"run_id", "status", "error"}),
    }
    return found, text.status(found)


def demo(values: Values, _: str) -> Outcome:
    from fairrec_spark.cli.demo import write_marketplace

    out = values.get("out", "fairrec-demo")
    is_folder = not (out.startswith("table:") or storage.has_scheme(out))
    folder = Path(resolve_out(out, is_local=True) if is_folder else tempfile.mkdtemp(prefix="fairrec-demo-"))
    defaults = {"out": out, "campaign": "demo", "report": str(folder / "report.html"), "spark_conf": SHORT_JOB}
    defaults |= {"rank": 12, "iterations": 5}  # enough for its ten kinds of product
    today = make_settings(values).run_date or history.now().date()
    return run(merge(defaults | write_marketplace(folder / "demo-input", today), values), "run")


def deliver_file(values: Values, command: str) -> Outcome:
    """`report` or `export`, for a run that is already there."""
    settings = make_settings({command: {"report": "report.html", "export": "recommendations.csv"}[command]} | values)
    settings = settings.replace(**{"export" if command == "report" else "report": None})
    with _opened(settings) as output:
        record = history.find(output, settings)
        if command == "export" and record.status != "published":
            raise InputError(f"Run {record.run_id} has status {record.status}, so it has no lists to export.")
        return record.as_json(), "\n".join(deliver.write_files(output.spark, output, settings, record))


def explain(values: Values, _: str) -> Outcome:
    from fairrec_spark.published.explain import explain

    settings = make_settings(values).replace(export=None, report=None)
    if sum(map(bool, (settings.customer, settings.product, settings.producer))) != 1:
        raise InputError("Give exactly one of --customer, --product and --producer.")
    with _opened(settings) as output:
        found = explain(output, history.find(output, settings), settings)
    return found, text.explanation(found)


def prune(values: Values, _: str) -> Outcome:
    from fairrec_spark.published.prune import prune

    settings = make_settings(values).replace(export=None, report=None)
    with _opened(settings) as output:
        done = prune(output, settings)
    return done, text.pruning(done)


def setup(values: Values, _: str) -> Outcome:
    """Run the demo in a temporary folder. That fetches the jars, compiles the kernels and loads the classes."""
    settings = make_settings(values)
    if not launches_here(settings):
        raise InputError("setup is for the local Spark that fairrec starts. Run it without a session or a master.")
    archive = classes.archive_path(check_java(), delta_jars(settings))
    with classes.archiving(archive) as option, tempfile.TemporaryDirectory(prefix="fairrec-setup-") as scratch:
        conf = settings.spark_conf | {JVM: f"{settings.spark_conf.get(JVM, SHORT_JOB[JVM])} {option}"}
        demo(settings.group("spark") | {"out": scratch, "spark_conf": conf}, "demo")
        log.info("Archiving Java's classes")
    if not archive.exists():
        return {
            "archive": None
        }, "The jars and the kernels are ready. Java made no class archive; Spark's log says why."
    return {"archive": str(archive)}, f"The jars, the kernels and the class archive are ready in {cache_folder()}."


def jars(values: Values, _: str) -> Outcome:
    check_java()
    found = [str(jar) for jar in delta_jars(make_settings(values))]
    return {"jars": found}, ",".join(found)
