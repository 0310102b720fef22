"""The finite-difference engine, for one to four states. docs/architecture.md follows a solve through it.

In reading order:

    choice              the methods, and the schemes that each may run; `race` runs two side by side
    study               the refinement study, which is the whole solve
    scheme, level       what the study asks of a scheme, and what it knows of one run
    plan/               where X goes, as every operator describes it; and the values on which it may rest
    estimate, error/    the extrapolation, and the sum of the errors
    surface/            u on a region
    fused/              the operator whose differences are compiled into the model's own sweeps
    assembled/          the operators that take any model, and assemble its Jacobian from F's derivatives
    paper/              Fujii and Takahashi's scheme, which is a step rule on the fused operator's nodes

Words that are used throughout:

    level        one run from T back to 0 on one mesh. A study runs ever finer levels and extrapolates
    resolution   a level's number of nodes to a standard deviation of X, at T
    the start    the point (0, x0), at which Y0, Z0 and the Hessian are reported
    plan         what all the levels of a study share: the coordinates, the domain and its boundaries
    open end     an artificial end of the domain, also called the far field. A *closed* end is a true one
    stop         a time that every level steps on exactly, such as 0, T, an event's date or a jump in time
    slice        u on the nodes at one time
    region       the box of states on which the user wants u; the *surface* is u there, at all times
    declared     in the user's own states x, as opposed to the coordinates s of the nodes
    work         an estimate of seconds that is counted and not timed: see solve/budget.py
"""
