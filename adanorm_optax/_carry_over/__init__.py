"""`carry_over`: from a saved state to one for today's optimizer and model.

1. `saved.py` reads whatever was restored as nested dicts, without any class.
2. `links.py` finds the links of the chain in it by their fields, and pairs them up with
   those of a fresh state.
3. `arrays.py` pairs up the arrays of a link by name, and follows a change of shape.
   `auto.py` with `table.py`, `sums.py` and `guard.py` do so for this package's links.

Only this package knows formats 1 to 3, mostly in `unnamed.py`, `old_auto.py` and
`pickles.py`. No `update` imports it.
"""
