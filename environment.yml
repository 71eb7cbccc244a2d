# In a checkout: conda env create -f environment.yml
name: dolfinx-hybrid
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python=3.12
  - fenics-dolfinx=0.11
  - mpich
  - pip
  - pip:
      - .
