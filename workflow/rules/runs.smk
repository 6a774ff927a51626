# One method on one problem, timed: a cell of a table, or a point of a figure.
rule solve:
    input:
        problem=planned.ancient_if_current("data/problems/{experiment}-n{n}.h5"),
        stale=planned.rerun_if_stale(RUN_FILE),
    output:
        "data/runs/{experiment}/{method}-n{n}.h5",
    log:
        "logs/runs/{experiment}/{method}-n{n}.log",
    wildcard_constraints:
        method=rf"(?!{planned.reference_pattern()}-n\d+\.h5)[\w.+-]+",
    conda:
        "../envs/ndre.yaml"
    threads: planned.threads
    resources:
        **planned.exclusive_node(),
        mem_mb=planned.run_memory,
        runtime=planned.run_minutes,
    params:
        job=planned.launcher,
        solver=planned.run("solver"),
        rtol=planned.run("rtol"),
        t_final=planned.run("t_final"),
        outputs=planned.run("outputs"),
        truncation=planned.run("truncation"),
        time_limit=planned.run("time_limit"),
        measure=planned.run("measure"),
        keep_factors=planned.run("keep_factors"),
        repeats=planned.run("repeats"),
        blas_threads=planned.run("threads"),
        exclusive=planned.run("exclusive"),
        fingerprint=planned.run("fingerprint"),
    shell:
        "{params.job:q} run_method {input.problem:q} {output:q} --solver {params.solver:q}"
        " --rtol {params.rtol} --t-final={params.t_final} --outputs {params.outputs}"
        " --truncation {params.truncation} --time-limit {params.time_limit}"
        " --measure {params.measure} --keep-factors {params.keep_factors}"
        " --repeats {params.repeats} --threads {params.blas_threads} --exclusive {params.exclusive}"
        " --planned {params.fingerprint} > {log:q} 2>&1"
