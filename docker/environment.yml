# `make conda` builds on this. By hand:
# conda env create -f docker/environment.yml && conda activate wolbfem && pip install --no-deps .
name: wolbfem
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python>=3.12
  - fenics-dolfinx>=0.9,<0.12
  - petsc=*=*real*
  - petsc4py
  - mpich
  - c-compiler
  - python-gmsh>=4.12
  - charset-normalizer>=3.4
  - h5py>=3.12.1
  - jinja2>=3.1
  - markupsafe>=2.1.3
  - matplotlib-base>=3.8
  - numpy>=1.26
  - openpyxl>=3.1.2
  - pillow>=10.1
  - pint>=0.24.4
  - pydantic>=2.7
  - pyogrio>=0.13
  - pyproj>=3.6.1
  - python-dateutil>=2.9
  - pyvista>=0.48
  - rasterio>=1.4
  - rich>=13
  - scipy>=1.15
  - setuptools>=69
  - shapely>=2.1
  - threadpoolctl>=3.2
  - typer>=0.27
  - pip
  - pip:
      - checkpoint-schedules>=1.0.4
