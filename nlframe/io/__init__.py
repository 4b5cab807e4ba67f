"""Files: the one door to meshio, text tables, archives and figures."""
