# The exact flow at a tight tolerance, against which the errors of the timed runs are measured.
# It runs once, and shares the machine.
rule reference:
    input:
        problem="data/problems/{experiment}-n{n}.h5",
        plan=plan.plan_file(),
    output:
        "data/runs/{experiment}/{method}-n{n}.h5",
    log:
        "logs/runs/{experiment}/{method}-n{n}.log",
    wildcard_constraints:
        method=plan.reference_pattern(),
    conda:
        "../envs/ndre.yaml"
    threads: plan.threads
    resources:
        mem_mb=plan.run_memory,
        runtime=plan.run_minutes,
    params:
        job=plan.launcher,
        settings=plan.settings(),
        fingerprint=plan.fingerprint(),
    shell:
        "{params.job:q} run_method {input.problem:q} {output:q} {params.settings:q}"
        " --planned {params.fingerprint} > {log:q} 2>&1"
