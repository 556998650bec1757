"""Linear algebra on sparse incidence matrices, without a dense array that has a row for each route."""

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int
from scipy import sparse

_VALUES_AT_ONCE, _FEW_ENTRIES = 2**22, 48


def gram(incidence: sparse.csr_array, weights: Float[np.ndarray, " column"]) -> Float[np.ndarray, "link link"]:
    """A diag(w) Aᵀ."""
    return (incidence.multiply(weights[None]) @ incidence.T).toarray()


def quadratic_forms(rows: sparse.csr_array, matrix: Float[np.ndarray, "size size"]) -> Float[np.ndarray, " row"]:
    """f Q fᵀ for each sparse row f, without a dense array of all the rows."""
    lengths = np.diff(rows.indptr).clip(max=_FEW_ENTRIES)
    forms = np.zeros(rows.shape[0])
    for length in np.unique(lengths[lengths > 0]):
        alike = np.flatnonzero(lengths == length)
        width = length**2 if length < _FEW_ENTRIES else len(matrix)
        for chosen in np.array_split(alike, 1 + len(alike) * width // _VALUES_AT_ONCE):
            if length < _FEW_ENTRIES:
                entries = rows.indptr[chosen][:, None] + np.arange(length)
                at, values = rows.indices[entries], rows.data[entries]
                forms[chosen] = np.einsum("ri,rij,rj->r", values, matrix[at[:, :, None], at[:, None]], values)
            else:
                dense = rows[chosen].toarray()
                forms[chosen] = np.einsum("ri,ri->r", dense @ matrix, dense)
    return forms


def merge_equal_columns(incidence: sparse.csr_array) -> tuple[sparse.csr_array, Int[np.ndarray, " route"]]:
    """The distinct columns that are not zero, and each route's column, which is one past the last for a zero column."""
    # Two random 64-bit sums stand for a column; a clash is less likely than a fault in the hardware.
    salts = np.random.default_rng(0).integers(2**63, size=(incidence.shape[0], 2))
    counted = np.flatnonzero(incidence.sum(axis=0) > 0)
    codes = pd.MultiIndex.from_arrays((incidence.T @ salts)[counted].T).factorize()[0]
    first = np.unique(codes, return_index=True)[1]
    group_of = np.full(incidence.shape[1], len(first))
    group_of[counted] = codes
    return sparse.csr_array(sparse.csc_array(incidence)[:, counted[first]]), group_of


def determined(matrix: sparse.sparray) -> Bool[np.ndarray, " column"]:
    """The coordinates that are the same in every real solution of Ax = y: those whose column has a leverage of 1."""
    columns = sparse.csr_array(matrix.T, dtype=float)
    return quadratic_forms(columns, np.linalg.pinv((columns.T @ columns).toarray(), 1e-10, hermitian=True)) > 1 - 1e-7
