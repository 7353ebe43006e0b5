"""`auto_adagrad_norm`, the optimizer that finds its own step size.

`transform.py` takes six steps in order, and docs/auto.md has their formulas:

1. `scaling.py` divides each gradient by the recent scale of its rows and columns.
2. `whitening.py` shrinks a matrix's strongest directions, if asked to.
3. `momentum.py` smooths the direction.
4. Each weight moves by: learning rate · relative step · magnitude · direction.
5. `trajectory.py` follows some weights of each array, and gathers their evidence.
   `jumps.py` tells when those weights were replaced.
6. `step_rule.py` turns that evidence into the next relative step, with what
   `distance.py`, `correlation.py`, `age.py` and `damping.py` find.

They work on the records in `state.py`, which are saved as they are. `initial.py` makes
a fresh state, `validation.py` checks one, and `readings.py` finds what `metrics` shows.

Terms:
    row: One index of an array's longest axis. In a vector, each value is a row.
    column: One position along all the other axes. A vector is one column.
    moment: A moving average of a row's or a column's mean squared gradient.
    share: The weight of the newest value in a moving average.
    scaled gradient: The gradient after step 1. Its values are about 1.
    direction: The same after step 2.
    sketch: The few strongest directions on each side of a matrix.
    magnitude: How large an array's weights count as. It is their *measured* magnitude,
        raised if that is small, though not above the *standard* magnitude of 1 / √rows
        that initialisers give. The *mean* magnitude is that of the whole model.
    relative step: How far a weight moves at a learning rate of 1, in magnitudes.
    step size: The relative step times the mean magnitude. It compares with Adam's rate.
    slot: The place of one followed weight. `slots.py` says which these are.
    table: What is known of the followed weights, for all slots of all arrays.
    distance: The estimate of how far the weights have to go, in magnitudes.
    late array: One that joined the run, and has not yet reached its distance.
    lag: How far a weight is from its moving average.
    coherence: The mean cos² of successive scaled gradients. It is 0 for noise.
    oscillation: The part of the coherence that is not their steady agreement.
    persistence: One array's mean cosine of successive scaled gradients.
    outwardness: 1 if all weights go away from their origin, and 0 if half of them do.
    damping: A factor on the step, which decays while the learning rate is constant.
    idle: An update whose learning rate is 0, or all of whose gradients are.
    time: The number of updates that were not idle, less what new evidence took back.
    surprise: How much more successive gradients agree than usual.
    array time: The time, or the array's own count of gradients if that is less.
    age: The time in thousands, and at least 1.

In names, "size" alone is a number of values, as in NumPy.
"""
