# The compiled libraries of lambert-hpc, from conda-forge. In a checkout:
#
#     conda env create --file run/environment.yml
#     conda activate lambert-hpc
#     pip install ".[plot]"
#
# Add mpich or openmpi to the list to choose the MPI. The conda route of run/setup reads the list too, one entry a line.
name: lambert-hpc
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python>=3.11
  - pip
  - petsc=*=real_*
  - petsc4py>=3.18
  - mpi4py>=3.1
  - numpy>=1.24
  - scipy>=1.10
  - h5py>=3.7
  - cffi>=1.15
