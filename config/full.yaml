# The whole paper, and BDF-Newton at all the sizes of Tables 6.1 and 6.2. Laid over config.yaml.

methods:
  bdf1-newton-eba:
    label: BDF1-Newton-EBA
    solver: >-
      BDFNewton(1, step, ExtendedKrylov(), newton_tol=1e-10, max_newton=10,
      inner_tol=1e-12, max_inner=50)
    settings: {step: 0.01}

experiments:
  newton2: &newton
    title: "BDF1-Newton with block (BA) and extended (EBA) Arnoldi on the problems of Tables 6.1 and 6.2"
    problem: transport
    parameters: {c: 0.5, alpha: 0.5}
    sizes: [4000, 10000, 20000, 40000]
    methods: [bdf1-newton-ba, bdf1-newton-eba]
    overrides:
      bdf1-newton-ba: &limit {time_limit: 900}
      bdf1-newton-eba: *limit
    table: table_newton
    paper_table: "6.1"
  newton3:
    <<: *newton
    parameters: {c: 0.9999, alpha: 1.0e-8}
    paper_table: "6.2"
