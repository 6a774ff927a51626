# The paper's claims, each judged on the runs by its rule in workflow/lib/reporting/claims.
for claims in plan.products("claims"):

    rule:
        name:
            claims.name
        input:
            runs=plan.inputs(claims),
            plan=plan.plan_file(claims),
        output:
            html=report(
                f"figures/{claims.name}.html",
                caption="../report/product.rst",
                category="Claims",
                labels={"name": claims.name},
            ),
            csv=f"figures/{claims.name}.csv",
            md=f"figures/{claims.name}.md",
        log:
            f"logs/figures/{claims.name}.log",
        localrule: True
        conda:
            "../envs/ndre.yaml"
        params:
            job=plan.launcher,
            caption=plan.caption(claims),
            settings=plan.settings(claims),
            fingerprint=plan.fingerprint(claims),
        shell:
            "{params.job:q} judge_claims {output.html:q} {params.settings:q}"
            " --planned {params.fingerprint} > {log:q} 2>&1"
