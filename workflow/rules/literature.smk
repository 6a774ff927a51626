# Slabs, critical sizes and H-functions, solved and set beside their published values.
for table in plan.literature:

    rule:
        name:
            table.name
        input:
            stale=planned.remake_if_stale(table),
        output:
            html=report(
                f"figures/{table.name}.html",
                caption="../report/product.rst",
                category="Tables",
                labels={"name": table.name},
            ),
            csv=f"figures/{table.name}.csv",
            md=f"figures/{table.name}.md",
            tex=f"figures/{table.name}.tex",
        log:
            f"logs/figures/{table.name}.log",
        conda:
            "../envs/ndre.yaml"
        resources:
            mem_mb=lambda wildcards, attempt: 1000 * attempt,
            runtime=lambda wildcards, attempt: 10 * attempt,
        params:
            job=planned.launcher,
            caption=caption_of(table),
            config=config_of(table),
            fingerprint=fingerprint_of(table),
        shell:
            "{params.job:q} compare_literature {output.html:q} --config {params.config:q}"
            " --planned {params.fingerprint} > {log:q} 2>&1"
