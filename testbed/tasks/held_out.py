"""Four tasks that played no part in the design of `auto_adagrad_norm`.

They were fixed before it first ran on them. Change nothing in the optimizer because of
what they show, or they are held out no longer.

The source code is that of NumPy, SciPy and scikit-learn, and varies a little with their
versions. The two photographs are scikit-learn's samples, credited there to
danielbuechele. The heights are Matplotlib's sample of the Jacksboro fault.
"""

import ast
import itertools
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import matplotlib.cbook
import numpy as np
import optax
import scipy
import sklearn
from numpy.lib.stride_tricks import sliding_window_view
from sklearn.datasets import load_sample_images

from testbed.tasks import held_out_models as models
from testbed.tasks.data import next_token, split
from testbed.tasks.task import Data, Task, cross_entropy, supervised

GRAPH_SIZE = 48


def source_files() -> Iterator[bytes]:
    """Without the packages' tests, and in a random order."""
    folders = (Path(package.__file__).parent for package in (np, scipy, sklearn))
    paths = [
        path
        for folder in folders
        for path in sorted(folder.rglob("*.py"))
        if "tests" not in path.relative_to(folder).parts
    ]
    return (path.read_bytes() for path in np.random.default_rng(0).permutation(paths))


def language_model() -> Task:
    """A Llama of 1.1 million weights sees 10.2 million bytes of source code, once."""
    text = np.frombuffer(b"".join(source_files()), np.uint8)
    data = next_token(text, 128, most=1000)
    task = supervised(models.Llama(), cross_entropy, data, 2500, 32)
    return task._replace(weight_decay=0.1, is_one_pass=True)


def first_nodes(tree: ast.AST) -> list[tuple[str, int, int]]:
    """Breadth first: each node's kind, parent and elder sibling, with -1 for none."""
    queue, nodes = [tree], [(type(tree).__name__, -1, -1)]
    for parent, node in enumerate(itertools.islice(queue, GRAPH_SIZE)):
        for rank, child in enumerate(ast.iter_child_nodes(node)):
            nodes.append((type(child).__name__, parent, len(nodes) - 1 if rank else -1))
            queue.append(child)
    return nodes[:GRAPH_SIZE]


def graph_network() -> Task:
    """The kinds of the hidden fifth of the nodes, in the syntax trees of functions."""
    functions = (
        first_nodes(node)
        for source in source_files()
        for node in ast.walk(ast.parse(source))
        if isinstance(node, ast.FunctionDef)
    )
    whole = (nodes for nodes in functions if len(nodes) == GRAPH_SIZE)
    graphs = np.array(list(itertools.islice(whole, 6000)))
    names, kinds = np.unique(graphs[..., 0], return_inverse=True)
    is_hidden = np.random.default_rng(0).random(kinds.shape) < 0.2
    shown = np.where(is_hidden, len(names), kinds)
    nodes = np.dstack([shown, graphs[..., 1:].astype(int)])

    def error(logits: jax.Array, labels: jax.Array) -> jax.Array:
        is_asked = labels >= 0
        return is_asked * cross_entropy(logits, is_asked * labels) / is_asked.mean()

    data = split(nodes, np.where(is_hidden, kinds, -1))
    return supervised(models.GraphNetwork(len(names)), error, data, 1000, 8)


def patches(picture: np.ndarray, side: int, stride: int) -> list[np.ndarray]:
    """For training, and for validation from every fifth of ten strips."""
    strips = [
        sliding_window_view(strip, (side, side), (0, 1))[::stride, ::stride]
        for strip in np.array_split(picture, 10, axis=1)
    ]
    strips = [x.reshape(-1, *x.shape[2:]) for x in strips]
    validation = strips[2::5]
    del strips[2::5]
    return [np.concatenate(strips), np.concatenate(validation)]


def unet() -> Task:
    """It takes noise with a standard deviation of 0.1 out of 16 by 16 pixels."""
    rng = np.random.default_rng(0)
    photographs = np.vstack(load_sample_images().images) / 255
    training, validation = (np.moveaxis(x, 1, -1) for x in patches(photographs, 16, 5))
    training, validation = (
        (x + rng.normal(0, 0.1, x.shape), x) for x in (training, validation[::3])
    )
    data = training, validation
    return supervised(models.UNet(), optax.squared_error, data, 1000, 8)


def flow() -> Task:
    """The density of 4 by 4 heights of a landscape, in bits for each whole metre."""
    metres = matplotlib.cbook.get_sample_data("jacksboro_fault_dem.npz")["elevation"]
    metres = metres + np.random.default_rng(0).random(metres.shape)
    spread, model = metres.std(), models.Flow()
    training, validation = (
        (x.reshape(-1, 16),) for x in patches((metres - metres.mean()) / spread, 4, 1)
    )

    def bits(params: Any, batch: Data) -> jax.Array:
        log_density = model.apply(params, batch[0]).mean() / 16 - math.log(spread)
        return -log_density / math.log(2)

    def init(key: jax.Array) -> Any:
        return model.init(key, jnp.zeros((1, 16)))

    return Task(init, bits, training, validation, 5000, 64, outputs=16)


TASKS = {task.__name__: task for task in (language_model, graph_network, unet, flow)}
