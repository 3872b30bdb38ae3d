"""The built-in systems. They are registered just as a user's own would be."""

from ..registration import register
from . import aoi, aoii, gilbert_elliott, harq, lossy_ack, power, two_rate, version_aoi

register("TokenAoII-v0", aoii.aoii)
register("TokenTwoRateAoI-v0", two_rate.two_rate)
register("TokenAoI-v0", aoi.aoi)
register("TokenVAoI-v0", version_aoi.version_aoi)
register("TokenHARQ-v0", harq.harq)
register("TokenPower-v0", power.power, b_max=8)
register("TokenLossyAck-v0", lossy_ack.lossy_ack)
register("TokenGilbertElliott-v0", gilbert_elliott.gilbert_elliott)
