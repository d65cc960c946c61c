"""Reading users' inputs. This is the only door: nothing outside imports a module from within.

`open_input` checks one input as far as that needs no session, `read_inputs` reads all those of a run, and `preview`
shows the first rows of any. Both start from the walk in `parts`. A run's rows then go one way: `locate`, `formats`,
`shape` with `sql`, `cells`, `validate`, `unite`. What each input needs is in the table of `kinds`.
"""

from fairrec_spark.inputs import known, known_columns
from fairrec_spark.inputs.cells import date_order, zones
from fairrec_spark.inputs.cells.baskets import split_baskets
from fairrec_spark.inputs.cells.numbers import CURRENCY, WITH_COMMA, WITH_POINT
from fairrec_spark.inputs.cells.times import DATE
from fairrec_spark.inputs.columns import export_columns, is_among, listing
from fairrec_spark.inputs.file_names import refuse_unfinished_folder, says_left
from fairrec_spark.inputs.files import local_files
from fairrec_spark.inputs.formats.orders import find_orders
from fairrec_spark.inputs.ids import IdPolicy
from fairrec_spark.inputs.locate import Opener, open_input, open_inputs, reading_of_history
from fairrec_spark.inputs.opened import FLOOR_TRAITS, PROFILE, SIDES, TRAITS, VARIANTS, Marks, Writing
from fairrec_spark.inputs.previews import Preview, ids_of, is_remote, last_rows, preview
from fairrec_spark.inputs.read import read_inputs, validate_inputs, with_products
from fairrec_spark.inputs.specs import MASTER_LISTS
from fairrec_spark.inputs.sql.columns import SqlInput
from fairrec_spark.inputs.sql.functions import Use
from fairrec_spark.inputs.sql.scope import failure, refuse_quoted_names, type_columns
from fairrec_spark.inputs.sql.unparseable import Findings
from fairrec_spark.inputs.sql_text import Sql, without_alias
from fairrec_spark.inputs.unite.erased import with_id_hashes
from fairrec_spark.inputs.unite.near_misses import with_near_misses
from fairrec_spark.inputs.validate import events
from fairrec_spark.inputs.validate.faults import FATAL, FUTURE, ROUNDED_TEXT, UNUSABLE
from fairrec_spark.inputs.validate.left_out import NOT_LISTED, NOTHING, without_offered
from fairrec_spark.inputs.validate.validated import Inputs, Validated, ValidationRules

__all__ = [
    "CURRENCY",
    "DATE",
    "FATAL",
    "FLOOR_TRAITS",
    "FUTURE",
    "MASTER_LISTS",
    "NOTHING",
    "NOT_LISTED",
    "PROFILE",
    "ROUNDED_TEXT",
    "SIDES",
    "TRAITS",
    "UNUSABLE",
    "VARIANTS",
    "WITH_COMMA",
    "WITH_POINT",
    "Findings",
    "IdPolicy",
    "Inputs",
    "Marks",
    "Opener",
    "Preview",
    "Sql",
    "SqlInput",
    "Use",
    "Validated",
    "ValidationRules",
    "Writing",
    "date_order",
    "events",
    "export_columns",
    "failure",
    "find_orders",
    "ids_of",
    "is_among",
    "is_remote",
    "known",
    "known_columns",
    "last_rows",
    "listing",
    "local_files",
    "open_input",
    "open_inputs",
    "preview",
    "read_inputs",
    "reading_of_history",
    "refuse_quoted_names",
    "refuse_unfinished_folder",
    "says_left",
    "split_baskets",
    "type_columns",
    "validate_inputs",
    "with_id_hashes",
    "with_near_misses",
    "with_products",
    "without_alias",
    "without_offered",
    "zones",
]
