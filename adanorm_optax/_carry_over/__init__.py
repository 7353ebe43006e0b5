"""`carry_over`: from a saved state to one for today's optimizer and model.

`saved.py` reads whatever was restored as a tree of `Node`s. Then come three stages:

1. `migrate` converts the states of earlier releases to today's format.
2. `match` pairs each saved link of the chain with a fresh one, or refuses.
3. `follow` gives each array of a fresh link its saved state.

No `update` imports this package.
"""
