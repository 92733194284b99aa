"""DPPy, the samplers' peer, set up for the same DPP as `jsketch.dpp.sample`."""

import numpy as np
import scipy.sparse
from dppy.finite_dpps import FiniteDPP

# Its other exact modes build an n × n matrix (Chol) or a QR factorisation a row (KuTa12).
SPECTRAL_MODES = ("GS_bis", "GS")
INTERMEDIATE_MODES = ("vfx", "alpha")


def decomposed(features: np.ndarray | scipy.sparse.csr_array, l2: float) -> FiniteDPP:
    """Returns the DPP with its eigendecomposition cached, computed from the d × d Gram matrix."""
    # DPPy refuses eigenvectors in float32. jsketch's spectral sampler also works in float64.
    features = features.astype(float, copy=False)
    gram = features.T @ features
    values, rotation = np.linalg.eigh(gram if isinstance(gram, np.ndarray) else gram.toarray())
    vectors = features @ (rotation / np.sqrt(values))
    return FiniteDPP("correlation", K_eig_dec=(values / (values + l2), vectors))


def implicit(features: scipy.sparse.csr_array, l2: float) -> FiniteDPP:
    """Returns the DPP for the intermediate modes, which need dense rows and a kernel function."""
    return FiniteDPP("likelihood", L_eval_X_data=(_LinearKernel(), (features / l2**0.5).toarray()))


class _LinearKernel:
    """With `diag`, which saves DPPy a Python call for each row."""

    def __call__(self, left: np.ndarray, right: np.ndarray | None = None) -> np.ndarray:
        return np.atleast_2d(left) @ np.atleast_2d(left if right is None else right).T

    def diag(self, rows: np.ndarray) -> np.ndarray:
        return np.einsum("nd,nd->n", rows, rows)
