# The Hermitian matrix Ω = [[A, B], [conj(B), conj(A)]] in one file.
problem:
  omega: data/chain_omega.mtx
  repair: false                  # true symmetrizes it however far off it is, or mirrors a lone triangle
solver: {nev: 3}
