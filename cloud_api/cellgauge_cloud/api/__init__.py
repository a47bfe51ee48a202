"""The REST interface. docs/rest.md describes it."""
