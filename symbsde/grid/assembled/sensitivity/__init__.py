"""The derivatives of Y0 by the parameters. In reading order:

sensitivities    the entry point: levels that have their sensitivities
validity         which parameters need a bump, and why
direction        what a tangent needs to know of its parameter
tangent          one parameter's linearised equation, on a level's nodes
data, means      its terminal value, events and jumps' means
loop, lockstep   carry the tangents beside u through the time steps
stationary       solve for a tangent if T is infinite
bump             central differences of whole levels
errors           what no level shows of a sensitivity's error
"""
