"""Internal: panels, their periods, columns and clusters, and file readers, with the checks that run on the host."""
