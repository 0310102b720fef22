"""The parts of the error that both kinds of operator share."""
