"""Report errors and warnings at the place in the user's code that caused them."""

import inspect
import os
import sys
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from pathlib import Path

OWN_FOLDER = f"{Path(__file__).parents[1]}{os.sep}"


def warn(message: str, category: type[Warning] = RuntimeWarning) -> None:
    """Issue a warning in the name of the nearest caller outside this package."""
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(OWN_FOLDER):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def running_users_code(context: str) -> Iterator[None]:
    """Send prints to standard error, and turn a bug into a `ValueError` that says where it is."""
    try:
        with redirect_stdout(sys.stderr):
            yield
    except ValueError:
        raise
    except Exception as error:
        raise ValueError(f"{context}: {one_line(error)}") from error


def one_line(error: BaseException) -> str:
    """An exception as one line, with the place where it was raised unless it is our refusal."""
    if error.__context__ is not None and not error.__suppress_context__:
        error = error.__context__
    text = f"{type(error).__name__}: {error}"

    frames = traceback.extract_tb(error.__traceback__)
    if frames:
        file = frames[-1].filename
        is_generated = file.startswith("<")
        is_our_refusal = type(error) is ValueError and file.startswith(OWN_FOLDER)
        if not (is_generated or is_our_refusal):
            text += f" ({file}, line {frames[-1].lineno})"
    return " ".join(text.split())
