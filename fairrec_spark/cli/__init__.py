"""The command line."""

from fairrec_spark.cli.entry import main, task

__all__ = ["main", "task"]
