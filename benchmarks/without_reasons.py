"""The `fairrec` command with no purchase to give as a reason, since no option turns reasons off."""

from __future__ import annotations

import sys

from pyspark.sql import functions as F

from fairrec_spark.cli import main
from fairrec_spark.stages.prepare import pairs

pairs._with_kept_purchases = lambda history, seen, buying: (history, F.lit(False))
sys.exit(main())
