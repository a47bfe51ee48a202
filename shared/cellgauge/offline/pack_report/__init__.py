"""A report on one pack from its logs: `build` makes the `document`, and `page` sets that as HTML."""
