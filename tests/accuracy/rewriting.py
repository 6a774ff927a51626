"""Operations on a problem's terms, whether those are matrices, functions of t or Varying."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from ndre import DiagonalPlusLowRank, LowRank, Operator, SparsePlusLowRank, Varying


def varies(term):
    return callable(term) and not isinstance(term, LinearOperator | Operator)


def matrices(term):
    """The matrices that make up a term, with its functions taken at t = 0."""
    if isinstance(term, Varying):
        return [term(0.0)] if term.samples else [Z for _, A in term.terms for Z in matrices(A)]
    return [term(0.0) if varies(term) else term]


def mapped(term, linear):
    """The term with a linear map applied to each of its matrices."""
    if not isinstance(term, Varying):
        return (lambda t: linear(term(t))) if varies(term) else linear(term)
    if samples := term.samples:
        return Varying.from_samples(samples.times, list(map(linear, samples.values)), samples.kind)
    return Varying([(weight, mapped(Z, linear)) for weight, Z in term.terms], term.jumps)


def plus(term, constant):
    if isinstance(term, Varying) and not term.samples:
        return Varying([*term.terms, (1, constant)], term.jumps)
    # The weights of an interpolant add up to one.
    return mapped(term, lambda Z: added(Z, constant))


def added(Y, Z):
    """Y + Z, in the type of Y where that can hold it."""
    if isinstance(Y, LowRank) and isinstance(Z, LowRank):
        return LowRank(np.hstack([Y.left, Z.left]), np.hstack([Y.right, Z.right]))
    if isinstance(Y, DiagonalPlusLowRank):
        Z = as_update(Z)
        return DiagonalPlusLowRank(Y.d + Z.d, np.hstack([Y.U, Z.U]), np.hstack([Y.V, Z.V]))
    if isinstance(Y, LinearOperator):
        return Y + aslinearoperator(Z)
    return Y + as_sparse(Z) if sp.issparse(Y) else as_full(Y) + as_full(Z)


def between_diagonals(left, Z, right):
    """diag(left) Z diag(right), in the type of Z. For a diagonal plus low rank, left·right is 1."""
    if isinstance(Z, LowRank):
        return LowRank(left[:, None] * Z.left, right[:, None] * Z.right)
    if isinstance(Z, DiagonalPlusLowRank):
        return DiagonalPlusLowRank(Z.d, left[:, None] * Z.U, right[:, None] * Z.V)
    if isinstance(Z, SparsePlusLowRank):
        A = between_diagonals(left, Z.A, right)
        return SparsePlusLowRank(A, left[:, None] * Z.U, right[:, None] * Z.V)
    wrap = aslinearoperator if isinstance(Z, LinearOperator) else sp.csr_array
    Z = Z if isinstance(Z, LinearOperator) or sp.issparse(Z) else np.reshape(Z, (len(left), -1))
    return wrap(sp.diags_array(left)) @ Z @ wrap(sp.diags_array(right))


def as_full(Z):
    if isinstance(Z, LinearOperator):
        return Z @ np.eye(Z.shape[1])
    return Z.toarray() if hasattr(Z, "toarray") else np.asarray(Z) * 1.0


def as_sparse(Z):
    if isinstance(Z, DiagonalPlusLowRank):
        return sp.csr_array(sp.diags_array(Z.d) + sp.csr_array(Z.U) @ sp.csr_array(Z.V).T)
    return sp.csr_array(Z if sp.issparse(Z) else as_full(Z))


def diagonal(Z):
    if isinstance(Z, DiagonalPlusLowRank):
        return Z.d + (Z.U * Z.V).sum(axis=1)
    return (Z if sp.issparse(Z) else as_full(Z)).diagonal()


def off_diagonal(Z):
    """The part of Z off its diagonal, and the columns in which that is not zero."""
    Z = as_sparse(Z)
    off = sp.csc_array(Z - sp.diags_array(Z.diagonal()))
    return off, np.unique(off.nonzero()[1])


def as_update(Z):
    """Exactly Z, as a diagonal plus its other columns."""
    if isinstance(Z, DiagonalPlusLowRank):
        return Z
    off, used = off_diagonal(Z)
    V = np.arange(Z.shape[0])[:, None] == used
    return DiagonalPlusLowRank(diagonal(Z), off[:, used].toarray(), V.astype(float))


def with_rows(Z, n):
    """With rows of zeros, up to n in all."""
    return np.pad(Z, ((0, n - len(Z)), (0, 0)))


def enlarged_coefficient(Z, n):
    """Z in the leading corner of a zero matrix of order n."""
    if isinstance(Z, DiagonalPlusLowRank):
        d = np.pad(Z.d, (0, n - len(Z.d)))
        return DiagonalPlusLowRank(d, with_rows(Z.U, n), with_rows(Z.V, n))
    Z = as_sparse(Z)
    return sp.csr_array((Z.data, Z.indices, np.pad(Z.indptr, (0, n - Z.shape[0]), "edge")), (n, n))


def enlarged_factors(Z, n, p):
    """Z in the leading corner of a zero n×p matrix, in factors."""
    if isinstance(Z, LowRank):
        L, R = Z.left, Z.right
    else:
        Z, eye = as_full(Z), np.eye(min(Z.shape))
        L, R = (Z, eye) if Z.shape[0] >= Z.shape[1] else (eye, Z.T)
    return LowRank(with_rows(L, n), with_rows(R, p))
