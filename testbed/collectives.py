"""What a compiled program sends between devices."""

import re
from collections.abc import Callable
from typing import Any

import jax

COLLECTIVE = re.compile(
    r"= (.*?) (all-reduce|all-gather|all-to-all|reduce-scatter|collective-\w+)"
    r"(?:-start)?\("
)


def collectives(
    function: Callable, *arguments: Any, **options: Any
) -> list[tuple[str, list[tuple[int, ...]]]]:
    """Each collective of the compiled program, with the shapes that it carries."""
    text = jax.jit(function, **options).lower(*arguments).compile().as_text()
    return [
        (name, [tuple(map(int, re.findall(r"\d+", s))) for s in shapes])
        for result, name in COLLECTIVE.findall(text)
        for shapes in [re.findall(r"\[(.*?)\]", result)]
    ]
