"""The step rules of the grid method: explicit steps on even nodes, and implicit steps on graded ones.

u(t - h) = u + h w1 + h^2 w2 / 2 + O(h^3), where w1 = L u + f. A generated sweep evaluates w1; the steppers
compose such sweeps into a step that has w2 right without differentiating across a kink of the driver.
"""
