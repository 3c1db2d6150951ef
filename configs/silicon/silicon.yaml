# The spectrum of silicon, from the files that Abinit makes of silicon.abi beside this job. See docs/crystals.md.
problem:
  name: Silicon
  abinit: silicono_DS3_BSR           # the BSC file is found
  dipoles: silicono_DS4_HAYDR_SAVE
solver:
  nev: 72                            # all states, for the whole dielectric function
spectrum:
  broadening: 0.2 eV
  range: [0 eV, 8 eV]
  points: 201
