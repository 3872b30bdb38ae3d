"""Text that standard output can show, whatever its encoding."""

import sys

# Each has the width of the character that it stands for, so that tables stay lined up.
STAND_INS = dict(zip("▁▂▃▄▅▆▇█±−×µμ", "_.,-=+*#~-xuu", strict=True))


def printable(text: str) -> str:
    """`text`, with ASCII in the place of any character that `print` would fail on.

    That is none under UTF-8. Redirected output on Windows is in a code page, which lacks most.
    """
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    if _can_encode(text, encoding):
        return text
    return "".join(_printable_character(character, encoding) for character in text)


def _printable_character(character: str, encoding: str) -> str:
    if _can_encode(character, encoding):
        return character
    escaped = character.encode("ascii", "backslashreplace").decode("ascii")
    return STAND_INS.get(character, escaped)


def _can_encode(text: str, encoding: str) -> bool:
    try:
        text.encode(encoding)
    except UnicodeEncodeError:
        return False
    return True
