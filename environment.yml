# bsempi's dependencies from conda-forge, with MUMPS, SuperLU_DIST, ScaLAPACK, ELPA and parallel HDF5.
# For real problems only, a PETSc with real scalars is faster: write *real* in place of *complex*.
name: bsempi
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python>=3.11,<3.14
  - pip
  - petsc=*=*complex*
  - petsc4py
  - slepc4py
  - mpi4py
  - mpich
  - elpa=*=mpi*
  - h5py=*=mpi*
  - libblas=*=*openblas # it brings a tuned LAPACK too, which BLIS does not
  - numpy
  - scipy
  - scikit-sparse<0.5
  - threadpoolctl
  - pydantic
  - ruamel.yaml
  - matplotlib-base
variables: # mpicc and mpif90 would otherwise look for conda's own compilers
  MPICH_CC: gcc
  MPICH_FC: gfortran
