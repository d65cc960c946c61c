"""Every option, defined once for the command line, the settings file and `FairRec`.

Users write options flat. Here they are split into a small frozen model for each concern, and a stage is given only
the models that it reads. `whole.py` puts them together, and `check.py` checks them against each other.
"""

from fairrec_spark.settings.allocation import AllocationSettings, RuleSettings, SliceSettings
from fairrec_spark.settings.check import (
    Config,
    checked,
    idle_warnings,
    load_config,
    make_settings,
    merge,
    read_config,
)
from fairrec_spark.settings.files import ColumnSettings, FileSettings
from fairrec_spark.settings.history import HistorySettings, NightSettings, ValueSettings
from fairrec_spark.settings.option import flag
from fairrec_spark.settings.output import ExportSettings, OutputSettings, SessionSettings
from fairrec_spark.settings.request import RequestSettings
from fairrec_spark.settings.sources import SOURCES, SourceSettings
from fairrec_spark.settings.training import AUTOMATIC, ScoreSettings, TrainingSettings
from fairrec_spark.settings.whole import OPTIONS, RECORDED, Settings

__all__ = [
    "AUTOMATIC",
    "OPTIONS",
    "RECORDED",
    "SOURCES",
    "AllocationSettings",
    "ColumnSettings",
    "Config",
    "ExportSettings",
    "FileSettings",
    "HistorySettings",
    "NightSettings",
    "OutputSettings",
    "RequestSettings",
    "RuleSettings",
    "ScoreSettings",
    "SessionSettings",
    "Settings",
    "SliceSettings",
    "SourceSettings",
    "TrainingSettings",
    "ValueSettings",
    "checked",
    "flag",
    "idle_warnings",
    "load_config",
    "make_settings",
    "merge",
    "read_config",
]
