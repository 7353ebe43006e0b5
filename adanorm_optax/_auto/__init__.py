"""`auto_adagrad_norm`, the optimizer that finds its own step size.

`transform.py` takes six steps in order, and docs/auto.md has their formulas:

1. `scaling.py` divides each gradient by the recent scale of its rows and columns.
2. `whitening.py` shrinks a matrix's strongest directions, if asked to.
3. `momentum.py` smooths the direction.
4. Each weight moves by: learning rate · relative step · magnitude · direction.
5. `trajectory.py` follows one weight of each row, and gathers evidence from them.
6. `step_rule.py` turns that evidence into the next relative step.

They work on the records in `records.py`. `state.py` makes those from the saved tree and
back, `validation.py` checks that tree, and `upgrade.py` reads its older formats.
`readings.py` finds the numbers that `metrics` shows.

Terms:
    row: One index of an array's longest axis. In a vector, each value is a row.
    column: One position along all the other axes. A vector is one column.
    moment: A moving average of a row's or a column's mean squared gradient.
    share: The weight of the newest value in a moving average.
    direction: The gradient after steps 1 and 2. Its values are about 1.
    sketch: The few strongest directions on each side of a matrix.
    magnitude: How large an array's weights count as. It is their *measured* magnitude,
        raised if that is small, though not above the *standard* magnitude of 1 / √rows
        that initialisers give. The *mean* magnitude is that of the whole model.
    relative step: How far a weight moves at a learning rate of 1, in magnitudes.
    step size: The relative step times the mean magnitude. It compares with Adam's rate.
    pick: The position in its row of the weight that step 5 follows.
    distance: The estimate of how far the weights have to go, in magnitudes.
    coherence: The mean cos² of successive directions. It is 0 for noise.
    persistence: One matrix's mean cosine of successive directions.
    straightness: 1 if all weights keep going away from their origin, and soon 0 if not.
    damping: A factor on the step, which decays while the learning rate is constant.
    age: The count in thousands, and at least 1. `step_rule._aged` has all that it does.

In names, "size" alone is a number of values, as in NumPy.
"""
