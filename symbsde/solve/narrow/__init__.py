"""Features of the model that are narrower than a grid's cells: spikes, bands and thin ridges.

Levels that all step over one agree with each other, so refinement cannot show it. The model is symbolic,
though, and interval arithmetic on its formulas finds such a feature wherever it lies in time and space.

A *suspect* is a function of the model that may hide a narrow feature. A *witness* is a point that was found
on one. The search for witnesses is made once, and each level then asks which of them its cells would miss.

    chart          holds the grid's coordinates, and bounds the probability that X comes to a place
    suspects       lists the suspects in the states, and says how each enters u
    arguments      lists the suspects in y, z and the other arguments
    interpolation  tests whether the nodes around a point give any hint of the value there
    entries        evaluates a suspect in the chart, and converts its values to an effect on u
    search         finds the witnesses, on a lattice and by branch and bound
    thinning       keeps their number bounded
    witnesses      weighs the witnesses of one suspect that given cells would miss
    features       adds those weights up for a level, and says where more nodes are needed
    surface        adds them to the error where a surface is read
"""
