# Every rule at tiny sizes. Snakemake lays this over config.yaml.

methods:
  bdf1: &steps
    settings: {step: [0.05, 0.025]}
  bdf2: *steps
  bdf3: *steps
  rosenbrock: *steps
  radau: {rtol: [1.0e-6]}
  davison-maki:
    settings: {substeps: [30, 300]}
  first-steps:
    settings: {m: [3, 6]}

literature: {rtol: 1.0e-4, nodes: 40}

experiments:
  example1: {sizes: [16]}
  example2:
    sizes: [50, 100]
    overrides:
      bdf1-newton-ba: {sizes: [50]}
  example3:
    sizes: [50]
    overrides:
      bdf1-newton-ba: {sizes: [50]}
  example4: {sizes: [70]}
  comparison: {sizes: [30]}
  convergence: {sizes: [80]}
  accuracy:
    sizes: [70]
    overrides:
      default: {rtol: [1.0e-4, 1.0e-10]}
  spaces: {sizes: [30]}
  substeps: {sizes: [20]}
  thousand-substeps: {sizes: [30]}
  bound-cyclic: {sizes: [40]}
  bound-transport:
    sizes: [40]
    overrides:
      first-steps:
        settings: {m: [4, 10]}
  monotonicity:
    sizes: [20]
    parameters: {c: [0.3, 0.9], alpha: [0.0, 0.6]}
  scaling: {sizes: [200, 2000]}
