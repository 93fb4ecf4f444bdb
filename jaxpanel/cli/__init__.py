"""Internal: the jaxpanel command."""
