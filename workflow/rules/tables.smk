# A rule for each table, named after it: residuals, errors and times beside the paper's.
# The job gets its part of the config, which stays short however many runs that stands for.
for table in plan.products("tables"):

    rule:
        name:
            table.name
        input:
            runs=plan.inputs(table),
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
        localrule: True
        conda:
            "../envs/ndre.yaml"
        params:
            job=plan.launcher,
            caption=plan.caption(table),
            settings=plan.settings(table),
            fingerprint=plan.fingerprint(table),
        shell:
            "{params.job:q} make_table {output.html:q} {params.settings:q}"
            " --planned {params.fingerprint} > {log:q} 2>&1"
