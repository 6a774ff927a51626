# snakemake --profile profiles/slurm
# The rules estimate their own memory and run time, and double both on each retry.
executor: slurm
jobs: 100
retries: 2
latency-wait: 60
local-cores: 2
# Works without Slurm's accounting database. With one, sacct also sees jobs that ended long ago.
slurm-status-command: squeue
# Uncomment what your site needs.
# default-resources:
#   slurm_account: my-account
#   slurm_partition: my-partition
