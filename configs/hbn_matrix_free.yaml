# A long job for a queue: n = 102,400, applied by FFT. See docs/clusters.md.
problem:
  model: {name: hbn, grid: 320, matrix_free: true}
solver: {nev: 6, tol: 1e-10}
checkpoint:
  interval: 00:10:00             # between checkpoints; a signal also writes one
  wall_time: 00:55:00            # save and exit with 3 before this much time has passed
