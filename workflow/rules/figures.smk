# A rule for each figure, named after it. Its file in workflow/scripts/figures draws it.
for figure in plan.products("figures"):

    rule:
        name:
            figure.name
        input:
            runs=plan.inputs(figure),
            plan=plan.plan_file(figure),
        output:
            png=report(
                f"figures/{figure.name}.png",
                caption="../report/product.rst",
                category="Figures",
                labels={"name": figure.name},
            ),
            pdf=f"figures/{figure.name}.pdf",
        log:
            f"logs/figures/{figure.name}.log",
        localrule: True
        conda:
            "../envs/ndre.yaml"
        params:
            job=plan.launcher,
            caption=plan.caption(figure),
            settings=plan.settings(figure),
            fingerprint=plan.fingerprint(figure),
        shell:
            "{params.job:q} make_figure {output.png:q} {params.settings:q}"
            " --planned {params.fingerprint} > {log:q} 2>&1"
