# Excitons of a boron nitride sheet, which need no input file. docs/jobs.md lists every key.
problem:
  model: {name: hbn, grid: 48}   # n = grid², energies in eV
solver:
  nev: 10                        # the number of states
  tol: 1e-14
  preconditioner: auto
  max_iterations: 200
output:
  directory: out/hbn             # relative to where the job is started
  overwrite: true                # so that the example can be run again
checkpoint:
  every: 10                      # iterations
