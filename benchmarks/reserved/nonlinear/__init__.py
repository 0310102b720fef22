"""Reserved families for drivers in the gradient and the Hessian, coupled systems and infinite horizons.

Every answer is a formula. `python -m benchmarks.reserved.nonlinear.residuals` puts each into its equation.
"""
