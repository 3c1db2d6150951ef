"""One routine that judges every solver's answer. It shares no code with any of them."""

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu


def frobenius(matrix):
    return np.linalg.norm(matrix.data if sparse.issparse(matrix) else matrix.ravel(order="K"))


class Judge:
    """For dense A and B with answers (λ, X, Y), or for a sparse M with answers (λ, U, V)."""

    def __init__(self, *matrices):
        self.matrices, self.symplectic = matrices, len(matrices) == 1
        self.norm = np.hypot.reduce([frobenius(matrix) for matrix in matrices]) / np.sqrt(matrices[0].shape[0])
        self._counts = {}

    def residual(self, values, first, second):
        """The largest normalized residual."""
        if self.symplectic:
            M, n = self.matrices[0], len(first) // 2
            z = first + 1j * second
            image, turned = M @ z, -1j * np.vstack([z[n:], -z[:n]])
        else:
            A, B = self.matrices
            z, turned = np.vstack([first, second]), np.vstack([first, -second])
            image = np.vstack([A @ first + B @ second, (B @ first.conj() + A @ second.conj()).conj()])
        return float(
            (np.linalg.norm(image - turned * values, axis=0) / np.linalg.norm(z, axis=0) / (self.norm + values)).max()
        )

    def missed(self, values):
        """How many eigenvalues below the top level are not among `values`, by the inertia of Ω − σC_n."""
        shift = float(f"{values.max() * (1 - 2e-6):.6e}")
        if shift not in self._counts:
            self._counts[shift] = self._count_below(shift)
        return self._counts[shift] - int((values < shift).sum())

    def _count_below(self, shift):
        if self.symplectic:
            M = self.matrices[0]
            J = sparse.kron([[0, 1], [-1, 0]], sparse.identity(M.shape[0] // 2))
            lu = splu(
                sparse.csc_matrix(M + 1j * shift * J),
                "MMD_AT_PLUS_A",
                diag_pivot_thresh=0,
                options={"SymmetricMode": True},
            )
            return int((lu.U.diagonal().real < 0).sum())
        # Ā + σ is definite, so the Schur complement has all the negative eigenvalues.
        A, B = self.matrices
        unit = shift * np.eye(len(A))
        half = linalg.solve_triangular(linalg.cholesky(A.conj() + unit, lower=True), B.conj(), lower=True)
        schur = A - unit - half.conj().T @ half
        blocks = linalg.ldl((schur + schur.conj().T) / 2)[1]
        return int((linalg.eigvalsh_tridiagonal(blocks.diagonal().real, abs(blocks.diagonal(1))) < 0).sum())
