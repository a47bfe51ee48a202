"""HTML pages with plots. Each is one file that needs no script and no network."""
