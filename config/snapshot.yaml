# The timing of the committed snapshot. Laid over config.yaml.

timing: {repeats: 3, exclusive: true}
