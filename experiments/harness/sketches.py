"""The sketches that the figures compare, each with one name and one look throughout."""

from collections.abc import Callable
from typing import Any

from experiments.harness import plotting
from jsketch import sketches

BY_NAME: dict[str, Callable[[int], Any]] = {
    "Gaussian": sketches.gaussian,
    "uniform": sketches.uniform,
    "surrogate uniform": lambda size: sketches.surrogate(sketches.uniform(size)),
    "surrogate leverage": lambda size: sketches.surrogate(sketches.leverage(size)),
    "Rademacher": sketches.rademacher,
}


def style(name: str, rule: str) -> dict[str, Any]:
    """Returns keywords for `Axes.plot`. Of a sketch's two curves, the solid one is labelled."""
    label = name if rule == "global" else None
    return {
        "label": label,
        **plotting.series(list(BY_NAME).index(name)),
        **plotting.rule_style(rule),
    }


def title(name: str) -> str:
    return name[0].upper() + name[1:].replace("urrogate ", "urrogate of ")
