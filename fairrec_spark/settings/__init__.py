"""Every option, defined once for the command line, the settings file and `FairRec`.

Users write options flat. Here they are split into a small frozen model for each concern, and a stage is given only
the models that it reads. `whole.py` puts them together, and `check.py` checks them against each other.
"""

from fairrec_spark.settings.allocation import AllocationSettings, RuleSettings, SweepSettings, TurnSettings
from fairrec_spark.settings.check import (
    checked,
    idle_warnings,
    make_settings,
    merge,
    read_config,
    refuse_open_questions,
)
from fairrec_spark.settings.experiment import MeasureSettings, SliceSettings
from fairrec_spark.settings.files import ColumnSettings, FileSettings
from fairrec_spark.settings.guards import GuardSettings
from fairrec_spark.settings.history import NightSettings, RepeatSettings, SeenSettings, ValueSettings
from fairrec_spark.settings.option import flag
from fairrec_spark.settings.output import ExportSettings, LookupSettings, OutputSettings, PruneSettings
from fairrec_spark.settings.sources import SOURCES, ScoreSettings, SourceSettings
from fairrec_spark.settings.spark import ResourceSettings, SessionSettings
from fairrec_spark.settings.training import (
    HoldoutSettings,
    RetrainSettings,
    TrainingSettings,
    TrendSettings,
    TuneSettings,
)
from fairrec_spark.settings.whole import OPTIONS, RECORDED, Settings

__all__ = [
    "OPTIONS",
    "RECORDED",
    "SOURCES",
    "AllocationSettings",
    "ColumnSettings",
    "ExportSettings",
    "FileSettings",
    "GuardSettings",
    "HoldoutSettings",
    "LookupSettings",
    "MeasureSettings",
    "NightSettings",
    "OutputSettings",
    "PruneSettings",
    "RepeatSettings",
    "ResourceSettings",
    "RetrainSettings",
    "RuleSettings",
    "ScoreSettings",
    "SeenSettings",
    "SessionSettings",
    "Settings",
    "SliceSettings",
    "SourceSettings",
    "SweepSettings",
    "TrainingSettings",
    "TrendSettings",
    "TuneSettings",
    "TurnSettings",
    "ValueSettings",
    "checked",
    "flag",
    "idle_warnings",
    "make_settings",
    "merge",
    "read_config",
    "refuse_open_questions",
]
