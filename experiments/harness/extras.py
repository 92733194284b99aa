"""The `experiments` extra. Each package is imported when it is needed: most runs need few."""

import importlib
from types import ModuleType


def load(name: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f"The experiments need {name.partition('.')[0]}. Install jsketch with its "
            '`experiments` extra: pip install ".[experiments]" in its source folder.'
        ) from error
