# The whole paper. config/README.md explains every key.

rtol: 1.0e-10
truncation: 1.0e-12
time_limit: 3600
timing: {repeats: 1, exclusive: false, threads: 1}

methods:
  eba-bdf1:
    label: EBA-BDF1
    solver: Projection(ExtendedKrylov(), BDF(1, step), stop="residual")
    settings: {step: 0.01}
  eba-exp:
    label: EBA-exp
    solver: Projection(ExtendedKrylov(), Doubling(), stop="residual")
  bdf1-newton-ba:
    label: BDF1-Newton-BA
    solver: >-
      BDFNewton(1, step, BlockKrylov(), newton_tol=1e-10, max_newton=10,
      inner_tol=1e-12, max_inner=50)
    settings: {step: 0.01}
  ba-exp:
    label: BA-exp
    solver: Projection(BlockKrylov(), Doubling(), stop="residual")
  direct:
    label: Direct exponential
    solver: Dense(DavisonMaki())
  dense:
    label: Dense doubling
    solver: Dense(Doubling())
  default:
    label: Default (ours)
    solver: Auto()
    reference: cross-check
  steady:
    label: Steady state
    solver: Auto()
    steady: true

  # The runs against which errors are measured.
  reference:
    solver: Auto()
    rtol: 1.0e-12
    truncation: 1.0e-14
  cross-check:
    solver: Projection(ExtendedKrylov(), Doubling())
    rtol: 2.0e-11
    truncation: 1.0e-14

  # A list among the settings makes one run per value.
  bdf1:
    label: EBA-BDF1
    solver: Projection(ExtendedKrylov(), BDF(1, step), stop="residual")
    # The last step brings it to an error that the methods of second order reach.
    settings: {step: [0.025, 0.0125, 0.00625, 0.003125, 0.000625]}
  bdf2:
    label: EBA-BDF2
    solver: Projection(ExtendedKrylov(), BDF(2, step), stop="residual")
    settings: &steps {step: [0.025, 0.0125, 0.00625, 0.003125]}
  bdf3:
    label: EBA-BDF3
    solver: Projection(ExtendedKrylov(), BDF(3, step), stop="residual")
    settings: *steps
  rosenbrock:
    label: EBA-Rosenbrock
    solver: Projection(ExtendedKrylov(), Rosenbrock(step), stop="residual")
    settings: *steps
  radau:
    label: Radau (ours)
    solver: Projection(RationalKrylov(), Radau())
    rtol: [1.0e-4, 1.0e-7, 1.0e-10]
  davison-maki:
    label: Davison-Maki
    solver: Dense(DavisonMaki(substeps, allow_unsafe=True))
    settings: {substeps: [100, 700, 1000, 1400, 2000, 2800, 5600, 11200]}
  first-steps:
    label: EBA-exp
    solver: Projection(ExtendedKrylov(m), Doubling(), stop="residual")
    settings: {m: [2, 4, 6, 8, 10]}
    rtol: 1.0e-15
    measure: [residual, bound]

experiments:
  example1:
    problem: transport
    parameters: {c: 0.5, alpha: 0.5}
    sizes: [40]
    t_final: 10
    outputs: 201
    methods: [eba-bdf1, eba-exp, direct, steady]
    overrides:
      eba-exp: &doubling
        label: EBA-exp (our doubling)
        note: >-
          this is not the paper's method, so its times do not compare with the paper's. They take
          the exponential in sub-steps, of which a safe number grows as n². We take it by doubling,
          in a number of steps that grows as log n.
    reference: null
    table: null
  example2:
    title: "Table 6.1: transport with c = 0.5 and alpha = 0.5"
    problem: transport
    parameters: {c: 0.5, alpha: 0.5}
    sizes: [4000, 10000, 20000, 40000]
    methods: [eba-bdf1, eba-exp, bdf1-newton-ba, default]
    overrides:
      bdf1-newton-ba: {sizes: [4000]}
      eba-exp: *doubling
    what_to_see: >-
      Set each residual beside the paper's, and then beside the error. That of the BDF1 methods
      comes from their time steps, which the residual does not see.
    place_in_paper: 3
    table: table_6_1
    paper_table: "6.1"
  example3:
    title: "Table 6.2: transport with c = 0.9999 and alpha = 1e-8"
    problem: transport
    parameters: {c: 0.9999, alpha: 1.0e-8}
    sizes: [4000, 10000, 20000, 40000]
    methods: [eba-bdf1, eba-exp, bdf1-newton-ba, default]
    overrides:
      bdf1-newton-ba: {sizes: [4000]}
      eba-exp: *doubling
    what_to_see: The same comparison close to the critical case, which is c = 1 and alpha = 0.
    place_in_paper: 5
    table: table_6_2
    paper_table: "6.2"
  example4:
    title: "Table 6.3: the cyclic problem of Example 4"
    problem: cyclic
    parameters: {seed: 0}
    sizes: [500, 5000, 10000]
    methods: [eba-bdf1, eba-exp, default]
    overrides:
      eba-exp:
        # The direct method, as in the paper: one exponential over the whole interval.
        solver: Projection(ExtendedKrylov(), DavisonMaki(1, allow_unsafe=True), stop="residual")
    what_to_see: >-
      This problem is not stiff, so EBA-exp is the paper's own: one exponential over the whole
      interval. Its source is random, and the paper's draw is not ours.
    place_in_paper: 6
    table: table_6_3
    paper_table: "6.3"
  comparison:
    title: "Example 2: the three methods side by side"
    problem: transport
    parameters: {c: 0.5, alpha: 0.5}
    sizes: [1000]
    methods: [eba-bdf1, eba-exp, bdf1-newton-ba]
    overrides:
      eba-exp: *doubling
    what_to_see: >-
      The second table has the distances between the results. Two methods with the same time steps
      can agree far better than either agrees with the exact flow.
    table: comparison
    distances: true
  convergence:
    problem: transport
    parameters: {c: 0.9999, alpha: 1.0e-8}
    sizes: [4000]
    methods: [eba-bdf1]
    overrides:
      eba-bdf1:
        solver: Projection(ExtendedKrylov(), BDF(1, step), stop="residual", check_every=2)
    reference: null
    table: null
  accuracy:
    title: "Every method on one transport problem"
    problem: transport
    parameters: {c: 0.5, alpha: 0.5}
    sizes: [400]
    outputs: 21
    methods: [bdf1, bdf2, bdf3, rosenbrock, radau, bdf1-newton-ba, eba-exp, ba-exp, dense, default]
    overrides:
      default: {rtol: [1.0e-4, 1.0e-7, 1.0e-10]}
      eba-exp: *doubling
    what_to_see: Follow the errors as the steps shrink, while the residuals stay where they are.
  spaces:
    problem: transport
    parameters: {c: 0.5, alpha: 0.5}
    sizes: [4000, 6000]
    methods: [eba-exp, ba-exp]
    reference: null
    table: null
  substeps:
    problem: transport
    parameters: {c: 0.5, alpha: 0.5}
    sizes: [100]
    methods: [davison-maki, eba-bdf1, eba-exp]
    overrides:
      eba-exp:
        # The paper's own sub-steps, at a size at which a safe number of them is affordable.
        solver: Projection(ExtendedKrylov(), DavisonMaki(), stop="residual")
    table: null
  thousand-substeps:
    problem: transport
    parameters: {c: 0.5, alpha: 0.5}
    sizes: [4000]
    methods: [eba-exp]
    overrides:
      eba-exp:
        solver: >-
          Projection(ExtendedKrylov(80), DavisonMaki(1000, allow_unsafe=True), stop="residual")
    table: null
  bound-cyclic:
    problem: cyclic
    parameters: {seed: 0}
    sizes: [200]
    outputs: 21
    methods: [first-steps]
    table: null
  bound-transport:
    problem: transport
    parameters: {c: 0.5, alpha: 0.5}
    sizes: [200]
    outputs: 21
    methods: [first-steps]
    overrides:
      first-steps:
        settings: {m: [4, 8, 12, 16, 20, 24]}
    table: null
  monotonicity:
    title: "The minimal solution over c and alpha"
    problem: transport
    parameters: {c: [0.3, 0.6, 0.9], alpha: [0.0, 0.3, 0.6]}
    sizes: [400]
    methods: [steady]
    reference: null
    monotonicity: true
    what_to_see: >-
      If Theorem 5.1 holds entry by entry, 100% of the entries rise with c, and none with alpha.
  scaling:
    problem: transport
    parameters: {c: 0.5, alpha: 0.5}
    sizes: [1000, 10000, 100000, 1000000]
    methods: [default]
    overrides:
      default: {measure: [], keep_factors: false}
    reference: null
    table: null

figures:
  figure_6_1:
    script: figure_trajectory
    experiments: [example1]
    caption: "Figure 6.1: the first entry of X(t) by EBA-BDF1 and by the direct exponential method."
    what_to_see: The markers should lie on the curve.
    place_in_paper: 1
  figure_6_2:
    script: figure_limit
    experiments: [example1]
    caption: >-
      Figure 6.2: the distance of the first entry of X(t) from that of the minimal solution.
    what_to_see: >-
      A straight line is exponential convergence. It levels off at the truncation of the stored
      factors.
    place_in_paper: 2
  figure_6_3:
    script: figure_residual
    experiments: [convergence]
    caption: "Figure 6.3: the residual of EBA-BDF1 against the number of extended Arnoldi steps."
    what_to_see: >-
      The curve is the cheap formula of Theorem 3.1. The cross is measured from the factors, and
      should lie on its end.
    place_in_paper: 4
  error_vs_step:
    script: figure_orders
    experiments: [accuracy]
    caption: The error at the final time against the step size, with the observed orders.
    what_to_see: The slopes should be the orders of the methods.
  block_vs_extended:
    script: figure_spaces
    experiments: [accuracy]
    methods: [eba-exp, ba-exp]
    caption: The residual against the size of the basis, for block and extended Arnoldi.
    what_to_see: See how many columns each needs for the same residual.
  error_bound:
    script: figure_bound
    experiments: [bound-cyclic, bound-transport]
    caption: Error, residual and nonlocal error bound against the number of Arnoldi steps.
    what_to_see: >-
      The bound of Theorem 3.3 should lie above the error. It is drawn where its condition is met.
  davison_maki:
    script: figure_substeps
    experiments: [substeps]
    methods: [davison-maki]
    caption: The error of the modified Davison-Maki method against its number of sub-steps.
    what_to_see: To the left of the dashed line the sub-steps are longer than ndre allows by default.
  error_vs_time:
    script: figure_accuracy
    experiments: [accuracy]
    caption: The true error of every method against its run time, and along the interval.
    what_to_see: On the left, a method is the better the nearer it is to the lower left corner.
  scaling:
    script: figure_scaling
    experiments: [scaling, example2]
    caption: Time and peak memory against n on transport, with the factors formed.
    what_to_see: >-
      The memory is the peak of a whole job, with Python and the problem read from its file. The
      benchmarks report less, as they ask for a digit less of the solve and two less of its factors.

literature: {rtol: 1.0e-9, nodes: 40000}

claims:
  experiments:
    [example1, example2, example3, example4, comparison, accuracy, spaces, substeps,
     thousand-substeps, monotonicity, bound-cyclic, bound-transport]
