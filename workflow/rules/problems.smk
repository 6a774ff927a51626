# One equation of one size: from a kind in workflow/scripts/problems, or from the user's files.
rule problem:
    input:
        files=plan.users_files,
        plan=plan.plan_file(),
    output:
        problem="data/problems/{experiment}-n{n}.h5",
        sizes="data/problems/{experiment}-n{n}.json",
    log:
        "logs/problems/{experiment}-n{n}.log",
    conda:
        "../envs/ndre.yaml"
    resources:
        mem_mb=plan.problem_memory,
        runtime=plan.problem_minutes,
    params:
        job=plan.launcher,
        settings=plan.settings(),
        fingerprint=plan.fingerprint(),
    shell:
        "{params.job:q} make_problem {output.problem:q} {params.settings:q}"
        " --planned {params.fingerprint} > {log:q} 2>&1"
