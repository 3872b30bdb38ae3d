"""A fingerprint of a built-in learner, to notice on resuming that a release has changed it.

It covers the learner's default settings, and the source of every learning module that it imports,
without comments, docstrings or imports. So it is the same under every version of Python, and
wherever the rest of the package is kept.
"""

import hashlib
import io
import itertools
import re
import tokenize
from collections.abc import Mapping
from importlib import import_module, util

import token_envs

ROOT = __name__.partition(".")[0]
PACKAGES = (f"{ROOT}.learning", f"{ROOT}.fleets.learning")
RELATIVE_IMPORT = re.compile(r"^ *from (\.[\w.]*) import", re.MULTILINE)
FROM_IMPORT = re.compile(r"^ *from [\w.]+ import (\([^)]*\)|.*)\n?", re.MULTILINE)
LAYOUT_TOKENS = (tokenize.NL, tokenize.INDENT, tokenize.DEDENT)
# Version 0.2.0 counted the imports too. Each of its digests, and that of the same algorithm now.
SAME_CODE = {
    "1074153111cd": "f5e96e989b2d",  # fleets.learning.auction
    "57c35022eafe": "d50fbc4ceba2",  # fleets.learning.ppo
    "295bd96ad0fe": "b8eb6e5993b0",  # fleets.learning.q_learning
    "6ac236011e97": "c7715ce63c75",  # learning.environments
    "fcd2dc0d9905": "bb32def13264",  # learning.isolation
    "ae237d904d04": "446e3319ef1b",  # learning.multipliers
    "b007fc0916df": "0ecb239ec73e",  # learning.ppo
    "5fc1109f122b": "d1a4caea5154",  # learning.q_learning
    "dad194aba5fc": "55b3343c215d",  # learning.tabular
    "8b777abfa372": "45c98044d52c",  # learning.token_critic
    "1e5ee2cf4e52": "e451d043fc90",  # the settings of q_learning, with a window of 1
    "ae3c24522ec9": "2ba64ea5ad3f",  # those of ppo
}
# Its `learning.ppo` and `learning.q_learning` did by themselves what these modules now do for them.
WITHOUT_WINDOWS = frozenset({"b007fc0916df", "5fc1109f122b"})
FOR_WINDOWS = {"learning.windows": "459ec2820a7b", "learning.tabular": "55b3343c215d"}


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
        texts[f"the code of {module}"] = FROM_IMPORT.sub("", code)
        modules += sorted(_learning_imports(module, code) - set(modules))
    return {part: hashlib.sha256(text.encode()).hexdigest()[:12] for part, text in texts.items()}


def brought_up_to_date(stored: Mapping[str, str]) -> dict[str, str]:
    """A stored fingerprint, as this version would have taken it."""
    added = {} if WITHOUT_WINDOWS.isdisjoint(stored.values()) else FOR_WINDOWS
    parts = {f"the code of {ROOT}.{module}": digest for module, digest in added.items()}
    return parts | {part: SAME_CODE.get(digest, digest) for part, digest in stored.items()}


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
