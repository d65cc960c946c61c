"""A text file's encoding: Unicode, else --encoding, else Windows-1252.

The rule is fixed. A detector such as charset_normalizer takes some valid UTF-8 for Windows-1252, and so changes ids.
"""

from __future__ import annotations

import codecs

from fairrec_spark.errors import InputError
from fairrec_spark.inputs.files import SAMPLE_BYTES
from fairrec_spark.inputs.formats import other_formats
from fairrec_spark.inputs.formats.dialect import MULTIBYTE
from fairrec_spark.settings import FileSettings

MARKS = {codecs.BOM_UTF8: "utf-8", codecs.BOM_UTF16_LE: "utf-16-le", codecs.BOM_UTF16_BE: "utf-16-be"}
DEFAULT = "cp1252"
WIDER = {"gb2312": "gbk", "euc_kr": "cp949", "windows-31j": "cp932"}  # Files under these names use the extensions too.


def decode(sample: bytes, where: str, settings: FileSettings) -> tuple[str, str]:
    """Decode a file's first bytes. Returns the text of their whole lines, and the encoding."""
    other_formats.refuse_binary(sample, where)
    unicode = _unicode_of(sample)
    encoding = unicode or _given(sample, settings.encoding) or ("utf-8" if sample.isascii() else DEFAULT)
    if "\0" in sample.decode(encoding, "replace"):
        raise InputError(f"{where} is damaged, or is not a text file. Export it again, as CSV, JSON Lines or Parquet.")
    if not (unicode or settings.encoding or sample.decode("utf-8", "ignore").isascii()):
        raise InputError(
            f"{where} is only partly UTF-8. Save it as UTF-8, or give --encoding, such as shift_jis, gbk or euc_kr."
        )
    try:
        text = _text_of(sample, encoding)
    except UnicodeError as error:
        remedy = "Export it again as UTF-8." if unicode else "Save it as UTF-8, or give its own --encoding."
        raise InputError(f"{where} is not {encoding} text ({error}). {remedy}") from None
    other_formats.refuse_markup(text, where)
    if len(sample) >= SAMPLE_BYTES:
        text = text[: max(text.rfind("\n"), text.rfind("\r")) + 1] or text
    return text, encoding


def _text_of(sample: bytes, encoding: str) -> str:
    """Decode bytes that may end within a character."""
    return codecs.getincrementaldecoder(encoding)().decode(sample).lstrip("\ufeff")


def _unicode_of(sample: bytes) -> str | None:
    """Name the form of Unicode that the bytes prove. It beats --encoding, which may be meant for other files."""
    marked = next((name for mark, name in MARKS.items() if sample.startswith(mark)), None)
    if marked:
        return marked
    if sample.count(0) > len(sample) / 4:
        return "utf-16-le" if sample[1::2].count(0) > sample[::2].count(0) else "utf-16-be"
    try:
        return None if _text_of(sample, "utf-8").isascii() else "utf-8"
    except UnicodeError:
        return None


def _given(sample: bytes, name: str | None) -> str | None:
    """Name the codec of --encoding. Rows are split before they are decoded, which not every encoding allows."""
    if not name:
        return None
    try:
        codec = codecs.lookup(WIDER.get(name.lower(), name)).name.removesuffix("-sig")
        codec = WIDER.get(codec, codec)
        if codec == "shift_jis" and sample.decode(codec, "replace").count("\ufffd") > 1:
            return "cp932"
        if codec in (*MARKS.values(), *MULTIBYTE) or len(bytes(range(128, 256)).decode(codec, "replace")) == 128:
            return codec
    except (LookupError, UnicodeError):
        pass
    raise InputError(
        f"encoding is {name!r}; use utf-8, utf-16-le, utf-16-be, a one-byte code page, or {', '.join(MULTIBYTE)}."
    )


def newline_of(text: str) -> str:
    return "\r" if text.count("\r") > text.count("\r\n") + text.count("\n") else "\n"
