# One method on one problem, timed: a cell of a table, or a point of a figure.
rule solve:
    input:
        problem="data/problems/{experiment}-n{n}.h5",
        plan=plan.plan_file(),
    output:
        "data/runs/{experiment}/{method}-n{n}.h5",
    log:
        "logs/runs/{experiment}/{method}-n{n}.log",
    wildcard_constraints:
        method=rf"(?!{plan.reference_pattern()}-n\d+\.h5)[\w.+-]+",
    conda:
        "../envs/ndre.yaml"
    threads: plan.threads
    resources:
        **plan.exclusive_node(),
        mem_mb=plan.run_memory,
        runtime=plan.run_minutes,
    params:
        job=plan.launcher,
        settings=plan.settings(),
        fingerprint=plan.fingerprint(),
    shell:
        "{params.job:q} run_method {input.problem:q} {output:q} {params.settings:q}"
        " --planned {params.fingerprint} > {log:q} 2>&1"
