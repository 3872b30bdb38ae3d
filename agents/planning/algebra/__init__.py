"""The linear algebra of a token model: its chains, by sparse LU or by sweeps."""
