"""Fujii and Takahashi's scheme, as sections 4 and 5.1 of their paper give it.

    in the paper                                                      here
    (4.2), (4.3)      Y-hat and Z-hat over one step                   derive/paper.py: coefficient_functions
    Definition 4.1    connecting the steps, from i = n down to 1      rule.py: Connection
    Lemma 5.1         u-hat between nodes, from the nearest one       derive/paper.py: paper_update
    Definition 5.1    (0)    the spacing zeta |pi|^nu, and the cubes  rule.py: PaperRule
                      (ii)   Y-hat at every node                      a generated module's paper_sweep
                      (iii)  its differences                          the same sweep, at the next step
    Assumption 5.1    the a-posteriori check                          Solution.derivative_bounds
    section 6.1       the driver truncated at c n^alpha               the option truncation=(c, alpha)
                      a zeta that is too small                        given_zeta.py
    appendix C        Y-hat and Z-hat along a path within a step      within_step.py

Where it departs from the paper:

- the cubes B_i follow the law of X and not a rule in n, and u is continued flat beyond them;
- second differences are central, and zeta may differ from axis to axis;
- the terminal value is smoothed at its kinks;
- by default the truncation is tied to the spacing, as in method="grid";
- given a tolerance rather than steps, it is refined and extrapolated as every other scheme is;
- Assumption 5.1 is only sampled, near the centre of the law.
"""
