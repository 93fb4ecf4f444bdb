"""The traced programs, which join a criterion, its solves and its inference, for a fit or a study."""
