"""Rules that cut the error in the readings' own units."""
