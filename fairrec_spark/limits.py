"""The stated limits of the input, and the choices that several layers share."""

from typing import Literal

MAX_K = 1_000
MAX_NIGHTS = 1_000  # of a floor
MAX_RANK = 4_096
MAX_FACTOR = 1e15  # keeps every float32 estimate of a score finite
MAX_ID_LENGTH = 1_000
MAX_FIELD_LENGTH = 1_000_000
MAX_COLUMNS = 5_000  # of a CSV file, a sheet or a catalog
MAX_JSON_RECORD = 4_000_000  # characters
MAX_JSON_DEPTH = 500
MAX_SQL_LENGTH = 200_000  # characters of one condition or expression
MAX_SQL_OPERATORS = 500
MAX_SQL_DEPTH = 25  # of brackets
MAX_SQL_NAMES = 100
MAX_KEPT_CELL = 1_000  # characters of a catalog cell that a night keeps unasked, for later exports
MAX_UNPACKED = 200_000_000  # bytes of an input that is read on the driver
MEMORY_BUDGET = 512  # MB, by default

Method = Literal["fairrec", "top-k", "random-k", "mixed-k", "poorest-k"]
AuditMode = Literal["auto", "full", "sample", "floors"]
MAX_SEGMENT_CELLS = 1_000_000_000  # segments x products, each a bit on the driver and in every task

DAY = 86_400  # seconds
