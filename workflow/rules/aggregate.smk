# One rule per table and figure, named after it, so that each is a target.
for product in PLAN.products.values():

    rule:
        name:
            product.name
        input:
            product.inputs,
        output:
            report(
                product.shown,
                caption="../report/product.rst",
                category=product.category,
                labels={"name": product.name},
            ),
            [path for path in product.outputs if path != product.shown],
        log:
            f"logs/figures/{product.name}.log",
        localrule: True
        conda:
            "../envs/ndre.yaml"
        params:
            script=product.script,
            caption=SESSION.caption(product),
            job=SESSION.product_job(product),
        shell:
            '"$NDRE_PYTHON" -P -m {params.script:q} {params.job:q} > {log:q} 2>&1'


# The copies are not declared as outputs: committed outputs would make a fresh clone look finished.
rule snapshot:
    input:
        rules.all.input,
    log:
        "logs/snapshot.log",
    localrule: True
    conda:
        "../envs/ndre.yaml"
    shell:
        '"$NDRE_PYTHON" -P -m snapshot figures/reference {input:q} > {log:q} 2>&1'
