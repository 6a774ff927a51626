# Snakemake's lint asks each rule to name an environment. This is the one to start Snakemake from:
# the jobs run in that same Python, and --sdm conda is refused.
channels: [conda-forge]
dependencies:
  - python=3.11
  - pip
  - pip: ["../..[workflow,multigrid]"]
