"""`carry_over`: from a saved state to one for today's optimizer and model.

`saved.py` reads whatever was restored as a tree of `Node`s, and `links.py` finds the
links of the chain in such a tree. `carry.py` then takes three stages:

1. `migrate` converts the states of earlier releases to today's format.
2. `match` pairs each saved link with a fresh one, or refuses.
3. `follow` gives each array of a fresh link its saved state.

No `update` imports this package.
"""
