# A rule for each figure, named after it. Its file in workflow/scripts/figures draws it.
for figure in plan.figures:

    rule:
        name:
            figure.name
        input:
            runs=runs_of(figure),
            references=references_of(figure),
            stale=planned.remake_if_stale(figure),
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
            job=planned.launcher,
            caption=caption_of(figure),
            config=config_of(figure),
            fingerprint=fingerprint_of(figure),
        shell:
            "{params.job:q} make_figure {output.png:q} --config {params.config:q}"
            " --planned {params.fingerprint} > {log:q} 2>&1"
