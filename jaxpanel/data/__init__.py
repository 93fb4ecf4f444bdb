"""Internal: panels, files, formulas and instrument layouts, with the checks that run on the host."""
