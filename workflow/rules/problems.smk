# One equation of one size: from a kind in workflow/scripts/problems, or from the user's files.
rule problem:
    input:
        # Their contents are in the fingerprint, so their time stamps need not count.
        files=ancient(planned.users_files),
        stale=planned.rerun_if_stale(PROBLEM_FILE),
    output:
        "data/problems/{experiment}-n{n}.h5",
    log:
        "logs/problems/{experiment}-n{n}.log",
    conda:
        "../envs/ndre.yaml"
    resources:
        mem_mb=planned.problem_memory,
        runtime=planned.problem_minutes,
    params:
        job=planned.launcher,
        kind=planned.problem("kind"),
        arguments=planned.problem("arguments"),
        fingerprint=planned.problem("fingerprint"),
    shell:
        "{params.job:q} make_problem {output:q} --kind {params.kind:q}"
        " --arguments {params.arguments:q} --planned {params.fingerprint} > {log:q} 2>&1"
