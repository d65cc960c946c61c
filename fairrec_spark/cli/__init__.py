"""The command line."""

from fairrec_spark.cli.parser import main, task

__all__ = ["main", "task"]
