# A job's one param holds its settings and a hash of the code that it runs. Snakemake reruns the
# job when that changes. docs/workflow.md has the details.


rule problem:
    input:
        ancient(SESSION.problem_files),
    output:
        "data/problems/{experiment}-n{n}.h5",
    log:
        "logs/problems/{experiment}-n{n}.log",
    conda:
        "../envs/ndre.yaml"
    resources:
        mem_mb=SESSION.problem_memory,
        runtime=SESSION.problem_minutes,
    params:
        job=SESSION.problem_job,
    shell:
        '"$NDRE_PYTHON" -P -m make_problem {params.job:q} > {log:q} 2>&1'


rule solve:
    input:
        SESSION.run_problem,
    output:
        "data/runs/{experiment}/{method}-n{n}.h5",
    log:
        "logs/runs/{experiment}/{method}-n{n}.log",
    conda:
        "../envs/ndre.yaml"
    threads: SESSION.run_threads
    resources:
        mem_mb=SESSION.run_memory,
        runtime=SESSION.run_minutes,
        slurm_extra=SESSION.slurm_extra,
    params:
        job=SESSION.run_job,
    shell:
        '"$NDRE_PYTHON" -P -m run_method {params.job:q} > {log:q} 2>&1'
