"""Learning a cell from a pack's ordinary use. docs/learning.md has the method."""
