"""From the bytes of a file to its text."""

import codecs
import re

from bayesboot._tables.options import option

# UTF-32 comes first: its little-endian mark starts with that of UTF-16.
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old Excel file (.xls) or a password-protected workbook",
    b"%PDF-": "a PDF document",
    b"\x1f\x8b": "a compressed (gzip) file",
    b"\x89HDF": "an HDF5 or netCDF file",
    b"{\\rtf": "a rich-text (RTF) document",
}
_MARKUP = re.compile(r"\s*<(\?xml|!doctype|html|table)\b", re.IGNORECASE)
_JSON = re.compile(r'\s*(\[\s*)?\{\s*"[^"\n]*"\s*:')
_CONTROL = re.compile("[\x00-\x08\x0e-\x1a\ud800-\udfff]")
_INVISIBLE = "\ufeff\u200b\u200e\u200f\u202a\u202c\u2060"
# Five bytes have no meaning in Windows-1252. Keeping them keeps different labels different.
_WESTERN = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)
}
_DIFFERS_BY_CODE_PAGE = re.compile("[^\x00-\x7f\xa0µ°±·§©®«»–—‘’“”„…‰•™]")
SAVE_AS = "save the table as .xlsx or CSV"


def decode(data: bytes, encoding: str | None) -> tuple[str, bool]:
    """The text with plain newlines, and whether its code page had to be assumed."""
    for start, kind in _OTHER_FORMATS.items():
        if data.startswith(start):
            raise ValueError(f"the file is {kind}, which cannot be read; {SAVE_AS}")
    marked = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    declared = marked or encoding or _unmarked_utf16(data)
    assumed = False
    try:
        text = data.decode(declared or "utf-8")
    except UnicodeError as error:
        if declared:
            end = error.start if isinstance(error, UnicodeDecodeError) else 0
            line = data.count(b"\n", 0, end) + 1
            advice = "save it again" if marked else f"name its encoding with {option('encoding')}"
            raise ValueError(
                f"line {line} of the file is not valid {declared!r} text; {advice}"
            ) from None
        text, assumed = _as_western(data), True
    text = visible(text.rstrip("\x00\x1a"))
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if control := _CONTROL.search(text):
        line = text.count("\n", 0, control.start()) + 1
        raise ValueError(
            f"line {line} holds the control character {control[0]!r}, so the file is binary or "
            f"in another encoding; {SAVE_AS}, or pass {option('encoding')}"
        )
    if _MARKUP.match(text) or _JSON.match(text):
        raise ValueError(f"the file is HTML, XML or JSON, which cannot be read; {SAVE_AS}")
    return text, assumed


def visible(text: str) -> str:
    """The text without the zero-width characters that copying and pasting leave behind."""
    if not text.isascii():
        for char in _INVISIBLE:
            text = text.replace(char, "")
    return text


def depends_on_code_page(text: str) -> bool:
    """Whether another Windows code page would have given other letters."""
    return _DIFFERS_BY_CODE_PAGE.search(text) is not None


def _as_western(data: bytes) -> str:
    """Windows-1252, or UTF-8 into which a few Windows-1252 bytes were pasted."""
    high = len(data) - len(data.decode("ascii", "ignore"))
    stray = len(data) - len(data.decode("utf-8", "ignore").encode())
    base = "utf-8" if 4 * stray < high else "ascii"
    return data.decode(base, "surrogateescape").translate(_WESTERN)


def _unmarked_utf16(data: bytes) -> str | None:
    # A table is mostly ASCII, which UTF-16 writes with every other byte zero.
    head = data[:4096]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 20:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None
