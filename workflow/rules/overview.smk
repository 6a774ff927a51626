# One page with every table and figure, which ends by comparing them with the committed ones.
for page in plan.products("overview"):

    rule:
        name:
            page.name
        input:
            shown=plan.inputs(page),
            plan=plan.plan_file(page),
        output:
            "figures/README.md",
        log:
            "logs/figures/README.log",
        localrule: True
        conda:
            "../envs/ndre.yaml"
        params:
            job=plan.launcher,
            settings=plan.settings(page),
            fingerprint=plan.fingerprint(page),
        shell:
            "{params.job:q} make_overview {output:q} {params.settings:q}"
            " --planned {params.fingerprint} > {log:q} 2>&1"
