"""The spellings that files give one id, and the texts that are no id at all.

These rules run on Arrow arrays of distinct ids, and only where `id_columns` finds a sign of an odd one.
"""

from __future__ import annotations

from decimal import Decimal
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

NO_ID = (
    *("NULL", "null", "\\N", "(null)", "None", "undefined", "(not set)", "NaN", "nan", "NaT", "<NA>", "N/A", "n/a"),
    *("#N/A", "#NA", "#NULL!", "#REF!", "#VALUE!", "#NAME?", "#DIV/0!", "#NUM!", "#NV"),
)
HARD_SPACES, INVISIBLE = "\u00a0\u2007\u202f", "\u200b\u2060\ufeff"
EDGES = f" \t\r\n{HARD_SPACES}{INVISIBLE}"

POINT_ZERO = r"^([+-]?\d+)\.0+$"
EMAIL = r"^[^@\s]+@[^@\s]+\.[^@\s]+$"
GUID = r"^(\{?[0-9a-fA-F]{8}(-[0-9a-fA-F]{4}){3}-[0-9a-fA-F]{12}\}?|[0-9a-fA-F]{32})$"
CASELESS = f"{EMAIL}|{GUID}"  # the ids whose letter case means nothing
# A hexadecimal id such as 12e45678 has neither a point nor a plus.
SCIENTIFIC = r"^'?-?[1-9](([.,]\d+)?[eE]\+\d\d?|\.\d+[eE](0?[7-9]|[1-9]\d))$"
SCIENTIFIC_PARTS = r"^'?-?\d[.,]?(\d*)([eE]\+?)(\d+)$"  # the decimals, the mark and the exponent


def _where(texts: pa.Array, chosen: pa.Array, changed: list[str]) -> pa.Array:
    return pc.replace_with_mask(texts, chosen, pa.array(changed, texts.type)) if changed else texts


def undamaged(texts: pa.Array) -> pa.Array:
    """Undo what files do to ids: stray and hard spaces, a spreadsheet's apostrophe, a whole number as a float.

    >>> undamaged(pa.array([" 17.0", "'007", "A@b.co"])).to_pylist()
    ['17', '007', 'A@b.co']
    """
    texts = pc.replace_substring_regex(pc.utf8_trim(texts, EDGES), f"[{HARD_SPACES}]", " ")
    texts = pc.replace_substring_regex(pc.replace_substring_regex(texts, r"^'(.)", r"\1"), POINT_ZERO, r"\1")
    chosen = pc.match_substring_regex(texts, SCIENTIFIC).fill_null(False)
    numbers = {text: Decimal(text.replace(",", ".")) for text in texts.filter(chosen).to_pylist()}
    whole = {text: str(int(number)) for text, number in numbers.items() if number == number.to_integral_value()}
    return _where(texts, chosen, [whole.get(text, text) for text in texts.filter(chosen).to_pylist()])


def is_scientific(texts: pa.Array) -> pa.Array:
    return pc.match_substring_regex(texts, SCIENTIFIC)


def has_lost_digits(decimals: Any, mark: Any, exponent: Any) -> Any:
    """Judge numbers in scientific notation by their parts, which are columns of Spark or of pandas.

    A spreadsheet's 4.00638E+12, with 5 decimals, has lost digits. Java's 1.7000001E7 has them all.
    """
    is_spreadsheets = (mark == "E+") | ((exponent > 10) & (decimals <= 5))
    return (exponent > 14) | ((decimals < exponent) & is_spreadsheets)


def rounded(texts: pa.Array) -> list[str]:
    """Pick the ids whose digits are lost.

    >>> rounded(pa.array(["17", "1.7000001E7", "4.00638e12"]))
    ['4.00638e12']
    """
    numbers = texts.filter(is_scientific(texts)).to_pandas()
    parts = numbers.str.extract(SCIENTIFIC_PARTS)
    return list(numbers[has_lost_digits(parts[0].str.len(), parts[1], parts[2].astype(int))])


def normalize_ids(texts: pa.Array) -> pa.Array:
    """Give each id the one form that all its spellings share.

    >>> normalize_ids(pa.array(["17.0", "'007", "A@b.co", "Ab", "1.7E7"])).to_pylist()
    ['17', '007', 'a@b.co', 'Ab', '17000000']
    """
    texts = undamaged(texts)
    texts = pc.if_else(pc.match_substring_regex(texts, CASELESS), pc.utf8_lower(texts), texts)
    chosen = pc.invert(pc.string_is_ascii(texts)).fill_null(False)
    return _where(
        texts, chosen, texts.filter(chosen).to_pandas().str.normalize("NFC").tolist() if chosen.true_count else []
    )


def tidy_labels(labels: pa.Array) -> pa.Array:
    """Unite the spellings of each producer or category, and turn a text that is no id into null.

    >>> tidy_labels(pa.array(["17", "17.0", "5.0", "N/A"])).to_pylist()
    ['17', '17', '5.0', None]
    """
    if pa.types.is_floating(labels.type):
        return pc.if_else(pc.is_nan(labels), None, labels)
    if not (pa.types.is_string(labels.type) or pa.types.is_large_string(labels.type)):
        return labels
    labels = pc.if_else(pc.is_in(labels, pa.array(NO_ID, labels.type)), None, labels)
    spellings = labels.unique().drop_null()
    fixed = normalize_ids(spellings)
    counts = fixed.value_counts()
    has_twin = pc.is_in(fixed, counts.field("values").filter(pc.greater(counts.field("counts"), 1)))
    return pc.if_else(has_twin, fixed, spellings).take(pc.index_in(labels, spellings))


def case_warning(side: str, ids: pa.Array | pa.ChunkedArray) -> str | None:
    """Return a warning if some of the distinct `ids` differ only in letter case, as `ab` and `AB` do."""
    if not (pa.types.is_string(ids.type) or pa.types.is_large_string(ids.type)):
        return None
    lower = pc.utf8_lower(ids)
    if pc.all(pc.equal(lower, ids)).as_py() or pc.all(pc.equal(pc.utf8_upper(ids), ids)).as_py():
        return None
    counts = lower.value_counts()
    shared = counts.filter(pc.greater(counts.field("counts"), 1))
    if not len(shared):
        return None
    example = sorted(ids.filter(pc.equal(lower, pc.min(shared.field("values")))).to_pylist())
    return (
        f"{pc.sum(shared.field('counts')).as_py():,} {side} ids, in "
        f"{len(shared):,} groups, differ only in letter case, "
        f"such as {example[0]!r} and {example[1]!r}. They stay apart; if they are the same, correct the input."
    )


def published_forms(ids: pa.Array, has_say: np.ndarray, is_listed: np.ndarray) -> pa.Array:
    """Choose the form in which each id is published, given every spelling that the inputs have.

    An id with one spelling keeps it. One with several takes that of the audience or the catalogue (`is_listed`), if
    that is undamaged, and else its fixed form. `has_say` is false for spellings that are only ours, such as the text
    of a float; those follow the others and are never chosen.

    >>> ids, listed = pa.array(["A@b.co", "a@B.co", "7.0", "7", "8.0"]), np.array([1, 0, 0, 0, 0], bool)
    >>> published_forms(ids, np.ones(5, bool), listed).to_pylist()
    ['A@b.co', 'A@b.co', '7', '7', '8.0']
    """
    keys = normalize_ids(ids)
    group = keys.dictionary_encode().indices.to_numpy()
    spelling = ids.dictionary_encode().indices.to_numpy()

    def only(chosen: np.ndarray) -> pa.Array:
        """Return for each row the one spelling that its id has among the chosen rows, or null."""
        rows = np.flatnonzero(chosen)[np.unique(spelling[chosen], return_index=True)[1]]
        row = np.zeros(len(ids), np.int64)
        row[group[rows]] = rows
        return ids.take(pa.array(row[group], mask=np.bincount(group[rows], minlength=len(ids))[group] != 1))

    is_whole = pc.equal(undamaged(ids), ids).to_numpy(zero_copy_only=False)
    alone = only(has_say)
    return pc.coalesce(pc.if_else(is_scientific(alone), keys, alone), only(is_listed & is_whole), keys)
