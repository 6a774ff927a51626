# Where every run came from, and what it cost.
for record in plan.products("provenance"):

    rule:
        name:
            record.name
        input:
            runs=plan.inputs(record),
            plan=plan.plan_file(record),
        output:
            html=report(
                f"figures/{record.name}.html",
                caption="../report/product.rst",
                category="Provenance",
                labels={"name": record.name},
            ),
            csv=f"figures/{record.name}.csv",
            md=f"figures/{record.name}.md",
        log:
            f"logs/figures/{record.name}.log",
        localrule: True
        conda:
            "../envs/ndre.yaml"
        params:
            job=plan.launcher,
            caption=plan.caption(record),
            settings=plan.settings(record),
            fingerprint=plan.fingerprint(record),
        shell:
            "{params.job:q} list_provenance {output.html:q} {params.settings:q}"
            " --planned {params.fingerprint} > {log:q} 2>&1"


# The copies are not declared as outputs: committed outputs would make a fresh clone look finished.
rule snapshot:
    input:
        [path for product in plan.products() for path in product.outputs],
    log:
        "logs/snapshot.log",
    localrule: True
    conda:
        "../envs/ndre.yaml"
    params:
        job=plan.launcher,
    shell:
        "{params.job:q} snapshot {input:q} > {log:q} 2>&1"
