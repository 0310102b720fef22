"""The assembled operators, `lines` and `monotone`, which take any model in one to three states.

A loop that knows no model takes the differences of u, and has the model's kernel evaluate F and its
derivatives from them (interface/form.py). From those it assembles the Jacobian. In reading order:

    scheme, operators       what the refinement study calls; and how the two operators differ
    plan/, pilot            where X goes, and so the nodes and the times
    widening, far_field     a domain that is wide enough, and what its open ends still cost
    level                   one run from T to 0
    space/                  the mesh, and F on it
    time/                   the loop, the compiled steppers, and stationary solutions
    contract/               smoothing, events, obstacles, barriers and walls
    survey/, recovery       what a level looks at while it runs; and what follows if it fails
    error/                  the errors that the levels' differences need not show
    sensitivity/            derivatives by parameters
    finer_levels            more levels for a surface
"""
