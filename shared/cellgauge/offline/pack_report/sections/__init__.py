"""The sections of the page. Each is made from the document alone."""
