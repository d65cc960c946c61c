"""Files that are not tables of text, known by their first bytes, and what to do with each."""

from __future__ import annotations

import re

from fairrec_spark.errors import InputError

_CONVERT = "Export it as CSV, JSON Lines or Parquet."
_SIGNS = {
    rb"PK\x03\x04": "a workbook or a zip archive, which cannot be read here. Unpack it, or save it as CSV.",
    rb"PK\x05\x06": "a zip archive with nothing in it. Check the export that writes it.",
    rb"\xd0\xcf\x11\xe0": (
        "an old workbook (.xls), or one with a password. Open it, remove any password, and save it as .xlsx or CSV."
    ),
    rb"\x1f\x8b": "compressed with gzip. Rename it to end in .gz.",
    rb"BZh\d1AY&SY": "compressed with bzip2. Rename it to end in .bz2.",
    rb"\x28\xb5\x2f\xfd|\xfd7zXZ|7z\xbc\xaf|Rar!\x1a|\x04\x22\x4d\x18|\x89LZO|(?s:.{257})ustar[\0 ]": (
        "packed in a way that cannot be read. Unpack it, or use .gz, .bz2 or .zip."
    ),
    rb"ORC[\0-\x08\x0b\x0e-\x1f]": f"an ORC file. {_CONVERT}",
    rb"Obj\x01": f"an Avro file. {_CONVERT}",
    rb"ARROW1\0": f"an Arrow or Feather file. {_CONVERT}",
    rb"SQLite format 3\0": f"an SQLite database. {_CONVERT}",
    rb"%PDF-\d": f"a PDF document. {_CONVERT}",
    rb"\xff\xfe\0\0|\0\0\xfe\xff": "UTF-32. Save it as UTF-8.",
}
_MARKUP = r"(?i)\s*<(\?xml|!doctype|html|table|meta|head|style)\b"


def refuse_binary(sample: bytes, where: str) -> None:
    """Stop at a known binary format, which would otherwise be taken for text in an unknown encoding."""
    for sign, advice in _SIGNS.items():
        if re.match(sign, sample):
            raise InputError(f"{where} is {advice}")


def refuse_markup(text: str, where: str) -> None:
    """Stop at HTML or XML, which some shops send under the name of a workbook."""
    if re.match(_MARKUP, text):
        raise InputError(
            f"{where} is HTML or XML. If it is a table, open it in a spreadsheet program and save it as .xlsx or CSV. "
            "If it is an error page, download the export again."
        )
