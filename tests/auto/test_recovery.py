"""With no option set, a run gets over whatever happens to it."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from problems import each_variant, fit, normal, watch
from support import assert_close, random_gradients, random_tree, run

from adanorm_optax import auto_adagrad_norm, metrics, zero_nonfinite
from testbed import changes
from testbed.changes import SCRIPTS, Script

# The aim is this much more than three times AdamW's share, so this alone meets it.
MOST_LEFT = 0.004
# AdamW leaves 0.002 and 0.5 here.
HARDER = {"eight tasks in turn": 0.01, "a pause, with weight decay": 0.05}
QUICK = ["no gradient for 10,000 steps", "new data at step 20,000"]
VITAL = [*QUICK, "100 bad batches", "a rate of 0 for 30,000 steps"]
each_name = pytest.mark.parametrize(
    "name", ["auto", pytest.param("whiten", marks=pytest.mark.slow)]
)


@pytest.mark.parametrize(
    ("title", "name"),
    [
        pytest.param(title, "auto", marks=() if title in QUICK else pytest.mark.slow)
        for title, script in SCRIPTS.items()
        if len(script().rate) <= 40_000 and title != "nothing changes"
    ]
    + [pytest.param(x, "whiten", marks=pytest.mark.slow) for x in [*VITAL, *HARDER]],
)
def test_learns_the_teacher(title, name, nudge):
    left = changes.score(name, SCRIPTS[title](), lambda n: nudge(changes.network(n)))
    assert left < HARDER.get(title, MOST_LEFT)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["auto, rounded", "whiten, rounded"])
@pytest.mark.parametrize("title", VITAL)
def test_learns_the_teacher_in_bfloat16(title, name, nudge):
    def start(seed):
        return nudge(optax.tree.cast(changes.network(seed), "bfloat16"))

    assert changes.score(name, SCRIPTS[title](), start) < 2 * MOST_LEFT


@pytest.mark.slow
@pytest.mark.devices(4)
@pytest.mark.parametrize("name", ["auto", "whiten"])
def test_recovers_on_a_mesh(name, nudge):
    def split(x):
        spec = jax.P(*("x" if length == 32 else None for length in x.shape))
        return jax.device_put(x, jax.NamedSharding(mesh, spec))

    mesh, steps = jax.sharding.Mesh(jax.devices()[:4], ("x",)), np.arange(7000)
    script = Script(
        changes.cosine(7000),
        loss_scale=steps >= 500,
        label_offset=100 * changes.during(7000, 3000, 100),
    )
    start = jax.tree.map(split, nudge(changes.network(0)))
    assert changes.share_left(changes.train(name, script, start)[0]) < 0.05


@pytest.mark.slow
def test_a_run_that_has_spent_long_in_change_still_recovers(nudge):
    script, start = SCRIPTS["100 bad batches"](), nudge(changes.network(0))
    trained, state = changes.train("auto", Script(changes.cosine(5000)), start)
    state = optax.tree.set(state, time_floor=jnp.float32(100_000))
    assert changes.share_left(changes.train("auto", script, trained, state)[0]) < 0.02


@each_name
def test_weights_may_be_loaded_after_the_first_update(name, nudge):
    trained, _ = changes.train(name, Script(changes.cosine(5000)), changes.network(9))
    first_update_only = Script(np.arange(changes.PART) == changes.PART - 1)
    script = Script(np.ones(500), batch=np.arange(5000, 5500))

    def share_left(seed):
        start = nudge(changes.network(seed))
        _, state = changes.train(name, first_update_only, start)
        return changes.share_left(changes.train(name, script, trained, state)[0])

    # The weights were already right, and must stay so.
    before = changes.share_left(trained)
    assert np.median([*map(share_left, changes.SEEDS)]) < before + 1e-4


def test_the_gradient_scale_is_that_of_the_recent_gradients():
    def gradient_at(_, step):
        noise = jax.random.rademacher(jax.random.key(step), (8,), "float32")
        return jnp.where(step < 20_000, 100, 1) * noise

    def read(_, state):
        return metrics(state)["gradient_scale"]

    scales = watch(auto_adagrad_norm(), gradient_at, read, jnp.ones(8), 21_000)
    assert_close(scales[jnp.array([0, 19_999, -1])], jnp.array([100, 100, 1.0]), 1e-4)


@each_variant
def test_lasting_nan_behind_the_guard_erases_nothing(whiten):
    """Of all arrays from step 3,000, and of one of them from step 1,000."""
    start, last_steps = random_tree(0), {"kernel": 1000}
    ours = auto_adagrad_norm(weight_decay=0.1, whiten=whiten)

    def gradient_at(params, step):
        noise = jax.random.normal(jax.random.key(step))
        return {
            name: jnp.where(step < last_steps.get(name, 3000), w - 1 + noise, jnp.nan)
            for name, w in params.items()
        }

    weights = watch(
        optax.chain(zero_nonfinite(), ours), gradient_at, lambda w, _: w, start, 20_000
    )
    for name, values in weights.items():
        # By then its momentum has run out.
        assert_close(values[-1], values[last_steps.get(name, 3000) + 100], 1e-6)


@pytest.mark.usefixtures("unoptimized")
@each_variant
def test_only_the_schedule_notices_a_count_that_was_set_by_hand(whiten):
    params, gradients = random_tree(0), random_gradients(5)

    def weights_from(count):
        optimizer = auto_adagrad_norm(lambda t: 1 / (t - count + 1), whiten=whiten)
        state = optax.tree.set(optimizer.init(params), count=jnp.int32(count))
        return run(optimizer, params, gradients, state)[0]

    found, expected = (optax.tree.sub(weights_from(n), params) for n in (30_000, 0))
    assert_close(found, expected, 1e-6)


@pytest.mark.usefixtures("unoptimized")
@each_variant
def test_updates_without_a_gradient_leave_the_run_as_it_was(whiten):
    params, *gradients = (random_tree(n, shapes={"w": (50, 60)}) for n in range(5))
    optimizer, zeros = auto_adagrad_norm(whiten=whiten), optax.tree.zeros_like(params)
    _, before = run(optimizer, params, gradients)
    _, after = run(optimizer, params, [zeros] * 5, before)
    assert after.rule == before.rule._replace(step_size=after.rule.step_size)
    assert (after.arrays["w"].row_moments == before.arrays["w"].row_moments).all()
    assert (after.table.last_scaled == before.table.last_scaled).all()


def excess_loss_after_two_more_domains(make, start):
    """Each domain has its own inputs and its own linear teacher of five classes."""
    centres, teachers = normal(1, 3, 8, seed=1), normal(1, 3, 8, 5, seed=2)
    rng = np.random.default_rng(0)
    domains = np.r_[np.zeros((8000, 32), int), rng.integers(3, size=(6100, 32))]
    offsets = normal(1, 14_100, 32, 8)
    truths = jnp.einsum("sbi,sbic->sbc", offsets, teachers[domains])
    inputs = offsets + 2 * centres[domains]
    labels = jax.random.categorical(jax.random.key(0), truths)

    def loss(layers, step):
        logits = changes.predict(layers, inputs[step])
        return optax.softmax_cross_entropy_with_integer_labels(
            logits, labels[step]
        ).mean()

    def rate(count):
        times = jnp.array([0, 400, 6400, 8000, 8400, 12_800, 14_000])
        return jnp.interp(count, times, jnp.array([0, 1, 1, 0, 1, 1, 0]))

    logits = changes.predict(fit(make(rate), loss, start, 14_000), inputs[14_000:])
    wanted = jax.nn.softmax(truths[14_000:])
    return optax.kl_divergence(jax.nn.log_softmax(logits), wanted).mean()


@pytest.mark.slow
@each_variant
def test_a_finished_run_goes_on_with_more_domains(whiten, nudge):
    def median(make):
        train = jax.jit(lambda start: excess_loss_after_two_more_domains(make, start))
        starts = (nudge(changes.network(n, (8, 64, 5))) for n in changes.SEEDS)
        return np.median([*map(train, starts)])

    # The best of 1e-3, 3e-3 and 1e-2.
    adamw = median(lambda shape: optax.adamw(lambda t: 1e-2 * shape(t)))
    assert median(lambda shape: auto_adagrad_norm(shape, whiten=whiten)) < 1.5 * adamw
