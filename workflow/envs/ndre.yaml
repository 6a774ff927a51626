# Snakemake's lint asks each rule to name an environment. The jobs run in the Python that runs
# Snakemake, so this only records what that needs.
channels: [conda-forge]
dependencies:
  - python=3.11
  - pip
  - pip: [fastgl, h5py, matplotlib, numpy, pandas, psutil, pyyaml, scipy, threadpoolctl]
