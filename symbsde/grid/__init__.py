"""The finite-difference engine, for one to four states. docs/architecture.md follows a solve through it.

In reading order:

    choice              the methods, and the schemes that each may run; `race` runs two side by side
    study               the refinement study, which is the whole solve
    scheme, level       what the study asks of a scheme, and what it knows of one run
    estimate, error/    the extrapolation, and the sum of the errors
    surface/            u on a region
    fused/              the operator whose differences are compiled into the model's own sweeps
    assembled/          the operators that take any model, and assemble its Jacobian from F's derivatives
    paper/              Fujii and Takahashi's scheme, which is a step rule on the fused operator's nodes
"""
