"""The MDP as arrays, the Bellman backup with its gain bounds, Markov chains and end components."""
