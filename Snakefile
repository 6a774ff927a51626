include: "workflow/Snakefile"


# An included file's default target does not count.
rule reproduce:
    input:
        rules.all.input,
    default_target: True
