"""Ever finer levels of a scheme, and the error that they reveal."""
