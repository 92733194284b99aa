"""What the experiments share.

It is one subpackage so that the modules in a user's own `experiments` folder, which joins this
namespace, do not shadow it.
"""

from experiments.harness import extras

extras.load("matplotlib")  # Every experiment draws.
