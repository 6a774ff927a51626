# The paper's claims, each judged on the runs by its rule in workflow/lib/reporting/claims.
for claims in plan.claims:

    rule:
        name:
            claims.name
        input:
            runs=runs_of(claims),
            references=references_of(claims),
            stale=planned.remake_if_stale(claims),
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
            job=planned.launcher,
            caption=caption_of(claims),
            config=config_of(claims),
            fingerprint=fingerprint_of(claims),
        shell:
            "{params.job:q} judge_claims {output.html:q} --config {params.config:q}"
            " --planned {params.fingerprint} > {log:q} 2>&1"
