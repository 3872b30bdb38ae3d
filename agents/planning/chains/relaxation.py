"""The relaxation time of a Markov chain (Levin and Peres, 2017, 12.2):  1 / (1 − |λ₂|).

λ₂ is the eigenvalue of greatest modulus after 1. The chain is taken in the closed class where it
ends, since that is where a long run spends its time.
"""

import math

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import ArpackNoConvergence, eigs

from token_envs.arrays import Bools, Floats

from ...support.threads import serial_blas
from ..errors import SolverError
from ..markov.graphs import closed_components, reachable, strong_components
from ..markov.matrices import Matrix, origins_of, submatrix
from .poisson import ClosedClasses, Poisson

DENSE_STATES = 1500
ARNOLDI = {"k": 8, "ncv": 100, "maxiter": 500, "return_eigenvectors": False}
AGREEMENT = 1e-5  # of two computations, relative to the result
SAME_ROW = 1e-14


@serial_blas()
def relaxation_time_of(chain: Matrix, starts: Bools) -> float:
    """It is infinite if the chain is periodic, or if chance decides where it ends."""
    labels = strong_components(chain)
    is_closed = closed_components(chain, labels)[labels]
    states = np.flatnonzero(is_closed & reachable(chain, starts))
    chain = submatrix(chain, states, states)
    if np.ptp(labels[states]) or _period(chain) > 1:
        return math.inf

    # Eigenvalues can be very sensitive to rounding, so they are found twice.
    balanced = _balanced(_lumped(chain))
    gap, other_gap = (1 - _second_modulus(each) for each in (balanced, balanced.T))
    if not max(abs(gap - other_gap), np.finfo(float).eps) <= AGREEMENT * gap:
        raise SolverError(
            f"the relaxation time cannot be resolved in 64 bits: 1 − |λ₂| came out as {gap:.6g} "
            f"and as {other_gap:.6g}"
        )
    return 1 / gap


def _period(chain: Matrix) -> int:
    """The greatest common divisor of the lengths of an irreducible chain's cycles."""
    depths = csgraph.dijkstra(chain, indices=0, unweighted=True).astype(np.int64)
    return int(np.gcd.reduce(depths[origins_of(chain)] + 1 - depths[chain.indices]))


def _lumped(chain: Matrix) -> Matrix:
    """Merge states with equal rows, as the greatest ages have.

    That takes away only eigenvalues of 0, which rounding would scatter far from there.
    """
    rng = np.random.default_rng(0)
    while True:
        size = chain.shape[0]
        keys = chain @ rng.random(size)
        order = keys.argsort()
        is_first = np.append(True, np.diff(keys[order]) > SAME_ROW)
        if is_first.all():
            return chain
        merging = sparse.csr_array((np.ones(size), (order, is_first.cumsum() - 1)))
        chain = chain[order[is_first]] @ merging


def _balanced(chain: Matrix) -> Matrix:
    """√μ P / √μ, which has the same eigenvalues, and is symmetric if the chain is reversible."""
    size = chain.shape[0]
    classes = ClosedClasses(chain, np.zeros(size))
    poisson = Poisson(chain, classes, among=classes.is_closed)
    visits = poisson.until_home(classes.is_home @ chain, "T") + classes.is_home
    roots = np.sqrt(np.maximum(visits, np.finfo(float).tiny))
    return sparse.csr_array(sparse.diags_array(roots) @ chain @ sparse.diags_array(1 / roots))


def _second_modulus(matrix: Matrix) -> float:
    moduli = np.sort(abs(_leading_eigenvalues(matrix)))
    return float(moduli[-2]) if moduli.size > 1 else 0.0


def _leading_eigenvalues(matrix: Matrix) -> Floats:
    size = matrix.shape[0]
    if size <= DENSE_STATES:
        return np.asarray(np.linalg.eigvals(matrix.toarray()))
    try:
        return np.asarray(eigs(matrix, v0=np.random.default_rng(0).random(size), **ARNOLDI))
    except ArpackNoConvergence as error:
        raise SolverError(f"the relaxation time was not found: {error}") from None
