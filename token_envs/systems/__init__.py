"""The built-in systems. They are registered just as a user's own would be."""

from ..registration import register
from . import aoii, two_rate

register("TokenAoII-v0", aoii.aoii)
register("TokenTwoRateAoI-v0", two_rate.two_rate)
