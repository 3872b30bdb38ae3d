"""Oracles, baselines and learners for the environments of `token_envs`."""

import lazy_loader as _lazy

# The stub beside this file lists the public names. Each loads on first use, so that nobody waits
# for a library that they do not need.
_load, __dir__, __all__ = _lazy.attach_stub(__name__, __file__)


def __getattr__(name: str) -> object:
    if name == "__version__":
        from token_envs import __version__

        return __version__
    return _load(name)
