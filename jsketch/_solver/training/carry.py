"""Where the optimizer states that 17ef5f2 pickled look for their class."""

from jsketch.optimizers._usual.carry import Carry

__all__ = ["Carry"]
