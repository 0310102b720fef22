"""Features of the model that are narrower than a grid's cells: spikes, bands and thin ridges.

Levels that all step over one agree with each other, so refinement cannot show it. The model is symbolic,
though, and interval arithmetic on its formulas finds such a feature wherever it lies in time and space.

    suspects    lists the functions that may hide one, and says how each enters u
    arguments   lists those that may hide one in y, z or another argument
    chart       holds the grid's coordinates, and bounds the chance that X comes to a place
    witnesses   finds points on narrow features, once for all the levels
    features    adds up the weight of those that a level's cells are too wide for
    surface     counts them where a surface is read
"""
