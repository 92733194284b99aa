"""Where the optimizer states that 17ef5f2 pickled look for their class."""

import importlib

Carry = importlib.import_module("jsketch.optimizers._usual.carry").Carry
