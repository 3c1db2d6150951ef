# BSEPACK's text format, whose dipoles and broadening are used if it has them.
problem:
  bsepack: data/chain4.txt
solver: {nev: 2}
