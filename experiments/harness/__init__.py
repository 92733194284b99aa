"""What the experiments share: the runner, data sets, measurements and the plotting style.

It is one subpackage so that the modules in a user's own `experiments` folder, which joins this
namespace, do not shadow it.
"""

from importlib.util import find_spec

_EXTRA = ("certifi", "matplotlib", "mlxtend", "pandas", "pooch", "sklearn")

if _missing := [name for name in _EXTRA if find_spec(name) is None]:
    raise ModuleNotFoundError(
        f"The experiments need {', '.join(_missing)}. Install jsketch with its `experiments` "
        'extra: pip install ".[experiments]" in its source folder.'
    )
