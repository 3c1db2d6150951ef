# A and B from files, with dipoles for an absorption spectrum. docs/formats.md lists the formats.
problem:
  a: data/chain_a.mtx            # Hermitian. Paths are relative to this file
  b: data/chain_b.mtx            # symmetric. In a container, name the array: kernel.h5:/B
  dipoles: data/chain_dipoles.mtx
solver: {nev: 3}
spectrum:
  broadening: 0.02               # half width, in the unit of the eigenvalues
  shape: lorentzian
