"""`fairrec init`: look at files, and write the settings that read them."""

from __future__ import annotations

import os
import shlex
from collections.abc import Sequence

from fairrec_spark.cli.lookups import Outcome, Values
from fairrec_spark.cli.opening import started
from fairrec_spark.errors import InputError
from fairrec_spark.init.draft import draft
from fairrec_spark.init.samples import is_remote, local_samples, remote_sample
from fairrec_spark.io.storage import check_writable, has_scheme
from fairrec_spark.settings import make_settings


def init(values: Values, _: str, sources: Sequence[str], config: str) -> Outcome:
    path = os.path.expanduser(config)
    if os.path.lexists(path) or has_scheme(path):
        raise InputError(f"{config} exists or is not local, and was left alone. Name a new file with --config.")
    check_writable(path)
    # A run takes paths from the folder in which it starts, so a file that lies elsewhere gets whole ones.
    is_here = os.path.dirname(os.path.abspath(path)) == os.getcwd()
    local = [os.path.expanduser(each) for each in sources if not is_remote(each)]
    samples = local_samples(local if is_here else [os.path.abspath(each) for each in local])
    if remote := list(filter(is_remote, sources)):
        with started(make_settings(values)) as spark:
            samples += [remote_sample(spark, each) for each in remote]

    choices = draft(samples)
    os.makedirs(os.path.dirname(os.path.abspath(path)), exist_ok=True)
    with open(path, "x", encoding="utf-8") as file:
        file.write(choices.as_toml())
    command = f"fairrec run --config {shlex.quote(config)}"
    then = "Settle what is marked CHOOSE, and then run:" if choices.open else "Next:"
    found = {"config": config, "settings": choices.values, "unsure": choices.doubts, "to_choose": choices.open}
    return found, "\n".join([*choices.as_lines(), "", f"Wrote {config}. {then}", "", f"  {command}"])
