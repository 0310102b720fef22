"""Reserved families for drivers in the gradient and the Hessian, coupled systems and infinite horizons.

Every answer is a formula. `python -m benchmarks.tuned.controlled.residuals` puts each into its equation.
"""
