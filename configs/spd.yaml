# The smallest symplectic eigenvalues of a real positive definite matrix.
problem:
  spd: data/chain_m.mtx
  ordering: xxpp                 # or xpxp, where positions and momenta alternate
solver:
  nev: 3
  method: auto                   # takes Lanczos for a large sparse matrix that can be factored
