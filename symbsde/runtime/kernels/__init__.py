"""Model-independent numba code. It is imported only when its machine code is not yet cached."""
