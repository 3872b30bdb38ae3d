"""A fingerprint of a built-in learner, to notice on resuming that a release has changed it.

It covers the learner's default settings, and the source of every learning module that it imports,
without comments or docstrings. So it is the same under every version of Python.
"""

import hashlib
import io
import itertools
import re
import tokenize
from importlib import import_module, util

import token_envs

ROOT = __name__.partition(".")[0]
PACKAGES = (f"{ROOT}.learning", f"{ROOT}.fleets.learning")
RELATIVE_IMPORT = re.compile(r"^ *from (\.[\w.]*) import", re.MULTILINE)
LAYOUT_TOKENS = (tokenize.NL, tokenize.INDENT, tokenize.DEDENT)


def learner_fingerprint(name: str, *, for_fleet: bool) -> dict[str, str]:
    """A digest for each part of a learner, by a name that a message can show."""
    learner = import_module(f"{PACKAGES[for_fleet]}.{name}")
    texts = {"its default settings": repr(learner.Settings())}
    modules = [learner.__name__]
    for module in modules:  # the list grows as it is read
        source = _source_of(module)
        if source is None:  # as in a frozen application
            texts["the version of token-envs"] = token_envs.__version__
            continue
        code = _code_alone(source)
        texts[f"the code of {module}"] = code
        modules += sorted(_learning_imports(module, code) - set(modules))
    return {part: hashlib.sha256(text.encode()).hexdigest()[:12] for part, text in texts.items()}


def _source_of(module: str) -> str | None:
    get_source = getattr(import_module(module).__loader__, "get_source", None)
    return None if get_source is None else get_source(module)


def _learning_imports(module: str, code: str) -> set[str]:
    package, _, _ = module.rpartition(".")
    imported = {util.resolve_name(name, package) for name in RELATIVE_IMPORT.findall(code)}
    return {name for name in imported if name.startswith(PACKAGES)}


def _code_alone(source: str) -> str:
    """This reads tokens, because `ast.parse` can fail when two threads call it at once."""
    lines = source.splitlines()
    tokens = []
    for token in tokenize.generate_tokens(io.StringIO(source).readline):
        if token.type == tokenize.COMMENT:
            row, column = token.start
            lines[row - 1] = lines[row - 1][:column]
        elif token.type not in LAYOUT_TOKENS:
            tokens.append(token)

    starts_statement = True
    for token, following in itertools.pairwise(tokens):
        is_whole_statement = starts_statement and following.type == tokenize.NEWLINE
        if token.type == tokenize.STRING and is_whole_statement:  # a docstring
            for row in range(token.start[0] - 1, token.end[0]):
                lines[row] = ""
        starts_statement = token.type == tokenize.NEWLINE
    return "\n".join(line.rstrip() for line in lines if line.strip())
