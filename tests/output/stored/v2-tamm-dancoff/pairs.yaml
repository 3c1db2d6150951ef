# The files beside this one were written when a problem without B was still solved on both halves of its vectors.
# They must never be regenerated.
problem:
  model: {name: hbn, grid: 8}
solver: {nev: 3, tamm_dancoff: true, method: omega-ihl}
