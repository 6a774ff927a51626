$schema: https://json-schema.org/draft/2020-12/schema
description: The workflow's configuration. config/README.md explains it.
type: object
additionalProperties: false
required: [rtol, truncation, time_limit, timing, methods, experiments]
properties:
  rtol: &tolerance {type: number, exclusiveMinimum: 0, exclusiveMaximum: 1}
  truncation: *tolerance
  # The system's timer takes no more than about this many seconds.
  time_limit: &seconds {type: number, exclusiveMinimum: 0, maximum: 9.0e+9}
  # For the user's own rules. The workflow does not look inside.
  user: {}
  plugins: {type: [array, "null"], uniqueItems: true, items: {type: string, minLength: 1}}
  timing:
    type: object
    additionalProperties: false
    required: [repeats, exclusive, threads]
    properties:
      repeats: &count {type: integer, minimum: 1}
      exclusive: {type: boolean}
      threads: *count
  methods:
    type: object
    additionalProperties:
      type: object
      additionalProperties: false
      required: [solver]
      properties: &method
        solver: &text {type: string, minLength: 1}
        label: *text
        note: *text
        settings: &values
          type: object
          additionalProperties:
            type: [number, array]
            minItems: 1
            uniqueItems: true
            items: {type: number}
        rtol:
          <<: *tolerance
          type: [number, array]
          minItems: 1
          uniqueItems: true
          items: *tolerance
        truncation: *tolerance
        time_limit: *seconds
        steady: {type: boolean}
        reference: &optional {type: [string, "null"], minLength: 1}
        measure: {type: array, items: {enum: [residual, bound]}}
        keep_factors: {type: boolean}
        sizes: &sizes {type: array, uniqueItems: true, items: *count}
  experiments:
    type: object
    additionalProperties:
      type: [object, "null"]
      additionalProperties: false
      required: [methods]
      properties:
        title: *text
        problem: *text
        parameters: *values
        sizes: {<<: *sizes, minItems: 1}
        files: {type: array, minItems: 1, items: *text}
        lqr: {type: boolean}
        variables: {type: object, additionalProperties: {type: string}}
        decimal: {enum: [".", ","]}
        interpolation: {enum: [linear, cubic, previous]}
        order: {enum: [row, column]}
        t_final: {type: number, not: {const: 0}}
        outputs: *count
        methods: &names {type: array, minItems: 1, uniqueItems: true, items: *text}
        overrides:
          type: object
          additionalProperties: {type: object, additionalProperties: false, properties: *method}
        reference: *optional
        table: *optional
        paper_table: *optional
        distances: {type: boolean}
        monotonicity: {type: boolean}
        what_to_see: *text
        place_in_paper: *count
  figures:
    type: [object, "null"]
    additionalProperties:
      type: [object, "null"]
      additionalProperties: false
      required: [script, experiments, caption]
      properties:
        script: {type: string, pattern: "^figure_\\w+$"}
        experiments: *names
        methods: *names
        caption: *text
        what_to_see: *text
        place_in_paper: *count
  literature:
    type: [object, "null"]
    additionalProperties: false
    required: [rtol, nodes]
    properties:
      rtol: *tolerance
      nodes: *count
  claims:
    type: [object, "null"]
    additionalProperties: false
    required: [experiments]
    properties:
      experiments: *names
