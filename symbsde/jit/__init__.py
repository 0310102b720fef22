"""Compiling, linking and caching machine code. Nothing here knows about BSDEs.

records, kernel and intrinsics are what a kernel's author uses, and do not import numba.
cache finds a kernel's machine code; build, lowering and elementary make it, and only they import numba.
ahead has another process make some of it meanwhile.
"""
