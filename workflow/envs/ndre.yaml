# For --sdm conda. ndre itself is not installed here: the jobs run the copy beside the workflow.
channels: [conda-forge]
dependencies:
  - python=3.11
  - numpy=2.4
  - scipy=1.17
  - h5py
  - jsonschema
  - matplotlib-base
  - openpyxl
  - pandas
  - psutil
  - pyamg
  - pyyaml
  - threadpoolctl
