"""The solvers that bsempi is compared with. Each goes from the user's matrices to (eigenvalues, X, Y).

`tol` is in bsempi's normalized measure, and `scale` = (‖Ω‖ + λ_min, λ_max) converts it to each peer's own.
"""

from importlib.util import find_spec

import numpy as np
from petsc4py import PETSc
from scipy import linalg, sparse
from scipy.sparse.linalg import LinearOperator, eigs, splu

import bsempi
from bsempi._parallel import libraries


def petsc_dense(matrix):
    mat = PETSc.Mat().createDense(matrix.shape).setUp()
    mat.getDenseArray()[:] = matrix[slice(*mat.getOwnershipRange())]
    return mat.assemble() or mat


def slepc(A, B, nev, tol, scale, *, variant, ncv):
    """SLEPc's BSE Lanczos on PETSc Mats. Returns None if it does not converge."""
    from mpi4py import MPI
    from slepc4py import SLEPc

    H = SLEPc.Util.createMatBSE(A, B)
    eps = SLEPc.EPS().create(A.getComm())
    eps.setOperators(H)
    eps.setProblemType(SLEPc.EPS.ProblemType.BSE)
    eps.setType("krylovschur")
    eps.setKrylovSchurBSEType(getattr(SLEPc.EPS.KrylovSchurBSEType, variant))
    eps.setDimensions(2 * nev, ncv)  # its nev counts both signs
    eps.setConvergenceTest(SLEPc.EPS.Conv.ABS)
    eps.setTolerances(tol * scale[0], 100_000)
    eps.solve()
    z, values, columns = H.createVecRight(), [], []
    for index in range(eps.getConverged() if eps.getConvergedReason() > 0 else 0):
        if (value := eps.getEigenvalue(index).real) > 0 and len(values) < nev:
            eps.getEigenvector(index, z)
            values.append(value)
            columns.append(z.array_r.copy())
    eps.destroy()
    if len(values) < nev:
        return None
    halves = MPI.COMM_WORLD.allgather(np.split(np.array(columns).T, 2))
    return np.array(values), *(np.vstack(half) for half in zip(*halves, strict=True))


def lapack(A, B, nev, tol, scale, *, driver):
    """The n×n product form (A − B)(A + B)u = λ²u, for the wanted pairs only where the driver can."""
    plus, minus = A + B, A - B
    if driver == "gvx":
        squares, u = linalg.eigh(plus, minus, type=3, subset_by_index=(0, nev - 1), check_finite=False, driver="gvx")
    else:
        L = linalg.cholesky(minus.T, lower=True, overwrite_a=True, check_finite=False)
        product = linalg.lapack.dsygst(plus.T, L, itype=2, lower=True)[0]
        squares, y = linalg.eigh(
            product, subset_by_index=(0, nev - 1), overwrite_a=True, check_finite=False, driver=driver
        )
        u = L @ y
    values = np.sqrt(squares)
    v = plus @ u / values
    return values, (u + v) / 2, (u - v) / 2


def arpack(M, nev, tol, scale, *, ncv, ordering):
    """SciPy's `eigs` on M⁻¹J, with `splu`. Returns (eigenvalues, U, V) with MU = JVΛ."""
    n = M.shape[0] // 2
    symmetric = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}} if ordering == "MMD_AT_PLUS_A" else {}
    lu = splu(sparse.csc_matrix(M), permc_spec=ordering, **symmetric)
    operator = LinearOperator(M.shape, lambda x: lu.solve(np.concatenate([x[n:], -x[:n]])), dtype=float)
    start = np.random.default_rng(0).standard_normal(2 * n)
    inverse, vectors = eigs(operator, 2 * nev, ncv=ncv, tol=tol * scale[0] / scale[1], v0=start)
    keep = np.flatnonzero(inverse.imag > 0)
    keep = keep[np.argsort(-inverse.imag[keep])]
    return 1 / inverse.imag[keep], vectors[:, keep].real, vectors[:, keep].imag


def lapack_hermitian(A, B, nev, tol, scale, *, driver):
    subset = {"subset_by_index": (0, nev - 1)} if driver == "evr" else {}
    values, X = linalg.eigh(A, driver=driver, check_finite=False, **subset)
    return values[:nev], X[:, :nev], 0 * X[:, :nev]


def lapack_coupled(A, B, nev, tol, scale, *, driver):
    """LAPACK has no driver for a complex B. With Ω = LLᴴ, this is its Hermitian one for LᴴC_nL, of order 2n."""
    n, L, S = len(A), *_hermitian_form(A, B)
    subset = {"subset_by_index": (n, n + nev - 1)} if driver == "evr" else {}
    values, U = linalg.eigh(S, driver=driver, overwrite_a=True, check_finite=False, **subset)
    wanted = slice(None) if subset else slice(n, n + nev)
    return values[wanted], *np.vsplit(linalg.solve_triangular(L, U[:, wanted], lower=True, trans="C"), 2)


def _hermitian_form(A, B):
    L = linalg.cholesky(np.block([[A, B], [B.conj(), A.conj()]]), lower=True, check_finite=False)
    signed = np.repeat([1.0, -1.0], len(A))[:, None] * L
    return L, linalg.blas.ztrmm(1.0, L, signed, lower=True, trans_a=2, overwrite_b=True)


def primme(A, B, nev, tol, scale, *, method, block):
    """With the diagonal, shifted by each Ritz value, as the preconditioner. With B it solves C_n z = Ωz/λ."""
    import primme

    d, halves = A.diagonal().real, 1 if B is None else 2
    signs, floor = np.repeat([1.0, -1.0][:halves], len(A))[:, None], np.ptp(np.sort(d)[: 2 * nev]) / 2 + 1e-3 * d.min()
    d, omega = np.tile(d, halves)[:, None], A if B is None else np.block([[A, B], [B.conj(), A.conj()]])

    def operator(function):
        return LinearOperator(omega.shape, lambda x: function(x.reshape(-1, 1)), matmat=function, dtype=A.dtype)

    def precondition(R):
        shifts = primme.get_eigsh_param("ShiftsForPreconditioner")
        shifts = np.minimum(shifts if B is None else 1 / np.maximum(shifts, 1e-300), scale[1])
        return R / np.maximum(np.abs(d - signs * shifts), floor)

    def converged(value, vector, residual):
        return residual < tol * scale[0] * (1 if B is None else value / np.sqrt(scale[0]))

    times_omega = operator(lambda X: (X.T @ omega.T).T)  # BLAS is fastest in this order
    problem = {"A": times_omega, "which": "SA"}
    problem = problem if B is None else {"A": operator(lambda X: signs * X), "M": times_omega, "which": "LA"}
    options = {"method": method, "maxBlockSize": block, "OPinv": operator(precondition), "convtest": converged}
    values, Z = primme.eigsh(k=nev, **problem, **options)
    return (values, Z, 0 * Z) if B is None else (1 / values, *np.vsplit(Z, 2))


def elpa(A, B, nev, tol, scale, *, stages):
    """On one rank.

    With B, the skew solver gets L⁻¹JL⁻ᵀ for the real form LLᵀ, so that only the wanted vectors are made.
    """
    from contextlib import closing
    from unittest.mock import patch

    from bsempi._parallel import cyclic, elpa
    from bsempi._parallel.communicator import Communicator
    from bsempi._parallel.layout import Layout
    from bsempi._parallel.libraries import find_elpa

    def solve(matrix, skew):
        grid = cyclic.CyclicGrid(find_elpa().library, Layout(Communicator(), [len(matrix)]))
        with closing(grid), patch.object(elpa, "_MOST_SHARE_IN_TWO_STAGES", stages - 1):
            values, parts = grid.eigenpairs(cyclic.Cyclic(grid, matrix, matrix.shape), nev, skew=skew)
        return values[:nev], [part.local for part in parts]

    if B is None:
        values, (X,) = solve(np.array(A, order="F"), skew=False)
        return values, X, 0 * X
    n, plus, minus = len(A), A + B, A - B
    L = linalg.cholesky(np.block([[plus.real, -minus.imag], [plus.imag, minus.real]]).T, True, True, False)
    inverse = linalg.lapack.dtrtri(L, lower=True, overwrite_c=True)[0]
    half = inverse[:, :n] @ inverse[:, n:].T
    ends, parts = solve((half.T - half).T, skew=True)
    q, p = np.vsplit(
        sum(
            unit * linalg.blas.dtrmm(1.0, inverse, Y, lower=True, trans_a=True)
            for unit, Y in zip((1, 1j), parts, strict=True)
        ),
        2,
    )
    X, Y = q + 1j * p, q - 1j * p
    return (-1 / ends, X, Y) if np.linalg.norm(X) > np.linalg.norm(Y) else (-1 / ends, Y.conj(), X.conj())


def slepc_hermitian(A, nev, tol, scale, *, ncv):
    """Krylov–Schur on one rank."""
    from slepc4py import SLEPc

    eps = SLEPc.EPS().create(A.getComm())
    eps.setOperators(A)
    eps.setProblemType(SLEPc.EPS.ProblemType.HEP)
    eps.setWhichEigenpairs(SLEPc.EPS.Which.SMALLEST_REAL)
    eps.setDimensions(nev, ncv)
    eps.setConvergenceTest(SLEPc.EPS.Conv.ABS)
    eps.setTolerances(tol * scale[0], 100_000)
    eps.solve()
    x = A.createVecRight()
    pairs = [(eps.getEigenpair(index, x).real, x.array_r.copy()) for index in range(min(nev, eps.getConverged()))]
    eps.destroy()
    values, X = map(np.array, zip(*pairs, strict=True))
    return values, X.T, 0 * X.T


def haydock(A, dipoles, energies, width, *, steps):
    """The plain recursion of the codes, one dipole vector after another. It is told the steps that bsempi took."""
    curve = np.zeros(len(energies))
    for d in dipoles.T:
        last, vector, alpha, beta = 0 * d, d / np.linalg.norm(d), [], [0.0]
        for _ in range(steps):
            image = A @ vector - beta[-1] * last
            alpha.append(np.vdot(vector, image).real)
            beta.append(np.linalg.norm(image := image - alpha[-1] * vector))
            last, vector = vector, image / beta[-1]
        lines, weights = linalg.eigh_tridiagonal(alpha, beta[1:-1])
        strengths = 4 / 3 * lines * np.square(weights[0] * np.linalg.norm(d))
        curve += width / np.pi / (np.square(energies[:, None] - lines) + width**2) @ strengths
    return curve, steps


def ours(A, B, nev, tol, scale):
    with bsempi.Problem.from_blocks(A, B) as problem, bsempi.solve(problem, nev, tol=tol) as result:
        return result.eigenvalues, *result.gather()


def slepc_on_arrays(A, B, nev, tol, scale, **setting):
    mats = [petsc_dense(block) for block in (A, B) if block is not None]
    return (slepc_hermitian if B is None else slepc)(*mats, nev, tol, scale, **setting)


def settings(n, coupled, nev):
    """For each solver, its function and the settings of which the fastest counts."""
    few = 8 * nev < n
    drivers = ["evr"] if few else ["evr", "evd"][coupled:]
    direct = lapack_coupled if coupled else lapack_hermitian, [{"driver": driver} for driver in drivers]
    methods = ("PRIMME_GD_Olsen_plusK", 8), ("PRIMME_LOBPCG_OrthoBasis_Window", min(nev, 24))
    found = {"bsempi": (ours, [{}]), "LAPACK": direct}
    if libraries.find_elpa().library:
        found["ELPA"] = (
            elpa,
            [{"stages": stages} for stages in ((2,) if few or coupled else (1,) if nev == n else (2, 1))],
        )
    if find_spec("primme") and 4 * nev < n:
        found["PRIMME"] = primme, [{"method": method, "block": block} for method, block in methods]
    if find_spec("slepc4py") and 4 * nev < n:
        found["SLEPc"] = slepc_on_arrays, [{"ncv": max(3 * nev, nev + 60)} | ({"variant": "SHAO"} if coupled else {})]
    return found
