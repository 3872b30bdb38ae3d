"""One policy's Markov chain, and all that follows from it. `chain.py` is the way in."""
