"""From a file's bytes to text."""

import codecs
import re

from charset_normalizer import from_bytes

MARKS = {
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
WINDOWS = [f"cp{page}" for page in (*range(1250, 1259), 874, 932, 936, 949, 950)]
PACKED = (
    b"\xd0\xcf\x11\xe0",
    b"\x1f\x8b",
    b"%PDF",
    b"\x28\xb5\x2f\xfd",
    b"\x89HDF",
    b"SQLite format",
)


def decode(data: bytes, encoding: str | None) -> tuple[str, list[str]]:
    """The text, and a note if its encoding had to be guessed."""
    if data.startswith(PACKED):
        raise ValueError("it is not text, xlsx or Parquet; save it as CSV")
    notes, marked = [], next((name for mark, name in MARKS.items() if data.startswith(mark)), None)
    if not (encoding := encoding or marked):
        head = data[:4096]
        even, odd = head[::2].count(0), head[1::2].count(0)
        encoding = (
            "utf-8" if even + odd <= len(head) / 8 else f"utf-16-{'be' if even > odd else 'le'}"
        )
        if encoding == "utf-8" and not _decodes(data, encoding):
            text = data.decode(encoding, "surrogateescape")
            strays = len(data) - len(text.encode(errors="ignore"))
            if len(data) - len(text) > 3 * strays:  # UTF-8, with a few letters typed elsewhere
                data = re.sub("[\udc80-\udcff]", lambda m: chr(ord(m[0]) - 0xDC00), text).encode()
                return decode(data, encoding)[0], [f"Bytes that are not UTF-8: {strays:,}."]
            encoding = _code_page(data)
            notes.append(f"The file is not UTF-8; it was read as {encoding} (see --encoding).")
    try:
        text = data.decode(encoding)
    except (LookupError, UnicodeError) as error:
        raise ValueError(f"it cannot be read as {encoding} ({error}); give --encoding") from None
    # Loggers that lose power leave runs of NUL, and old programs end a file with Ctrl-Z.
    text = text.replace("\r\n", "\n").replace("\r", "\n").replace("\0", "").replace("\ufeff", "")
    return text.rstrip("\x1a"), notes


def _decodes(data: bytes, encoding: str) -> bool:
    try:
        data.decode(encoding)
    except UnicodeError:
        return False
    return True


def _code_page(data: bytes) -> str:
    """Western European unless the words say otherwise: a lone ° or é is too little to go on."""
    words = b"\n".join([line for line in data[:1_000_000].splitlines() if not line.isascii()][:200])
    foreign = any(min(words[i : i + 3]) > 127 for i in range(len(words) - 2))
    if not foreign and _decodes(data, "cp1252"):
        return "cp1252"
    best = from_bytes(words, cp_isolation=WINDOWS).best()
    return best.encoding if best else "cp1252"
