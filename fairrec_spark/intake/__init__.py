"""Reading users' inputs. This is the only door: nothing outside imports a module from within.

`open_input` checks one input as far as that needs no session, `read_inputs` reads all those of a run, and `preview`
shows the first rows of any. Both start from the walk in `parts`. A run's rows then go one way: `locate`, `formats`,
`shape` with `sql`, `cells`, `screen`, `unite`. What each input needs is in the table of `kinds`.
"""

from fairrec_spark.intake import known, known_columns
from fairrec_spark.intake.cells import date_order, zones
from fairrec_spark.intake.cells.baskets import split_baskets
from fairrec_spark.intake.cells.numbers import CURRENCY, WITH_COMMA, WITH_POINT
from fairrec_spark.intake.cells.times import DATE
from fairrec_spark.intake.columns import export_columns, is_among, listing
from fairrec_spark.intake.file_names import refuse_unfinished_folder, says_left
from fairrec_spark.intake.files import local_files
from fairrec_spark.intake.formats.orders import find_orders
from fairrec_spark.intake.ids import IdPolicy
from fairrec_spark.intake.kinds import ROSTERS
from fairrec_spark.intake.locate import Opener, open_input, open_inputs, reading_of_history
from fairrec_spark.intake.opened import FLOOR_TRAITS, PROFILE, SIDES, TRAITS, VARIANTS, Marks, Writing
from fairrec_spark.intake.previews import Preview, ids_of, is_remote, last_rows, preview
from fairrec_spark.intake.read import read_inputs, screen_inputs, with_products
from fairrec_spark.intake.screen import events
from fairrec_spark.intake.screen.faults import FATAL, FUTURE, ROUNDED_TEXT, UNUSABLE
from fairrec_spark.intake.screen.screened import Inputs, Screened, Screening
from fairrec_spark.intake.sql.columns import SqlInput
from fairrec_spark.intake.sql.functions import Use
from fairrec_spark.intake.sql.scope import failure, refuse_quoted_names, type_columns
from fairrec_spark.intake.sql.strays import Findings
from fairrec_spark.intake.sql_text import Sql, without_alias
from fairrec_spark.intake.unite.erased import with_id_hashes
from fairrec_spark.intake.unite.near_misses import with_near_misses

__all__ = [
    "CURRENCY",
    "DATE",
    "FATAL",
    "FLOOR_TRAITS",
    "FUTURE",
    "PROFILE",
    "ROSTERS",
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
    "Screened",
    "Screening",
    "Sql",
    "SqlInput",
    "Use",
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
    "screen_inputs",
    "split_baskets",
    "type_columns",
    "with_id_hashes",
    "with_near_misses",
    "with_products",
    "without_alias",
    "zones",
]
