"""Reserved families for docs/control.md: drivers in the gradient and Hessian, coupling, and no horizon."""
