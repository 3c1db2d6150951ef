# One case for each value, each warm-started from the one before. `problem` may also be a list.
problem:
  model: {name: wiresaw, n: 200} # the paper's gyroscopic system; its other dense example is {name: gauss, n: 400}
solver: {nev: 5}
sweep:
  problem.model.speed: [0.01, 0.02, 0.03]
