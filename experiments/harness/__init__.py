"""What the experiments share, one job to a place.

- `running`: the command line, progress, results and figures
- `measuring`: error curves and their exact references
- `datasets`: public data and its download
- `user_files`: a user's own table
- `processes`: several JAX processes on one machine
- `extras`: the packages that only some runs need

It is one subpackage so that the modules in a user's own `experiments` folder, which joins this
namespace, do not shadow it.
"""

import sys

from experiments.harness import extras
from experiments.harness._short_paths import ShortPaths

extras.load("matplotlib")  # Every experiment draws.
sys.meta_path.append(ShortPaths())
