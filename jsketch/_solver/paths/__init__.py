"""One problem for many values of l2, and its leave-one-out loss."""
