"""What the trace of a user's function shows: its identity, its slips, and how to differentiate it."""
