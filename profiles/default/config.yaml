# After a crash, redo the jobs that were running.
rerun-incomplete: true
# A failed job does not hold up the cells that do not depend on it.
keep-going: true
show-failed-logs: true
# The default scheduler solves an integer program for every batch of these short jobs.
scheduler: greedy
