"""From a file's bytes to text."""

import codecs
import re

from charset_normalizer import from_bytes

BYTE_ORDER_MARKS = {
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
WINDOWS_CODE_PAGES = [f"cp{page}" for page in (*range(1250, 1259), 874, 932, 936, 949, 950)]
# How some binary files begin: xls, gzip, PDF, zstd, HDF5 and SQLite.
BINARY_STARTS = (
    b"\xd0\xcf\x11\xe0",
    b"\x1f\x8b",
    b"%PDF",
    b"\x28\xb5\x2f\xfd",
    b"\x89HDF",
    b"SQLite format",
)


def decode(data: bytes, encoding: str | None) -> tuple[str, list[str]]:
    """The text, and a note if its encoding had to be guessed."""
    if data.startswith(BINARY_STARTS):
        raise ValueError("it is not text, xlsx or Parquet; save it as CSV")
    notes = []
    if not encoding:
        encoding = _unicode_encoding(data)
        if encoding == "utf-8" and not _decodes(data, encoding):
            data, encoding, note = _beyond_utf8(data)
            notes.append(note)
    try:
        text = data.decode(encoding)
    except (LookupError, UnicodeError) as error:
        raise ValueError(f"it cannot be read as {encoding} ({error}); give --encoding") from None
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    # Loggers that lose power leave runs of NUL, and old programs end a file with Ctrl-Z.
    text = text.replace("\0", "").replace("\ufeff", "")
    return text.rstrip("\x1a"), notes


def _unicode_encoding(data: bytes) -> str:
    """What the byte order mark says. Without one, many zero bytes mean UTF-16."""
    for mark, name in BYTE_ORDER_MARKS.items():
        if data.startswith(mark):
            return name
    head = data[:4096]
    even_zeros = head[::2].count(0)
    odd_zeros = head[1::2].count(0)
    if even_zeros + odd_zeros <= len(head) / 8:
        return "utf-8"
    return "utf-16-be" if even_zeros > odd_zeros else "utf-16-le"


def _beyond_utf8(data: bytes) -> tuple[bytes, str, str]:
    """For a file that is not valid UTF-8: the bytes to decode, their encoding, and a note."""
    text = data.decode("utf-8", "surrogateescape")
    stray_bytes = len(data) - len(text.encode(errors="ignore"))
    continuation_bytes = len(data) - len(text)
    if continuation_bytes > 3 * stray_bytes:  # UTF-8, with a few letters typed elsewhere
        as_latin_1 = re.sub("[\udc80-\udcff]", lambda stray: chr(ord(stray[0]) - 0xDC00), text)
        return as_latin_1.encode(), "utf-8", f"Bytes that are not UTF-8: {stray_bytes:,}."
    encoding = _code_page(data)
    return data, encoding, f"The file is not UTF-8; it was read as {encoding} (see --encoding)."


def _decodes(data: bytes, encoding: str) -> bool:
    try:
        data.decode(encoding)
    except UnicodeError:
        return False
    return True


def _code_page(data: bytes) -> str:
    """Western European unless the words say otherwise: a lone ° or é is too little to go on."""
    lines = [line for line in data[:1_000_000].splitlines() if not line.isascii()]
    sample = b"\n".join(lines[:200])
    has_foreign_words = re.search(rb"[\x80-\xff]{3}", sample)
    if not has_foreign_words and _decodes(data, "cp1252"):
        return "cp1252"
    best = from_bytes(sample, cp_isolation=WINDOWS_CODE_PAGES).best()
    return best.encoding if best else "cp1252"
