"""The usual update: Gauss-Newton steps on whichever batch a training loop brings."""
