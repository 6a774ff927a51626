# Slabs, atmospheres, critical sizes and H-functions, beside their published values.
for table in plan.products("literature"):

    rule:
        name:
            table.name
        input:
            plan=plan.plan_file(table),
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
            job=plan.launcher,
            caption=plan.caption(table),
            settings=plan.settings(table),
            fingerprint=plan.fingerprint(table),
        shell:
            "{params.job:q} compare_literature {output.html:q} {params.settings:q}"
            " --planned {params.fingerprint} > {log:q} 2>&1"
