"""`fairrec init`: look at files, and write the settings that read them."""

from __future__ import annotations

import datetime
import os
import shlex
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace

from pyspark.sql import SparkSession

from fairrec_spark.api.call import Call, Values
from fairrec_spark.api.results import Result
from fairrec_spark.errors import InputError
from fairrec_spark.init.choices import Choices
from fairrec_spark.init.draft import draft
from fairrec_spark.inputs import Preview, is_remote, local_files, preview, refuse_unfinished_folder
from fairrec_spark.io.storage import check_writable, has_scheme
from fairrec_spark.settings import FileSettings, make_settings
from fairrec_spark.stats.input_stats import suited_run_date


def init(values: Values, sources: Sequence[str], target: str) -> Result:
    path = os.path.expanduser(target)
    if os.path.lexists(path) or has_scheme(path):
        raise InputError(f"{target} exists or is not local, and was left alone. Name a new file with --config.")
    check_writable(path)
    # A run takes paths from the folder in which it starts, so a file that lies elsewhere gets whole ones.
    is_here = os.path.dirname(os.path.abspath(path)) == os.getcwd()

    def located(source: str) -> str:
        path = source if is_remote(source) else os.path.expanduser(source)
        return path if is_here or is_remote(path) else os.path.abspath(path)

    settings = make_settings(values)
    roles = {located(source): name for name, source in settings.sources.named.items()}
    others = [each for each in map(located, sources) if each not in roles]
    is_any_remote = any(map(is_remote, (*others, *roles)))
    with Call("init", values).session(settings) if is_any_remote else nullcontext() as spark:
        previews = _previews(others, roles, settings.files, spark)
    choices = draft(previews, settings.files.model_dump(exclude_unset=True), roles)
    os.makedirs(os.path.dirname(os.path.abspath(path)), exist_ok=True)
    with open(path, "x", encoding="utf-8") as file:
        file.write(choices.as_toml())
    to_choose = [" ".join(str(question).split()) for question in choices.open]
    found = {"config": target, "settings": choices.values, "unsure": choices.notes, "to_choose": to_choose}
    then = "Settle each CHOOSE in it, and then run:" if choices.open else "Next:"
    commands = (f"  {each}" for each in _next_commands(target, choices))
    return Result(found, "\n".join([*choices.as_lines(), "", f"Wrote {target}. {then}", "", *commands]))


def _previews(
    sources: Sequence[str], roles: Mapping[str, str], files: FileSettings, spark: SparkSession | None
) -> list[Preview]:
    """Read the first rows of every input. One whose role is given stays whole, whatever its files hold."""
    for source in (*sources, *roles):
        refuse_unfinished_folder(source)
    given = [max(preview([source], files, spark), key=lambda each: len(each.rows)) for source in roles]
    paths = {os.path.abspath(path) for source in roles for path in (source, *local_files(source))}
    others = [each for each in preview(sources, files, spark) if os.path.abspath(each.source) not in paths]
    return [*others, *(replace(each, source=source) for each, source in zip(given, roles, strict=True))]


def _next_commands(config: str, choices: Choices) -> list[str]:
    """Write the commands of the first night. Old orders get a run date that suits them."""
    today = datetime.datetime.now(datetime.timezone.utc).date()
    date = suited_run_date(choices.newest_order, today) if choices.newest_order else today
    flags = f"--config {shlex.quote(config)}" + ("" if date == today else f" --run-date {date}")
    return [f"fairrec run {flags}", f"fairrec export {flags} --export mail.csv"]
