"""Gymnasium environments for rate-limited status updates. Importing this registers the ids."""

from . import systems as _systems  # noqa: F401
from .registration import register
from .system import Budget, System

__all__ = ["Budget", "System", "register"]
