"""The engine that solves the form of interface/form.py on three-point differences.

It takes systems, jumps, control, coupling and an infinite T, with any obstacles, barriers, walls and events,
in one to three states. `method="lines"` and `method="monotone"` are its two operators. In reading order:

    choice, operators       which operator takes a problem
    study                   the whole solve: `pilot` corrects the plan, and `recovery` deals with failures
    plan/                   where X goes, and so the nodes and the times
    level                   one run from T to 0
    space/                  the mesh, and F on it
    time/                   the loop, the compiled steppers, and stationary solutions
    contract/               smoothing, events, obstacles, barriers and walls
    survey/                 what a level looks at while it runs
    estimate, error/        the extrapolation and the error
    sensitivity/, surface   derivatives by parameters, and u on a region
"""
