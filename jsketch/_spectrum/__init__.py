"""The regularized Hessian's factor, leverage scores, d_λ and the local regularizer."""
