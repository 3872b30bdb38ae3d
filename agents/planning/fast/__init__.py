"""What makes large models quick: GMRES, sweeps along the age, lumping and warm starts."""
