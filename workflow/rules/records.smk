# Where every run came from, and what it cost.
for record in plan.provenance:

    rule:
        name:
            record.name
        input:
            runs=runs_of(record),
            references=references_of(record),
            stale=planned.remake_if_stale(record),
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
            job=planned.launcher,
            caption=caption_of(record),
            config=config_of(record),
            fingerprint=fingerprint_of(record),
        shell:
            "{params.job:q} list_provenance {output.html:q} --config {params.config:q}"
            " --planned {params.fingerprint} > {log:q} 2>&1"


# The copies are not declared as outputs: committed outputs would make a fresh clone look finished.
rule snapshot:
    input:
        [path for product in plan.products.values() for path in product.outputs],
    log:
        "logs/snapshot.log",
    localrule: True
    conda:
        "../envs/ndre.yaml"
    params:
        job=planned.launcher,
    shell:
        "{params.job:q} snapshot {input:q} > {log:q} 2>&1"
