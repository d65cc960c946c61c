"""The functions that ask for a type. Any other takes a column as the type that its cells have."""

from __future__ import annotations

from enum import Enum, auto
from typing import NamedTuple


class Use(Enum):
    """What a place in the SQL asks of the columns that stand there."""

    ANY = auto()  # nothing, so each has the type of its cells
    TEXT = auto()
    NUMBER = auto()
    TIME = auto()
    TRUTH = auto()
    AMOUNT = auto()  # beside + or -, so a number or a time
    PRESENCE = auto()  # as in IS NULL
    EQUAL = auto()  # whatever the others are with which it is compared
    ORDERED = auto()  # likewise


class Reading(Enum):
    """How cells are read. The value says what a cell that cannot be read so is not."""

    TEXT = "text"
    LABEL = "a label"  # text in which 7.0 is 7
    NUMBER = "a number"
    TIME = "a date"
    TRUTH = "true or false"
    PRESENCE = "clearly blank or filled"


class Signature(NamedTuple):
    arguments: tuple[Use, ...]  # the last one holds for all further arguments
    result: Use


def _all(names: str, *arguments: Use, result: Use) -> dict[str, Signature]:
    return dict.fromkeys(names.split(), Signature(arguments, result))


TEXT, NUMBER, TIME, TRUTH = Use.TEXT, Use.NUMBER, Use.TIME, Use.TRUTH
_OF_TEXT = """
    string binary lower lcase upper ucase initcap btrim ltrim rtrim lpad rpad left right substring_index concat
    concat_ws format_string printf repeat reverse replace translate split split_part sentences soundex mask quote
    collate elt regexp_extract regexp_extract_all regexp_replace regexp_substr encode decode base64 unbase64 hex unhex
    conv md5 sha sha1 sha2 aes_encrypt aes_decrypt parse_url try_parse_url url_encode url_decode get_json_object
    from_json parse_json to_json from_csv to_csv str_to_map to_binary try_to_binary array_join listagg string_agg typeof
"""
# These only look their arguments up or test them for equality, as is done with ids.
_OF_KEYS = """
    array_append array_prepend array_remove array_union array_intersect array_except array_distinct array_compact
    map map_from_arrays element_at try_element_at
"""
_COUNTS = """
    length len char_length character_length octet_length bit_length ascii instr locate find_in_set levenshtein
    regexp_count regexp_instr hash xxhash64 crc32 to_number try_to_number size array_size cardinality array_position
    count approx_count_distinct rand row_number rank dense_rank
"""
_TESTS = "startswith endswith contains regexp_like luhn_check arrays_overlap map_contains_key"
_OF_NUMBERS = """
    abs round bround floor ceil ceiling rint sign signum negative positive sqrt cbrt exp ln log log2 log10 log1p pow
    power mod pmod sin cos tan asin acos atan atan2 radians degrees hypot nanvl width_bucket try_add try_subtract
    try_multiply try_divide try_mod int bigint smallint tinyint double float decimal sum avg mean
"""
_PARTS_OF_TIMES = """
    year quarter month day dayofmonth dayofweek dayofyear weekday weekofyear hour minute second datediff date_diff
    months_between unix_timestamp
"""
SIGNATURES = {
    **_all(_OF_TEXT + _OF_KEYS, TEXT, result=TEXT),
    **_all(_COUNTS, TEXT, result=NUMBER),
    **_all(_TESTS, TEXT, result=TRUTH),
    **_all(_OF_NUMBERS, NUMBER, result=NUMBER),
    **_all(_PARTS_OF_TIMES, TIME, result=NUMBER),
    **_all("date timestamp last_day to_date to_timestamp try_to_timestamp", TIME, result=TIME),
    **_all("date_add dateadd date_sub add_months", TIME, NUMBER, result=TIME),
    **_all("next_day trunc", TIME, TEXT, result=TIME),
    **_all("date_trunc", TEXT, TIME, result=TIME),
    **_all("date_part datepart", TEXT, TIME, result=NUMBER),
    **_all("date_format", TIME, TEXT, result=TEXT),
    **_all("now curdate make_date timestamp_seconds", NUMBER, result=TIME),
    **_all("isnan", NUMBER, result=TRUTH),
    **_all("boolean bool_and bool_or every", TRUTH, result=TRUTH),
    **_all("count_if", TRUTH, result=NUMBER),
    **_all("isnull isnotnull", Use.PRESENCE, result=TRUTH),
}
# With three arguments, the first is a unit such as DAY.
WITH_UNITS = dict.fromkeys(("datediff", "date_diff"), (TEXT, TIME, TIME))
WITH_UNITS |= dict.fromkeys(("dateadd", "date_add"), (TEXT, NUMBER, TIME))
# With a second argument, these read text by the user's own pattern.
TAKE_PATTERNS = {"to_date", "to_timestamp", "try_to_timestamp", "unix_timestamp"}

# These give one of their arguments, which so stand in the place of the call.
RANK = {"max", "min", "greatest", "least", "array_max", "array_min", "sort_array", "array_sort"}
PASS_ON = RANK | {"coalesce", "nvl", "ifnull", "nullif", "array", "collect_list", "collect_set", "array_agg", "mode"}
PASS_ON |= {"first", "first_value", "last", "last_value", "any_value", "nth_value", "lag", "lead"}
# So do these, but for the argument that chooses: its place and its use.
CHOOSE_BY = {"if": (0, TRUTH), "nvl2": (0, Use.PRESENCE), "max_by": (1, Use.ORDERED), "min_by": (1, Use.ORDERED)}
RECORDS = {"struct", "named_struct"}
EQUALITIES = {"array_contains", "equal_null"}
KNOWN_FUNCTIONS = {*SIGNATURES, *PASS_ON, *CHOOSE_BY, *RECORDS, *EQUALITIES}
