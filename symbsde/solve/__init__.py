"""The call, whatever the method: its problem, options and budget, and when an estimate is good enough."""
