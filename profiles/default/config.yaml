# After a crash, redo the jobs that were running.
rerun-incomplete: true
# A failed job does not hold up the cells that do not depend on it.
keep-going: true
show-failed-logs: true
# The default scheduler solves an integer program for every batch of these short jobs.
scheduler: greedy
# Fingerprints in the outputs show changes of code and settings. Snakemake's own records would
# also rerun results that were copied in and are right.
rerun-triggers: [mtime]
