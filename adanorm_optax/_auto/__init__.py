"""`auto_adagrad_norm`, the optimizer that finds its own step size.

`transform.py` takes six steps in order, and docs/auto.md has their formulas:

1. `scaling.py` divides each gradient by the RMS of its rows and columns, as in
   Adafactor.
2. `whitening.py` shrinks a matrix's strongest directions, if asked to.
3. `momentum.py` smooths the direction.
4. Each weight moves by: learning rate · relative step · parameter scale · direction.
5. `trajectory.py` tracks a sample of each array's weights, for Prodigy's estimate.
   `sampling.py` chooses them, and `jumps.py` tells when they were replaced.
6. `step_rule.py` turns the estimate into the next relative step, with the help of
   `distance.py`, `param_scale.py`, `correlation.py`, `age.py` and `damping.py`.

They work on the records in `state.py`, which are saved as they are. `initial.py` makes
a fresh state, `validation.py` checks one, and `readings.py` finds what `metrics` shows.

Terms:
    row: One index of an array's longest axis. A *column* is one position along all
        the other axes. In a vector, each value is a row.
    scaled gradient: The gradient after step 1. Its values are about 1.
    parameter scale: The RMS of an array's weights, with a floor, as in Adafactor.
    relative step: The step size over the parameter scale, before the learning rate.
    distance: Prodigy's estimate of how far the weights have to go, in parameter scales.
    table: What is known of the sampled weights of all arrays.
    late array: One that joined the run, and whose distance is still below the run's.
    time: The number of updates with a gradient and a rate. New data rewinds it.
    age: The time in thousands, and at least 1.
    damping: A factor on the step, which decays while the learning rate is constant.

An EMA is an exponential moving average, and its rate is the newest value's weight.
"""
