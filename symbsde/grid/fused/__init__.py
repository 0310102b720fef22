"""The fused operator, which takes a single semilinear Y in one to four states.

The compiler writes the differences into the model's own right-hand side, so that one *sweep* over the nodes
does both. The nodes are even in a smooth coordinate s, which keeps the fourth order. In reading order:

    scheme                      what the refinement study calls
    plan/, coordinate_map       where X goes, and so the domain, its boundaries and s
    survey/                     what is looked for in the model before any level is run
    rules/, resolutions         the nodes, the times and the stepper of each level
    runner, level/, kernels/    one run from T to 0, and its compiled loops
    error/                      the errors that the levels' differences need not show
    finer_levels                more levels for a surface
"""
