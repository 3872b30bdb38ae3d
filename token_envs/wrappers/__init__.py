"""A token bucket for any environment, and the mask in the form that each library expects."""

from .masks import MaskInObservation as MaskInObservation
from .masks import RLlibMask, TianshouMask, TorchRLMask
from .token_bucket import TokenBucket, VectorTokenBucket

__all__ = ["RLlibMask", "TianshouMask", "TokenBucket", "TorchRLMask", "VectorTokenBucket"]
