"""An actor-critic network whose critic is linear in the tokens, besides its hidden layers:

    V(s) = network(s) + w · tokens.

Hidden layers alone level off above the bucket levels that have been visited. A token there then
seems worthless, so the agent spends it, and never sees a fuller bucket. The linear term learns a
token's worth from every level, and carries that to the levels above.
"""

from typing import Any

import torch
from sb3_contrib.common.maskable.policies import MaskableActorCriticPolicy


class TokenCriticPolicy(MaskableActorCriticPolicy):
    """Its first inputs must be the buckets' levels, each running from −2 to 2.

    Args:
        bucket_sizes: The tokens that each bucket holds.
    """

    def __init__(self, *arguments: Any, bucket_sizes: list[int], **options: Any) -> None:
        self.bucket_sizes = bucket_sizes
        super().__init__(*arguments, **options)
        weights = self.value_net.weight.data
        weights[:, weights.shape[1] - len(bucket_sizes) :] = 0

    def _build_mlp_extractor(self) -> None:
        super()._build_mlp_extractor()
        layers = self.mlp_extractor
        layers.value_net = torch.nn.Sequential(_BesideTokens(layers.value_net, self.bucket_sizes))
        layers.latent_dim_vf += len(self.bucket_sizes)


class _BesideTokens(torch.nn.Module):
    """The hidden layers' output, followed by the number of tokens in each bucket."""

    def __init__(self, hidden_layers: torch.nn.Module, bucket_sizes: list[int]) -> None:
        super().__init__()
        self.hidden_layers = hidden_layers
        self.sizes = torch.tensor(bucket_sizes, dtype=torch.float32)

    def forward(self, inputs: torch.Tensor) -> torch.Tensor:
        fullness = (inputs[:, : len(self.sizes)] + 2) / 4
        return torch.cat([self.hidden_layers(inputs), fullness * self.sizes], dim=1)
