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

Words that are used in this package, besides those of grid/__init__.py:

    w              a working coordinate: a state, or its logarithm. The nodes are even in s, a map of w
    scale          the spacing in s at resolution 1: a standard deviation of X, or less
    field          u, or one sensitivity, on the nodes
    active region  the box of nodes that X may have reached by a given time. Only those are swept
    knots          the times at which the law of X is described. A *period* lies between two of them
    graded         of nodes: crowded about chosen places, for implicit steps (grading.py)
    breakpoint     a fixed value of one state at which the equation has a kink or a jump
    switch         a function whose sign chooses a branch of the data. Its roots are their kinks and jumps
    edge           an end of the set in which a state lives, such as 0 for a variance
    barrier, wall  a Dirichlet boundary, and a Neumann or Robin boundary
    cap            the bound on |z_j| at which a driver that is nonlinear in z is truncated
"""
