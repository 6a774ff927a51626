include: "workflow/Snakefile"


# An included file's default target does not count.
rule reproduce:
    default_target: True
    input:
        rules.all.input,
