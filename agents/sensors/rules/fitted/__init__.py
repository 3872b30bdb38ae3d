"""`fit`: rules for states and levels, scored by the age of incorrect information."""
