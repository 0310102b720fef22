"""The families that nothing was tuned on, which alone give the published coverage.

One that finds a miss moves to tuned/ once that kind of miss is mended, and a new one takes its place.
"""
