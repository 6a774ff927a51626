# A rule for each table, named after it: residuals, errors and times beside the paper's.
# The job gets its part of the config, which stays short however many runs that stands for.
for table in plan.tables:

    rule:
        name:
            table.name
        input:
            runs=runs_of(table),
            references=references_of(table),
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
        localrule: True
        conda:
            "../envs/ndre.yaml"
        params:
            job=planned.launcher,
            caption=caption_of(table),
            config=config_of(table),
            fingerprint=fingerprint_of(table),
        shell:
            "{params.job:q} make_table {output.html:q} --config {params.config:q}"
            " --planned {params.fingerprint} > {log:q} 2>&1"
