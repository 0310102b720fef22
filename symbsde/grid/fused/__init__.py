"""All that the grid method and the paper's scheme share: a uniform mesh, a time loop, and a refinement study.

study/      ever finer levels of a StepRule, and the error that they reveal
level/      one level: its mesh, its terminal value, and the loop from T back to 0
planning/   what is chosen once for all levels: the computational domain and its coordinates
kernels/    the compiled parts, which know no model and call its kernels by address
"""
