# The Hamiltonian H = [[A, B], [-conj(B), -conj(A)]] in one file.
problem:
  hamiltonian: data/chain_h.mtx
solver:
  nev: 3
  criterion: relative            # the residual is measured against the eigenvalue
  tol: 1e-10
