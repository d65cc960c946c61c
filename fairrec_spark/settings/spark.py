"""The session and what a run may use of it. None of this can change a result, so no reuse key holds it."""

from __future__ import annotations

from fairrec_spark.limits import MEMORY_BUDGET
from fairrec_spark.settings.kinds import Place, Text, Whole
from fairrec_spark.settings.option import ALS, Concern, Need, option

OWN_SESSION = Need("the command line, as FairRec starts no session", lambda run: not run.from_python)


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
